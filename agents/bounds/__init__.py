"""Upper bounds on the best return, and what `falp.bound` returns."""

import math
from dataclasses import dataclass, field

from falp.utils import notices

FINITE = "every constraint checked"
CUTS = "dual dynamic programming"
RELAXATION = "convex relaxation"
LAGRANGIAN = "Lagrangian relaxation"
DUAL = "martingale dual"
SEARCH = "constraint-violation search"
# When the starts are only a sample of n, it may have missed some. Starts with a total probability
# of 7 / n would all be missed with a chance of exp(-7), under one in a thousand. So the bound
# allows for that much probability on the most valuable state.
UNSEEN = 7


class LooseBoundWarning(UserWarning):
    """An estimated bound lies so far above the policy's return that it says little."""


@dataclass(frozen=True)
class Bound:
    """An upper limit on the best discounted return from the start, or on the best average reward.

    Attributes:
        value: The limit. For a cost problem, minus this is a lower limit on cost.
        stderr: Its sampling error.
        method: How it was found.
        guaranteed: True if it is proved, or holds up to `stderr`. If False it is an estimate,
            which holds only if a numerical search missed nothing.
        details: The figures behind it, by name.

    Examples:
        >>> env = gym.make("FrozenLake-v1")
        >>> falp.bound(falp.solve_exact(env, discount=0.99), env).method
        'every constraint checked'
    """

    value: float
    stderr: float
    method: str
    guaranteed: bool
    details: dict[str, float] = field(default_factory=dict, repr=False)


def no_bound(cause: str, advice: str) -> Bound:
    """Infinity, with a warning that says why."""
    notices.warn(
        f"{cause}. So there is no useful bound, and it is infinite. {advice}", stacklevel=5
    )
    return Bound(math.inf, 0.0, "none", guaranteed=False)
