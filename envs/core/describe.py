"""From a `Model` to its `Problem`. Only this file asks which optional methods a user wrote."""

from abc import abstractmethod
from functools import partial

import numpy as np

from falp.envs.core.affine import AffineModel
from falp.envs.core.model import Model
from falp.envs.core.noise import draw_listed, listed_noise
from falp.envs.core.outcomes import Expectation
from falp.envs.core.problem import Effort, Finite, Problem
from falp.envs.core.spaces import SpaceRows
from falp.envs.core.starts import Starts
from falp.envs.core.stopping import Stopping


class BuiltInModel(Model):
    """One of falp's own models, which knows more about itself than the protocol can express."""

    @abstractmethod
    def refined(self, problem: Problem) -> Problem:
        """The description that any model would get, with that knowledge added."""


def describe(model: Model) -> Problem:
    state_rows = SpaceRows(
        model.observation_space, "observation", nested=isinstance(model, BuiltInModel)
    )
    listed = listed_noise(model.noise_dim, model.noise_cases())
    promising = model.promising if wrote(model, "promising") else None
    affine = model.affine_form() if isinstance(model, AffineModel) else None
    constrained = wrote(model, "allowed")
    knows_mean_rewards = affine is not None or wrote(model, "expected_rewards")
    stopping = None
    if model.stop_action is not None:
        stopping = Stopping(model, model.stop_action, constrained, knows_mean_rewards)
    # A guarantee rests on the listed cases. So they are drawn, even if `noise` is given too.
    own_noise = wrote(model, "noise") and (listed is None or isinstance(model, BuiltInModel))
    problem = Problem(
        model=model,
        state_rows=state_rows,
        action_rows=SpaceRows(model.action_space, "action"),
        discount=model.discount,
        horizon=model.horizon,
        noise_dim=model.noise_dim,
        exchangeable=tuple(model.exchangeable),
        batched=model.batched,
        noise=model.noise if own_noise or not model.noise_dim else partial(draw_listed, listed),
        listed_starts=_listed_starts(model),
        constrained=constrained,
        can_sample_states=state_rows.bounded or wrote(model, "states_at"),
        knows_mean_rewards=knows_mean_rewards,
        effort=Effort() if model.batched else Effort(constraints=20_000, simulates_cheaply=False),
        finite=Finite(Expectation.over(model.step, listed), listed, promising) if listed else None,
        affine=affine,
        stopping=stopping,
    )
    return model.refined(problem) if isinstance(model, BuiltInModel) else problem


def wrote(model: Model, method: str) -> bool:
    """Whether the model's class, or the instance itself, replaces that default method."""
    own = getattr(model, method)
    return getattr(own, "__func__", own) not in (getattr(c, method) for c in (Model, AffineModel))


def _listed_starts(model: Model) -> Starts | None:
    if (listed := model.initial_distribution()) is None:
        return None
    states, weights = (np.asarray(part, dtype=float) for part in listed)
    return Starts(states.reshape(len(weights), -1)[weights > 0], weights[weights > 0], None)
