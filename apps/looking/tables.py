"""`simulate` and `compare`: a table of steps, and a table of policies."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from falp.agents.core.evaluate import MAX_EPISODES, evaluate, is_log, require_average_for
from falp.agents.simulation.foreign import as_predictor
from falp.agents.simulation.rollouts import Score
from falp.agents.simulation.trial import Steps
from falp.apps.looking.entries import distinct
from falp.apps.looking.recording import record
from falp.apps.looking.trials import UNNAMED, common_discount, named, shared_seed, trials_of
from falp.utils import checks

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    policy: Any,
    env: Any,
    episodes: int = 100,
    seed: int | None = 0,
    *,
    discount: float | None = None,
    average: bool = False,
    steps: int | None = None,
) -> "pd.DataFrame":
    """A row for each step of the paths that `evaluate` scores, given the same arguments.

    Args:
        policy: Anything that `evaluate` takes.
        env: An environment or a model. For a log, the steps are those of a model learned from it.
        episodes: The number of paths.
        seed: Decides the paths; None draws fresh ones.
        discount: As in `evaluate`. It decides how long an episode is followed.
        average: Show the steps that `evaluate(average=True)` counts, which follow a warm-up.
        steps: Keep only so many steps of each path.

    Returns:
        A DataFrame with `episode`, `time`, each entry of the state and of the action, `reward`,
        and each entry of `info`. A name that is taken gets its kind added, as in "time (state)".
        Rewards are not discounted, and the discount is in `attrs["discount"]`.

    Raises:
        ValueError: As `evaluate` does, and at once if the table would pass 200,000,000 cells.

    Examples:
        >>> env = gym.make("PerishableInventory-v0", demand=[4])
        >>> table = falp.simulate(falp.BaseStock(16).fit(env), env, episodes=1, steps=2)
        >>> table[["time", "expires in 1", "order", "waste"]]
           time  expires in 1  order  waste
        0     0           4.0    4.0    0.0
        1     1           4.0    4.0    0.0
    """
    import pandas as pd

    episodes = checks.whole("episodes", episodes, 1, MAX_EPISODES)
    seed = checks.optional_whole("seed", seed, 0)
    steps = checks.optional_whole("steps", steps)
    policies = {UNNAMED: as_predictor(policy, "policy")}
    trial = trials_of(policies, env, discount, checks.flag("average", average))[UNNAMED]
    table = pd.DataFrame(record(trial, episodes, seed, steps).columns())
    table.attrs["discount"] = trial.setting.discount
    return table


def compare(
    policies: Mapping[Any, Any],
    env: Any,
    episodes: int = 1000,
    seed: int | None = 0,
    *,
    discount: float | None = None,
    average: bool = False,
    steps: int | None = None,
) -> "pd.DataFrame":
    """Run several policies on the same paths, which are those of `evaluate`.

    Args:
        policies: A dict from names to anything that `evaluate` takes.
        env: An environment, a model or a log. A log's figures are estimates, and are not paired.
        episodes: The number of paths.
        seed: Decides the paths; None draws fresh ones, which all the policies share.
        discount: Defaults to the problem's or, if it has none, to that of the policies.
        average: Compare the long-run mean reward of a step instead, with no discount.
        steps: As in `evaluate`.

    Returns:
        A DataFrame with a row for each name. `mean` and `stderr` are those of `evaluate`.
        `difference` is `mean` less the best one, and `difference_stderr` is its error path by
        path. Each number in `info` follows, as its plain mean over the steps that report it.

    Raises:
        ValueError: As `evaluate` does, and if the policies' discounts differ and `env` has none.

    Examples:
        >>> env = gym.make("PerishableInventory-v0")
        >>> rules = {level: falp.BaseStock(level).fit(env) for level in (16, 30)}
        >>> table = falp.compare(rules, env, episodes=100)
        >>> int(table["mean"].idxmax()), int(table["waste"].idxmax())
        (16, 30)
    """
    import pandas as pd

    if not isinstance(policies, Mapping):
        raise ValueError(
            'policies must be a dict of names, such as {"ours": agent, "theirs": rule}; got a '
            f"{type(policies).__name__}"
        )
    require_average_for(steps, average)
    episodes = checks.whole("episodes", episodes, 1, MAX_EPISODES)
    steps = checks.optional_whole("steps", steps)
    seed = shared_seed(seed)
    checked = named(policies)
    tallies = {name: _Tally() for name in checked}
    if is_log(env):
        discount = common_discount(checked) if discount is None else discount
        scores = [
            evaluate(policy, env, episodes, seed, discount=discount, average=average)
            for policy in checked.values()
        ]
    else:
        trials = trials_of(checked, env, discount, average)
        scores = [trials[name].run(episodes, seed, steps, tallies[name].add) for name in trials]
    best = max(scores, key=lambda score: score.mean)
    columns = {
        "mean": [score.mean for score in scores],
        "stderr": [score.stderr for score in scores],
        "difference": [score.mean - best.mean for score in scores],
        "difference_stderr": [_difference_stderr(score, best) for score in scores],
    }
    reported = dict.fromkeys(entry for tally in tallies.values() for entry in tally.totals)
    for entry, column in zip(reported, distinct(reported, set(columns), "info"), strict=True):
        columns[column] = [tally.mean(entry) for tally in tallies.values()]
    return pd.DataFrame(columns, pd.Index(list(checked), name="policy", tupleize_cols=False))


def _difference_stderr(score: Score, best: Score) -> float:
    if score is best:
        return 0.0
    # Most of a log's error lies in what was learned from it, which the paths do not show.
    if score.estimated:
        return math.hypot(score.stderr, best.stderr)
    return Score.of(score.returns - best.returns).stderr


class _Tally:
    """Running totals of each number in `info`, so that no step need be kept."""

    def __init__(self) -> None:
        self.totals = defaultdict[str, float](float)
        self._counts = defaultdict[str, int](int)

    def add(self, steps: Steps) -> None:
        for entry, values in steps.info().items():
            if values.dtype != object:
                self.totals[entry] += float(np.nansum(values))
                self._counts[entry] += int(np.count_nonzero(~np.isnan(values)))

    def mean(self, entry: str) -> float:
        return self.totals[entry] / self._counts[entry] if self._counts[entry] else math.nan
