"""An option state as a frame."""

from falp.envs.core.checks import Array
from falp.envs.core.frames import Bars, frame
from falp.envs.option.model import OptionModel


def draw_option(model: OptionModel, state: Array, render_mode: str) -> str | Array:
    prices, rows = state[:-2], state[None]
    status = "knocked out" if model.is_terminal(rows)[0] else f"payoff {model.payoffs(rows)[0]:.4g}"
    title = f"date {state[-1]:.0f} of {model.exercise_dates}, {status}"
    labels = [f"asset {index + 1}" for index in range(model.n_assets)]
    lines = {"strike": model.strike} | ({} if model.barrier is None else {"barrier": model.barrier})
    limits = (0.0, 1.1 * max(prices.max(), 2 * model.spot.max(), *lines.values()))
    return frame(Bars(title, labels, prices, limits, lines), render_mode)
