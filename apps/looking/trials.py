"""From the policies and the `env` that a user passes, to a `Trial` of each on the same terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from falp.agents.core.evaluate import is_log, log_discount
from falp.agents.core.fit import Predictor
from falp.agents.core.streams import Purpose, stream
from falp.agents.core.transitions import Transitions, in_wide_space
from falp.agents.from_steps.estimation import estimate_problem, require_endings
from falp.agents.from_steps.regression import Use
from falp.agents.simulation.foreign import Foreign, as_predictor
from falp.agents.simulation.rollouts import discount_of
from falp.agents.simulation.trial import Trial
from falp.envs.core import Array, Problem, SpaceRows, within_limits
from falp.utils import checks, notices
from falp.utils.machine import own_threads

# A policy that is passed alone, and not in a dict, has this for its name.
UNNAMED = None


def named(policies: Any) -> dict[Any, Predictor]:
    """One policy or a dict of them, as a dict of checked ones."""
    if not isinstance(policies, Mapping):
        return {UNNAMED: as_predictor(policies, "policy")}
    if not policies:
        raise ValueError('policies is empty; pass a dict such as {"ours": agent, "theirs": rule}')
    return {name: as_predictor(policy, _argument(name)) for name, policy in policies.items()}


def shared_seed(seed: Any) -> int:
    """Fresh paths are drawn once, so that all the policies still meet the same ones."""
    if seed is None:
        return int(np.random.default_rng().integers(2**62))
    return checks.whole("seed", seed, 0)


def common_discount(policies: dict[Any, Predictor]) -> float:
    """The policies' discount, for a log, which has none of its own."""
    first = next((each for each in policies.values() if discount_of(each)), None)
    _require_one({discount_of(each) for each in policies.values()} - {None})
    return log_discount(first, None)


def trials_of(
    policies: dict[Any, Predictor],
    env: Any,
    discount: float | None,
    average: bool = False,
    scored: bool = True,
) -> dict[Any, Trial]:
    """A problem with no discount takes that of the policies, and a plain rule then shares it.

    Paths that are only drawn, and not `scored`, need no discount.
    """
    if is_log(env):
        discount = common_discount(policies) if discount is None else log_discount(None, discount)
        problem = _learned(env, discount)
        return {
            name: Trial(_WithinTheLog(policy, problem, _argument(name)), average)
            for name, policy in policies.items()
        }
    fallback = next(filter(None, map(discount_of, policies.values())), None if scored else 1.0)
    trials = {
        name: Trial.of(policy, env, discount, average, _argument(name), fallback)
        for name, policy in policies.items()
    }
    if scored and not average:
        _require_one({trial.setting.discount for trial in trials.values()})
    return trials


def _argument(name: Any) -> str:
    return "policy" if name is UNNAMED else f"policies[{name!r}]"


def _require_one(discounts: set[Any]) -> None:
    if len(discounts) > 1:
        raise ValueError(
            f"env has no discount, and the policies have different ones, {sorted(discounts)}. Pass "
            "discount=, so that they are compared on the same terms."
        )


def _learned(log: Transitions, discount: float) -> Problem:
    require_endings(discount < 1 or bool(log.terminated.any()))
    notices.warn(
        "env is a log, so these steps are simulated in a model that is learned from it. They may "
        "be far off where the policy goes beyond the log, which evaluate checks.",
        stacklevel=4,
    )
    log = in_wide_space(log)
    with own_threads():
        problem = estimate_problem(log, discount, stream(Purpose.EVALUATION, 0), Use.SCORING)
    # A model's actions stop at those that the log tried, and the policy's need not.
    return replace(problem, action_rows=SpaceRows(log.action_space, "action"), discount=discount)


class _WithinTheLog(Foreign):
    """A learned model cannot step an action that it knows nothing of, so that is cut back."""

    def ask(self, states: Array, hidden: object, fresh: Array) -> tuple[Array, object]:
        wanted, hidden = super().ask(states, hidden, fresh)
        return within_limits(self.problem, states, wanted), hidden
