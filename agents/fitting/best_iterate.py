"""Act by the iterate that does best on validation paths, which need not be the latest.

Guiding makes each value function tighter than the last, but its greedy policy can still be worse.
"""

from collections.abc import Iterator
from dataclasses import replace

from falp.agents.common.fit import Fit, Iterate, Measures
from falp.agents.fitting.validation import side_by_side, validation_returns
from falp.agents.lp.program import Guidance, Solution
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue


def best_iterates(
    iterates: Iterator[Solution], seed: int, fit: Fit[Greedy[LinearValue], Guidance] | None
) -> Iterator[Solution]:
    """Each iterate, with the best policy so far in place of its own."""
    best, returns = (fit.policy, fit.state.best_returns) if fit else (None, None)
    done = len(fit.history) if fit else 0
    leader = (fit and fit.history[-1].best_iteration) or done
    for number, iterate in enumerate(iterates, start=done + 1):
        if best is None:
            returns = validation_returns(iterate.policy, seed, pilot=True)
            best, leader, score = iterate.policy, number, float(returns.mean())
        else:
            trial = side_by_side(iterate.policy, best, returns, seed)
            returns, score = trial.theirs, trial.score
            # Where the paths cannot tell them apart, the later one has more features and rows.
            if trial.lead.mean >= -trial.lead.stderr:
                best, leader, returns = iterate.policy, number, trial.ours
        state = replace(iterate.state, latest=iterate.policy, best_returns=returns)
        measures = iterate.measures | Measures(validation=score, best_iteration=leader)
        yield Iterate(best, state, measures)
