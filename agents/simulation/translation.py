"""What a stable-baselines3 learner sees and sends, in the environments that falp makes for it."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate

from falp.agents.simulation.stepping import Stepped
from falp.envs.core import Array, Problem, SpaceRows, within_limits

# The learner's action space carries the translation's terms under this name. A saved learner keeps
# its spaces, so it can be translated after loading too. The terms hold no class of falp's.
_TERMS = "falp_translation"


class Translation:
    """Between a problem's `observed` and `acted` spaces, and the learner's.

    The learner sees flat observations with `exchangeable` entries sorted. It sends continuous
    actions in [-1, 1], and discrete ones that are counted from 0. If `amounts`, the entries of a
    `MultiDiscrete` observation are counts, such as stocks and queues, and not unordered labels.
    """

    def __init__(
        self,
        observed: spaces.Space[Any],
        acted: spaces.Space[Any],
        exchangeable: tuple[int, ...],
        amounts: bool,
    ) -> None:
        self.exchangeable = exchangeable
        self.state_rows = SpaceRows(observed, "observation", nested=True)
        self.action_rows = SpaceRows(acted, "action")
        self.observation_space = observed
        # SB3 stores normalised observations in their space's type, so it would round whole ones.
        whole = isinstance(observed, spaces.Box) and self.state_rows.integer
        if whole or (amounts and isinstance(observed, spaces.MultiDiscrete)):
            limits = self.state_rows.low, self.state_rows.high
            low, high = (each.reshape(observed.shape or ()).astype(np.float32) for each in limits)
            self.observation_space = spaces.Box(low, high)
        # SB3 takes no observation with several parts, nor labels that do not start at 0.
        shifted = np.any(getattr(self.observation_space, "start", 0))
        self._flattens = shifted or isinstance(observed, spaces.Tuple | spaces.Dict)
        if self._flattens:
            width = spaces.flatdim(observed)
            self.observation_space = spaces.Box(-np.inf, np.inf, (width,), np.float32)
        self.action_space = self._learners_actions()
        setattr(self.action_space, _TERMS, (observed, acted, exchangeable, amounts))

    @classmethod
    def of(cls, setting: Problem | Stepped) -> "Translation":
        modelled = isinstance(setting, Problem)
        exchangeable = setting.exchangeable if isinstance(setting, Problem) else ()
        return cls(setting.state_rows.space, setting.action_rows.space, exchangeable, modelled)

    @classmethod
    def of_learner(cls, policy: Any) -> "Translation | None":
        """The translation that the policy was trained under, if it was."""
        terms = getattr(getattr(policy, "action_space", None), _TERMS, None)
        return None if terms is None else cls(*terms)

    def _learners_actions(self) -> spaces.Space[Any]:
        space = self.action_rows.space
        if isinstance(space, spaces.Discrete):
            return spaces.Discrete(space.n)
        if isinstance(space, spaces.MultiDiscrete):
            return spaces.MultiDiscrete(space.nvec)
        self.action_rows.require_bounded()
        return spaces.Box(-1, 1, (self.action_rows.size,), dtype=np.float32)

    def observations(self, observations: Any) -> Array:
        if self._flattens:
            space = self.state_rows.space
            rows, single = self.state_rows.parse_finite(observations, "obs")
            members = iterate(batch_space(space, len(rows)), self.state_rows.emit(rows))
            flat = np.array([spaces.flatten(space, member) for member in members], np.float32)
            return flat[0] if single else flat
        if not self.exchangeable:
            return observations
        entries = list(self.exchangeable)
        ordered = np.array(observations)
        ordered[..., entries] = np.sort(ordered[..., entries], axis=-1)
        return ordered

    def actions(self, actions: Array) -> Array:
        rows = self.action_rows
        if isinstance(rows.space, spaces.Box):
            return rows.from_unit((np.clip(actions, -1, 1) + 1) / 2).astype(rows.space.dtype)
        return actions + rows.low.astype(int).reshape(rows.space.shape or ())


def allowed_actions(setting: Problem | Stepped, observations: Any, actions: Array) -> Array:
    """An action that the model forbids is cut back, as our own agents' are."""
    if isinstance(setting, Stepped) or not setting.constrained:
        return actions
    states = setting.state_rows.parse(observations)[0]
    wanted = setting.action_rows.parse(actions)[0]
    return setting.action_rows.emit(within_limits(setting, states, wanted)).reshape(actions.shape)
