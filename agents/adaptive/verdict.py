"""Whether a proposal replaces the best policy, judged on the same validation paths."""

from typing import NamedTuple

from falp.agents.adaptive.stage import Stage
from falp.agents.common.protocols import ValuePolicy
from falp.agents.fitting.validation import validation_returns
from falp.agents.policies.actor import Actor
from falp.agents.sampling.evaluation import Score
from falp.envs.core.checks import Array

_NEGLIGIBLE = 1e-4  # a share of the return
_HOPEFUL = 3e-3  # how far an averaging stage may trail and still be expected to catch up


class Verdict(NamedTuple):
    adopt: bool
    misses: int  # to add to the stage's run of rounds without a gain; 0 ends that run


class Trial(NamedTuple):
    """A proposal's returns and the best policy's, which may be known on further paths."""

    ours: Array
    theirs: Array

    @property
    def lead(self) -> Score:
        return Score.of(self.ours - self.theirs[: len(self.ours)])

    @property
    def large_gain(self) -> bool:
        return self.lead.mean > _HOPEFUL * abs(self.theirs.mean()) + 2 * self.lead.stderr

    @property
    def score(self) -> float:
        """The proposal's mean return, with those further paths correcting for luck."""
        return float(self.theirs.mean()) + self.lead.mean


def compare(policy: ValuePolicy, best: ValuePolicy, known: Array | None, seed: int) -> Trial:
    """On all the paths, unless a few already show a gap that more could not close."""
    ours = validation_returns(policy, seed, pilot=True)
    pilot = Trial(ours, validation_returns(best, seed, known, pilot=True))
    if abs(pilot.lead.mean) > 4 * pilot.lead.stderr + _HOPEFUL * abs(pilot.score):
        return pilot
    return Trial(
        validation_returns(policy, seed, ours), validation_returns(best, seed, pilot.theirs)
    )


def judge(stage: Stage, policy: ValuePolicy, best: ValuePolicy, trial: Trial) -> Verdict:
    lead, size = trial.lead, abs(trial.theirs.mean())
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
