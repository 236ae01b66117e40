"""The registered environments, single and vector, and how they render a state."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from falp.envs.core import Array, describe
from falp.envs.core.env import ModelEnv
from falp.envs.core.names import names_of
from falp.envs.core.vector_env import ModelVectorEnv
from falp.envs.fields import DynamicPricing, Reservoirs, TradeExecution
from falp.envs.hydro_thermal import HydroThermal
from falp.envs.instances import inventory_model, option_model
from falp.envs.inventory.model import InventoryModel
from falp.envs.networks import Chain, DualSourcing, ReentrantLine, RuledModel, Warehouse
from falp.envs.option import OptionModel
from falp.utils import checks

INVENTORY_STEPS = 200
# The ids in the namespace `falp/`, each with its model and the steps at which it is truncated.
_RULED: dict[str, tuple[type[RuledModel | HydroThermal], int | None]] = {
    "Chain": (Chain, 1000),
    "Warehouse": (Warehouse, 1000),
    "DualSourcing": (DualSourcing, 1000),
    "ReentrantLine": (ReentrantLine, 10_000),
    "DynamicPricing": (DynamicPricing, None),
    "Reservoirs": (Reservoirs, 1200),
    "TradeExecution": (TradeExecution, None),
    "HydroThermal": (HydroThermal, 6000),
}
_METADATA = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


def _draw_inventory(model: InventoryModel, state: Array, render_mode: str) -> str | Array:
    shelf = min(model.ages, model.stock_entries)  # with no lead time, the newest age is yet to come
    labels = model.state_names[: model.stock_entries]
    day, stock = int(model.day_of(state[None])[0]), state[: model.stock_entries]
    title = f"on hand {stock[:shelf].sum():.4g}, position {stock.sum():.4g}"
    title += "" if model.demand_cycle is None else f", day {day}"
    limits = (model.state_rows.low[0], max(model.max_order, stock[0]))
    lines = {"mean demand": model.days[day].mean}
    return _frame(_Bars(title, labels, stock, limits, lines), render_mode)


def _draw_option(model: OptionModel, state: Array, render_mode: str) -> str | Array:
    prices, rows = state[:-2], state[None]
    status = "knocked out" if model.is_terminal(rows)[0] else f"payoff {model.payoffs(rows)[0]:.4g}"
    title = f"date {state[-1]:.0f} of {model.exercise_dates}, {status}"
    labels = [f"asset {index + 1}" for index in range(model.n_assets)]
    lines = {"strike": model.strike} | ({} if model.barrier is None else {"barrier": model.barrier})
    limits = (0.0, 1.1 * max(prices.max(), 2 * model.spot.max(), *lines.values()))
    return _frame(_Bars(title, labels, prices, limits, lines), render_mode)


def _draw_entries(model: RuledModel, state: Array, render_mode: str) -> str | Array:
    problem = describe(model)
    labels = names_of(problem.model, "state", problem.state_rows).entries
    both = np.append(state, model.start)
    limits = (1.1 * min(both.min(), 0.0), 1.1 * max(both.max(), 1.0))
    return _frame(_Bars(type(model).__name__, labels, state, limits, {}), render_mode)


class _Bars(NamedTuple):
    title: str
    labels: Sequence[str]
    values: Array
    limits: tuple[float, float]
    lines: dict[str, float]


def _frame(bars: _Bars, render_mode: str) -> str | Array:
    return _text(bars) if render_mode == "ansi" else _picture(bars)


def _text(bars: _Bars) -> str:
    unit = max(map(abs, bars.limits)) / 30
    width = max(14, 1 + max(map(len, bars.labels)))
    rows = [
        f"{label:<{width}}{value:>10.4g} {('#' if value > 0 else '-') * round(abs(value) / unit)}"
        for label, value in zip(bars.labels, bars.values, strict=True)
    ]
    lines = ", ".join(f"{name} {value:.4g}" for name, value in bars.lines.items())
    return "\n".join([bars.title, *rows, lines]) + "\n"


def _picture(bars: _Bars) -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), dpi=80, layout="constrained")
    axes = figure.subplots()
    axes.barh(bars.labels, bars.values, color=np.where(bars.values < 0, "C3", "C0"))
    for index, (name, value) in enumerate(bars.lines.items()):
        axes.axvline(value, color=f"C{index + 1}", linestyle="--", label=name)
    axes.set(title=bars.title, xlim=bars.limits)
    axes.invert_yaxis()
    if bars.lines:
        axes.legend(loc="lower right")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()


class PerishableInventoryEnv(ModelEnv):
    """Order a perishable good against random demand (Pakiman et al., section 6.1).

    ## Observation space
    `lifetime` ages of stock, oldest first, then `lead_time - 1` open orders, soonest first. With a
    `demand_cycle`, then the day.

    ## Action space
    Units to order, from 0 to `max_order`. An order outside that range is refused. With a
    `pack_size`, the number of packs.

    ## Reward
    Minus the period's cost, which `info` splits by kind.

    ## Start
    `initial_state`, by default mean demand in every entry, or `options={"state": ...}`.

    ## End
    It never terminates. `gym.make` truncates it after 200 steps.

    ## Arguments
    `instance`, overridden by any of `lifetime`, `lead_time`, `max_order`, `max_backlog`,
    `order_cost`, `holding_cost`, `disposal_cost`, `backlog_cost`, `lost_sale_cost`, `discount`,
    `demand`, `initial_state`, `integer_orders`, `lifo_share`, `fixed_order_cost`, `pack_size` and
    `demand_cycle`; and `render_mode`.
    """

    metadata = dict(_METADATA)
    draw = staticmethod(_draw_inventory)

    def __init__(
        self, instance: str = "3d-1", render_mode: str | None = None, **overrides: Any
    ) -> None:
        super().__init__(inventory_model(instance, **overrides), render_mode)


class KnockOutBermudanEnv(ModelEnv):
    """Choose when to exercise an option that a barrier can void (Pakiman et al., section 7.1).

    ## Observation space
    `[price_1, ..., price_J, knocked_out, date]`, with `date` from 0 to `exercise_dates`.

    ## Action space
    0 continues and 1 exercises. Both continue at date 0, unless `exercise_now` is set.

    ## Reward
    The undiscounted payoff on exercise, so the discounted return from `reset` is the price.

    ## Start
    The spot prices at date 0, or `options={"state": ...}`.

    ## End
    On exercise, on knock-out, and after the last date's decision.

    ## Arguments
    `instance`, overridden by any of `n_assets`, `spot`, `strike`, `barrier`, `rate`, `dividend`,
    `volatility`, `correlation`, `maturity`, `exercise_dates`, `payoff` and `exercise_now`; and
    `render_mode`.
    """

    metadata = dict(_METADATA)
    draw = staticmethod(_draw_option)

    def __init__(
        self, instance: str = "j4-100", render_mode: str | None = None, **overrides: Any
    ) -> None:
        super().__init__(option_model(instance, **overrides), render_mode)


def _ruled_model(name: str, **arguments: Any) -> RuledModel | HydroThermal:
    kind = _RULED[name][0]
    for argument in arguments:
        checks.choice("argument", argument, [*inspect.signature(kind).parameters, "render_mode"])
    return kind(**arguments)


class RuledEnv(ModelEnv):
    """A network, or a problem from another field. Its arguments are those of its model."""

    metadata = dict(_METADATA)
    draw = staticmethod(_draw_entries)

    def __init__(self, name: str, render_mode: str | None = None, **arguments: Any) -> None:
        super().__init__(_ruled_model(name, **arguments), render_mode)


class _RegisteredVectorEnv(ModelVectorEnv):
    """Takes what `gym.make` takes. As there, `max_episode_steps=-1` lifts the usual limit."""

    build: ClassVar[Callable[..., Any]]
    usual_steps: ClassVar[int | None] = None

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        disable_env_checker: bool | None = None,  # no checker wraps a vector environment
        **arguments: Any,
    ) -> None:
        steps = self.usual_steps if max_episode_steps is None else max_episode_steps
        super().__init__(
            type(self).build(**arguments), num_envs, steps, render_mode, autoreset_mode
        )


class PerishableInventoryVectorEnv(_RegisteredVectorEnv):
    """Many copies of `PerishableInventoryEnv`, for `gym.make_vec`."""

    single_env, build, usual_steps = PerishableInventoryEnv, inventory_model, INVENTORY_STEPS


class KnockOutBermudanVectorEnv(_RegisteredVectorEnv):
    """Many copies of `KnockOutBermudanEnv`, for `gym.make_vec`."""

    single_env, build = KnockOutBermudanEnv, option_model


class RuledVectorEnv(_RegisteredVectorEnv):
    """Many copies of a `RuledEnv`, for `gym.make_vec`."""

    single_env = RuledEnv
    build = staticmethod(_ruled_model)


def register() -> None:
    papers = ("PerishableInventory", INVENTORY_STEPS), ("KnockOutBermudan", None)
    specs: list[tuple[str, str, int | None, dict[str, str]]] = [
        (name, name, steps, {}) for name, steps in papers
    ]
    specs += [
        (f"falp/{name}", "Ruled", steps, {"name": name}) for name, (_, steps) in _RULED.items()
    ]
    for name, kind, steps, arguments in specs:
        if f"{name}-v0" not in gym.registry:
            gym.register(
                f"{name}-v0",
                entry_point=f"{__name__}:{kind}Env",
                vector_entry_point=f"{__name__}:{kind}VectorEnv",
                max_episode_steps=steps,
                kwargs=arguments,
            )
