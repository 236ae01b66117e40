"""The value of holding an option from date 0, sampled until it is precise enough."""

import math
from dataclasses import dataclass

import numpy as np

from falp.agents.fit import ValuePolicy
from falp.agents.policies.greedy import stopping_of
from falp.agents.runtime import progress
from falp.agents.runtime.machine import shared
from falp.envs.core import Array
from falp.envs.option.model import OptionModel
from falp.pricing.likelihood import Scores, Tilt
from falp.pricing.steps import Corrections, FirstStep, Paths

_BATCH, _LEAST_BATCHES = 256, 4
_FEW_DATES = 25  # longer steps need more successors
_WORK = 1e8  # in the units of `_most_batches`: about five seconds on two cores
_PRICE_ERROR = 3e-4  # standard errors at which to stop, as shares of each figure
_GREEK_ERRORS = np.array([2.5e-3, 2.5e-2, 7.5e-3])


@dataclass(frozen=True)
class Estimate:
    """Some figures, and their standard errors."""

    mean: Array
    stderr: Array

    @classmethod
    def zero(cls, *shape: int) -> "Estimate":
        return cls(np.zeros(shape), np.zeros(shape))

    @classmethod
    def of_sum(cls, *samples: Array) -> "Estimate":
        """The sum of the means of independent samples."""
        variance = sum(each.var(axis=0, ddof=1) / len(each) for each in samples)
        return cls(np.asarray(sum(each.mean(axis=0) for each in samples)), np.sqrt(variance))

    def widened(self, error: Array | float) -> "Estimate":
        return Estimate(self.mean, np.hypot(self.stderr, error))


@dataclass(frozen=True)
class Holding:
    earned: Estimate  # by the policy
    best: Estimate  # the dual
    greeks: Estimate  # delta, gamma and vega, in a row for each asset; 0 where they are not `known`
    others: Estimate  # the derivative in the logarithm of the first step's variances, and rho
    known: Array
    exercise_probability: float
    paths: int


def estimate_holding(
    model: OptionModel,
    policy: ValuePolicy,
    rng: np.random.Generator,
    greeks: bool,
    paths: int | None = None,
) -> Holding:
    """Unless `paths` is given, they are added until the errors are small or the work is done."""
    scores, twins = Scores(model), first_twins(model)
    known = scores.usable & greeks
    leaders, threads = np.unique(twins[known]), stopping_of(policy.problem).thread_safe
    tilt = Tilt.of(model)
    first = FirstStep(model, policy.value, threads, len(leaders), scores, tilt.for_one_step(), rng)
    slopes = np.zeros((len(first.values), model.n_assets, 3))
    for leader in leaders:
        slopes[:, twins == leader] = first.slopes(leader)[:, None]
    others = first.others(slopes[:, :, 0]) if greeks else np.zeros((len(slopes), 2))
    unseen = np.outer(first.unseen_slope * known / np.maximum(model.volatility, 1e-9), [0, 0, 1])
    inner = 64 if model.exercise_dates <= _FEW_DATES else 32
    alike = (twins[:, None] == twins) * known[:, None] / np.bincount(twins)[twins]

    def batch(rng: np.random.Generator) -> Corrections:
        found = Paths(model, policy, scores, tilt, _BATCH, inner, rng).corrections()
        return found._replace(slopes=alike @ found.slopes)

    most = _most_batches(model, inner) if paths is None else -(-paths // _BATCH)
    batches, wanted = list[Corrections](), _LEAST_BATCHES if paths is None else most
    while True:
        while len(batches) < wanted:
            streams = rng.spawn(min(wanted - len(batches), 8))
            batches += shared(batch, streams) if threads else map(batch, streams)
            progress.advance(len(streams) / most)
        later = Corrections(*map(np.concatenate, zip(*batches, strict=True)))
        holding = Holding(
            Estimate.of_sum(first.values, later.earned).widened(first.unseen),
            Estimate.of_sum(first.values, later.best).widened(first.unseen),
            Estimate.of_sum(_as_greeks(model, slopes), _as_greeks(model, later.slopes)).widened(
                unseen
            ),
            Estimate.of_sum(others, later.others).widened(
                first.unseen_slope * np.array([0.5, 0.0])
            ),
            known,
            min(float(later.exercised.mean()), 1.0),
            len(later.earned),
        )
        shortfall = _shortfall(model, holding)
        if shortfall <= 1 or wanted >= most:
            return holding
        wanted = min(2 * math.ceil(wanted * min(shortfall**2, 4) / 2), most)


def first_twins(model: OptionModel) -> Array:
    """For each asset, the first that has the same Greeks by symmetry."""
    if not model.exchangeable:
        return np.arange(model.n_assets)
    return (model.spot[:, None] == model.spot).argmax(axis=1)


def _as_greeks(model: OptionModel, slopes: Array) -> Array:
    """From derivatives in the log-prices to those in the prices."""
    first, second, vega = np.moveaxis(slopes, 2, 0)
    return np.stack([first / model.spot, (second - first) / model.spot**2, vega], axis=2)


def _shortfall(model: OptionModel, holding: Holding) -> float:
    """How many times too large the worst standard error is."""
    price, greeks = abs(float(holding.earned.mean)), holding.greeks
    if price == 0:
        return 0.0
    # A Greek near zero is judged against the size that a price like this one could give it.
    usual = price / np.column_stack([model.spot, model.spot**2 / 4, np.ones(model.n_assets)])
    sizes = np.maximum(np.abs(greeks.mean).max(axis=0), usual / np.sqrt(model.n_assets))
    worst = (greeks.stderr / (_GREEK_ERRORS * sizes)).max()
    return max(float(holding.best.stderr) / (_PRICE_ERROR * price), float(worst))


def _most_batches(model: OptionModel, inner: int) -> int:
    each = model.n_assets + (4 if model.one_dimensional else 12)  # the cost of one successor
    work = _BATCH * model.exercise_dates * inner * each
    return max(2 * round(_WORK / work / 2), _LEAST_BATCHES)
