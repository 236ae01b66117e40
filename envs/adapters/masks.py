"""The action masks that an environment reports, and whether its model knows of them.

There are three conventions: a method `action_masks` (sb3-contrib), an entry of `info` (Gymnasium),
and a part of a `Dict` observation (RLlib).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from falp.envs.adapters.tabular import TabularModel, toy_text_parent
from falp.envs.adapters.wrappers import NoModel, layers, private_copy
from falp.envs.core import Array, Problem, SpaceRows, describe, random_actions
from falp.envs.core.actions import checked_masks, entry_masks, mask_width, takes_masks
from falp.envs.core.env import ModelEnv
from falp.envs.core.spaces import packed

_KEYS = ("action_mask", "action_masks")
_TRIAL_STEPS = 300  # A wrapper's masks are compared with a model's along this many steps.
_MAX_WALK = 100_000  # This many steps may be taken to find the mask of every state of a table.


def reported_mask(env: gym.Env[Any, Any], observation: Any, info: dict[str, Any]) -> Any:
    """The mask of the environment's present state, as it gives it, or None if it gives none."""
    if env.has_wrapper_attr("action_masks"):
        return env.get_wrapper_attr("action_masks")()
    sources = [info, observation] if isinstance(observation, Mapping) else [info]
    return next((source[key] for source in sources for key in _KEYS if key in source), None)


def observed_masks(state_rows: SpaceRows, action_rows: SpaceRows, states: Array) -> Array | None:
    """The masks that these states hold, if a part of the observation is one."""
    space = state_rows.space
    if not (isinstance(space, gym.spaces.Dict) and takes_masks(action_rows)):
        return None
    for key in _KEYS:
        if key in space.spaces:
            masks = packed(space, states)[key]
            masks = np.hstack(masks) if isinstance(masks, tuple) else masks
            if masks[0].size == mask_width(action_rows):
                return checked_masks(action_rows, masks, len(states), f"The observation's {key}")
    return None


def with_reported_masks(problem: Problem, env: Any) -> Problem:
    """The problem of an environment that may report masks which its model or table lacks."""
    if not (isinstance(env, gym.Env) and takes_masks(problem.action_rows)):
        return problem
    masker = next((layer for layer in layers(env) if _has_own_masks(layer)), None)
    model, bare = problem.model, env.unwrapped
    if isinstance(model, TabularModel) and not isinstance(bare, ModelEnv):
        if masker is None and toy_text_parent(bare) is not None:
            return _with_advice(problem, bare)
        return _masked_table(problem, model, env, type(masker or bare).__name__)
    if masker is not None:
        _require_known_masks(problem, env, type(masker).__name__)
    return problem


def _has_own_masks(layer: Any) -> bool:
    method = vars(layer).get("action_masks", getattr(type(layer), "action_masks", None))
    return method not in (None, ModelEnv.action_masks)


def _with_advice(problem: Problem, env: Any) -> Problem:
    """Taxi's masks only flag the actions that change nothing, so they forbid none of them."""
    if not hasattr(env, "action_mask"):
        return problem
    masks = np.array([env.action_mask(state) for state in range(env.observation_space.n)]) == 1
    return replace(problem, own_masks=lambda states: masks[states[:, 0].astype(int)])


def _masked_table(problem: Problem, table: TabularModel, env: Any, name: str) -> Problem:
    """Walk a copy of the environment until every state that can be reached has shown its mask."""
    lowest, shape = problem.state_rows.low[0], table.counts.shape
    masks, seen = np.ones(shape, dtype=bool), np.zeros(shape[0], dtype=bool)
    unseen = set(np.flatnonzero(table.start).tolist())
    for count, (state, mask) in enumerate(_walk(problem, env, _MAX_WALK)):
        if mask is None:
            return problem
        number = int(state[0, 0] - lowest)
        if seen[number] and (mask != masks[number]).any():
            raise NoModel(
                f"The masks of {name} depend on more than the state, so env.P lacks them."
            )
        if not seen[number]:
            masks[number], seen[number] = mask, True
            actions = problem.action_rows.whole_numbers()[mask]
            cases = table.cases_of(np.repeat(state, len(actions), axis=0), actions)
            following = cases.states[~cases.terminated & (cases.weights > 0)] - lowest
            unseen = {each for each in unseen.union(following[:, 0].astype(int)) if not seen[each]}
        if count >= _TRIAL_STEPS and not unseen:
            break
    known = entry_masks(problem, problem.state_rows.whole_numbers())
    if not (known & ~masks).any():
        return problem
    if unseen:
        raise NoModel(
            f"{name} masks actions that env.P lists, and {_MAX_WALK:,} steps did not show the mask "
            "of every state. Leave the masked actions out of env.P."
        )
    allowed = np.repeat(masks.ravel(), table.counts.ravel())  # The rewards are those of the cases.
    return describe(replace(table, rewards=np.where(allowed, table.rewards, -np.inf)))


def _require_known_masks(problem: Problem, env: Any, name: str) -> None:
    for state, mask in _walk(problem, env, _TRIAL_STEPS):
        if mask is not None and (entry_masks(problem, state)[0] & ~mask).any():
            raise NoModel(
                f"{name} masks actions that env's model allows, as in the state {state[0]}. "
                "Provide a falp.Model that forbids them through allowed."
            )


def _walk(problem: Problem, env: Any, steps: int) -> Iterator[tuple[Array, Array | None]]:
    """States and their masks, along random allowed steps of a copy of the environment."""
    twin, rows, rng = private_copy(env), problem.action_rows, np.random.default_rng(0)
    try:
        observation, info = twin.reset(seed=0)
    except (NotImplementedError, TypeError):  # It is only a table, with no reset of its own.
        return
    for _ in range(steps):
        state = np.array(observation, dtype=float).reshape(1, -1)
        mask = reported_mask(twin, observation, info)
        if mask is not None:
            mask = checked_masks(rows, mask, 1, "env's mask")[0]
        yield state, mask
        action = random_actions(problem, state, rng)
        if mask is not None and rows.scalar:
            action = rng.choice(rows.whole_numbers()[mask & entry_masks(problem, state)[0]], 1)
        observation, _, terminated, truncated, info = twin.step(rows.emit(action)[0])
        if terminated or truncated:
            observation, info = twin.reset()
