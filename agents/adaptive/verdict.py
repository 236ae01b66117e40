"""Whether a proposal replaces the best policy, judged on the same validation paths."""

from typing import NamedTuple

from falp.agents.adaptive.stage import Stage
from falp.agents.common.protocols import ValuePolicy
from falp.agents.fitting.validation import validation_returns
from falp.agents.sampling.evaluation import Score
from falp.envs.core.checks import Array

_NEGLIGIBLE = 1e-4  # a share of the return
_HOPEFUL = 3e-3  # how far an averaging stage may trail and still be expected to catch up


class Verdict(NamedTuple):
    adopt: bool
    promising: bool  # whether the round gained, or else counts against its stage's patience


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
        """The proposal's mean return, with the best policy as a control variate."""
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


def judge(stage: Stage, trial: Trial) -> Verdict:
    lead, size = trial.lead, abs(trial.theirs.mean())
    if stage.averages:  # a later round has seen more data, so it gets the benefit of the doubt
        return Verdict(lead.mean >= -2 * lead.stderr, lead.mean > -_HOPEFUL * size)
    return Verdict(lead.mean >= 0, lead.mean > max(_NEGLIGIBLE * size, lead.stderr))
