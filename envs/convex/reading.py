"""From a user's `ConvexModel` to the list of stages that its start can lead to."""

from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.convex.period import checked_period, require_convexity
from falp.envs.convex.stage import Form, Stage
from falp.envs.core.checker import check_discount
from falp.envs.core.hints import check_distribution_list
from falp.utils import checks
from falp.utils.checks import Array

# Each stage is a program of its own, which takes about 10 ms to compile and 0.5 MB to solve.
MAX_STAGES = 20_000


def checked_stock_limits(model: Any) -> Array:
    """Rows of the lowest, the starting and the highest stock. It checks every attribute."""
    name = type(model).__name__
    for attribute in ("stock_space", "start", "discount"):
        if not hasattr(model, attribute):
            raise ValueError(f"{name} must set the attribute {attribute}")
    horizon = checks.optional_whole(f"{name}.horizon", model.horizon, 1, MAX_STAGES)
    checks.whole(f"{name}.cycle", model.cycle, 1, MAX_STAGES)
    regimes = checks.whole(f"{name}.regimes", model.regimes, 1, MAX_STAGES)
    checks.whole(f"{name}.start_regime", model.start_regime, 0, regimes - 1)
    if model.start_regime >= regimes:
        raise ValueError(f"{name}.start_regime must be below regimes, which is {regimes}")
    check_discount(model.discount, horizon)
    space = model.stock_space
    if not (isinstance(space, spaces.Box) and len(space.shape) == 1 and space.shape[0]):
        raise ValueError(f"{name}.stock_space must be a flat Box; got {space!r:.80}")
    start = checks.finite_array(f"{name}.start", model.start).ravel()
    # A float32 space has rounded its limits, so a start on one of them may lie just outside it.
    if start.shape != space.shape or not np.allclose(
        start, start.clip(space.low, space.high), 1e-6, 0
    ):
        raise ValueError(f"{name}.start is {start}, which is not in its stock_space, {space}")
    return np.array([np.minimum(space.low, start), start, np.maximum(space.high, start)])


def read_stages(model: Any, stock_limits: Array, known: dict[bytes, Form]) -> list[Stage]:
    """The first is the start's. A form that is `known` is used again, with what it has compiled."""
    places, numbers = [(0, int(model.start_regime))], {(0, int(model.start_regime)): 0}
    links = []
    for date, regime in places:  # The list grows as later stages are found.
        following = date + 1 if model.horizon else (date + 1) % int(model.cycle)
        chances = (
            np.empty(0) if following == model.horizon else _regime_chances(model, date, regime)
        )
        later = [(following, int(each)) for each in np.flatnonzero(chances)]
        for place in later:
            if numbers.setdefault(place, len(places)) == len(places):
                places.append(place)
        links.append((np.array([numbers[each] for each in later], dtype=int), chances[chances > 0]))
        if len(places) > MAX_STAGES:
            raise ValueError(
                f"{type(model).__name__} has over {MAX_STAGES:,} pairs of a date and a regime. Use "
                "fewer or longer periods, fewer regimes, or a cycle in place of a horizon."
            )
    stages: list[Stage] = []
    for (date, regime), link in zip(places, links, strict=True):
        noises, chances = _scenarios(model, date, regime)
        if stages and noises.shape[1] != stages[0].noises.shape[1]:
            raise ValueError(
                f"{type(model).__name__}.scenarios({date}, {regime}) has rows of {noises.shape[1]} "
                f"entries, but those of date 0 have {stages[0].noises.shape[1]}. Make them alike."
            )
        form = _form(model, date, regime, noises, stock_limits)
        if form.key not in known:
            require_convexity(form.period, form.where)
        form = known.setdefault(form.key, form)
        form.scenarios.update(map(tuple, noises.tolist()))
        stages.append(Stage(date, regime, noises, chances, form, *link))
    return stages


def _regime_chances(model: Any, date: int, regime: int) -> Array:
    if model.regimes == 1:
        return np.ones(1)
    name = f"{type(model).__name__}.regime_chances({date}, {regime})"
    chances = checks.finite_array(name, model.regime_chances(date, regime), low=0)
    if chances.shape != (model.regimes,) or abs(chances.sum() - 1) > 1e-6:
        raise ValueError(
            f"{name} must give a chance for each of the {model.regimes} regimes, summing to 1; got "
            f"{chances.size} that sum to {chances.sum():.9g}"
        )
    return chances / chances.sum()


def _scenarios(model: Any, date: int, regime: int) -> tuple[Array, Array]:
    name, listed = (
        f"{type(model).__name__}.scenarios({date}, {regime})",
        model.scenarios(date, regime),
    )
    if not (isinstance(listed, tuple | list) and len(listed) == 2):
        raise ValueError(f"{name} must return the noise's outcomes as rows, and their chances")
    noises, chances = check_distribution_list(name, listed)
    if not noises.shape[1]:
        raise ValueError(f"{name} has empty rows. With no noise, return ([[0]], [1]).")
    return noises[chances > 0], chances[chances > 0] / chances.sum()


def _form(model: Any, date: int, regime: int, noises: Array, stock_limits: Array) -> Form:
    import cvxpy as cp

    stock = cp.Variable(stock_limits.shape[1], "stock", nonneg=bool((stock_limits >= 0).all()))
    noise = cp.Parameter(noises.shape[1], "noise", noises[0], nonneg=bool((noises >= 0).all()))
    where = f"{type(model).__name__}.period at date {date} in regime {regime}"
    try:
        period = model.period(stock, noise, date, regime)
    except Exception as error:
        error.add_note(
            f"This happened in {where}. There, stock and noise are CVXPY expressions with no "
            "numbers in them. So use cp.maximum and its like, and no if, float or NumPy function."
        )
        raise
    return Form(checked_period(period, stock, where), stock, noise, stock_limits, where)
