"""Whether a proposal replaces the best policy, judged on the same validation paths."""

from typing import NamedTuple

from falp.agents.adaptive.stage import Stage
from falp.agents.common.protocols import ValuePolicy
from falp.agents.policies.actor import Actor
from falp.agents.sampling.evaluation import Score
from falp.envs.core.checks import Array

_NEGLIGIBLE = 1e-4  # a share of the return
_HOPEFUL = 3e-3  # how far an averaging stage may trail and still be expected to catch up


class Verdict(NamedTuple):
    adopt: bool
    misses: int  # to add to the stage's run of rounds without a gain; 0 ends that run


def is_clear(returns: Array, record: Array) -> bool:
    """Whether a few paths already show a gap that more could not close."""
    lead = Score.of(returns - record)
    return abs(lead.mean) > 4 * lead.stderr + _HOPEFUL * abs(record.mean())


def judge(
    stage: Stage, policy: ValuePolicy, returns: Array, best: ValuePolicy, record: Array
) -> Verdict:
    lead, size = Score.of(returns - record), abs(record.mean())
    if isinstance(policy, Actor) == isinstance(best, Actor):
        # Where each round builds on the last, a later one has seen more data.
        needed = -2 * lead.stderr if stage.averages else 0.0
    elif isinstance(best, Actor):
        needed = -0.5 * _NEGLIGIBLE * size  # a real lookahead is preferred when it is as good
    else:
        needed = 0.5 * _NEGLIGIBLE * size
    least = -_HOPEFUL * size if stage.averages else max(_NEGLIGIBLE * size, lead.stderr)
    # A rival of another kind that is surely behind seldom catches up by trying again.
    outclassed = type(policy) is not type(best) and lead.mean < -2 * lead.stderr
    return Verdict(lead.mean >= needed, 0 if lead.mean > least else 2 if outclassed else 1)
