"""Whether a proposal replaces the best policy, judged on the same validation paths."""

from typing import NamedTuple

from falp.agents.adaptive.stage import Stage
from falp.agents.fitting.validation import CLOSE, Trial

_NEGLIGIBLE = 1e-4  # a share of the return


class Verdict(NamedTuple):
    adopt: bool
    promising: bool  # whether the round gained, or else counts against its stage's patience


def judge(stage: Stage, trial: Trial) -> Verdict:
    lead, size = trial.lead, abs(trial.theirs.mean())
    if stage.averages:  # a later round has seen more data, so it gets the benefit of the doubt
        return Verdict(lead.mean >= -2 * lead.stderr, lead.mean > -CLOSE * size)
    return Verdict(lead.mean >= 0, lead.mean > max(_NEGLIGIBLE * size, lead.stderr))
