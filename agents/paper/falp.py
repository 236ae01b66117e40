"""FALP: the approximate linear program on random features (Pakiman et al., section 3).

The value function is a weighted sum of randomly drawn features. The weights minimise its mean
over the state-relevance distribution, subject to V(s) >= r(s, a) + discount * E V(s') at sampled
state-action pairs. The policy is greedy in that value function.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from falp.agents.lp.program import LPCandidate
from falp.agents.paper.settings import PaperAgent
from falp.agents.paper.steps import PaperAlgorithm
from falp.agents.storage.archive import saved


class Plain(PaperAlgorithm):
    def propose(self) -> LPCandidate:
        """The paper makes one iteration. Each further one adds features."""
        if self.last is None:
            basis = self.draw_features(self.plan.n_features)
        else:
            basis = self.add_features(self.last.value.basis)
        return self.state_lp(basis).solve(self.draw_relevance())


@saved("falp")
@dataclass(eq=False, kw_only=True)
class FALP(PaperAgent):
    """The paper's sampled LP. Every default suits the problem's size, and `plan` shows them.

    Args:
        n_features: Random features to draw.
        features: "fourier", "relu", "stump", "one-hot", a `Features` object, or a function from
            states to rows of features. The default is one-hot for small finite problems and
            Fourier otherwise.
        n_constraints: State-action pairs to sample, over all dates.
        bandwidth: The features' scale, in standard deviations of the sampled states: a number,
            several to mix, or "cv" to cross-validate.
        relevance: The state-relevance distribution: "uniform", "initial", a policy whose visits
            to follow, or a function `(count, rng) -> states`. The default is the sampled states.
        constraints: The distribution of the sampled states, in the same forms. The default is
            uniform or, with a horizon, simulated paths.
        joint: With a horizon, solve all dates in one LP. It suits few features only.
        solver: Any CVXPY solver's name. The default is PIQP, and others if that fails.
        discount: Replaces the problem's discount, and is required if it has none.
        seed: Equal seeds give equal fits; None draws a fresh one.
        iterations: The default is one. Each further one, like `partial_fit`, adds a sixth more
            features and solves again.
        time_limit: Stop within a few seconds of this many, with the best policy so far.
        min_improvement: Stop when the validation return gains less than this share.
        target_gap: Stop when the validation return is within this share of the bound.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> env = gym.make("PerishableInventory-v0")
        >>> agent = falp.FALP(n_constraints=5000).fit(env)
        >>> agent.plan.n_features, bool(agent.act([2, 3, 3]) > agent.act([7, 7, 7]))
        (83, True)
    """

    _method: ClassVar[Any] = Plain
