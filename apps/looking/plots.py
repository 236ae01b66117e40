"""`plot_policy` and `plot_paths`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from falp.agents.core.evaluate import MAX_EPISODES
from falp.agents.core.fit import Predictor
from falp.apps.looking.bands import bands_of
from falp.apps.looking.path_figure import draw_paths
from falp.apps.looking.policy_map import policy_map
from falp.apps.looking.slices import Request
from falp.apps.looking.trials import named, shared_seed, trials_of
from falp.utils import checks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Matplotlib has this many colours, and more policies could not be told apart.
_MOST_POLICIES = 10


def plot_policy(
    policy: Any,
    env: Any,
    x: str | int | None = None,
    y: str | int | None = None,
    *,
    at: Mapping[Any, float] | None = None,
    limits: Mapping[Any, tuple[float, float]] | None = None,
    action: str | int | Sequence[str | int] | None = None,
    value: bool = True,
    seed: int | None = 0,
    discount: float | None = None,
) -> "Figure":
    """Draw the action and the value against one or two entries of the state.

    By default these are the two on which the action depends most, over the range that the policy
    visits. The others are held at a typical state, which the caption gives. For an option, the
    figure shows where it is exercised. An entry is given by its name in `simulate`, or its number.

    Args:
        policy: Anything that `evaluate` takes, or a dict of up to ten by name, to draw them on the
            same slice.
        env: An environment, a model or a log.
        x: The entry of the state along the horizontal axis. With no `y`, curves are drawn.
        y: The entry along the vertical axis.
        at: Values at which to hold other entries, as in `{"date": 3}`.
        limits: The range of an axis, as in `{"price": (80, 140)}`.
        action: One entry of the action, or a list. The default is up to three that vary most.
        value: Whether to draw `agent.value` too, for a policy that has it. If that is slow, it is
            drawn at fewer points.
        seed: Decides the paths from which the slice is chosen.
        discount: As in `evaluate`. Only a log needs one.

    Returns:
        A Matplotlib figure, for `savefig` or `plt.show()`.

    Raises:
        ValueError: If an entry is unknown, or a value lies outside the observation space.

    Examples:
        >>> env = gym.make("PerishableInventory-v0")
        >>> figure = falp.plot_policy(falp.BaseStock(16).fit(env), env, x="expires in 1")
        >>> figure.axes[0].get_ylabel()
        'order'
    """
    from falp.apps.looking.policy_figure import draw_policies

    value = checks.flag("value", value)
    seed = checks.optional_whole("seed", seed, 0)
    trials = trials_of(_few(policy), env, discount, scored=False)
    shown = policy_map(trials, Request(x, y, at, limits), action, value, seed)
    figure = _new_figure()
    draw_policies(figure, shown)
    return figure


def plot_paths(
    policies: Any,
    env: Any,
    episodes: int = 200,
    seed: int | None = 0,
    *,
    show: str | Sequence[str] | None = None,
    steps: int | None = None,
    discount: float | None = None,
) -> "Figure":
    """Draw states, actions and rewards over time, as a mean and bands of quantiles.

    The paths are those of `simulate`. An entry that is only ever 0 or 1 has no bands, and one whose
    values have names is drawn as the share of paths that have each.

    Args:
        policies: Anything that `evaluate` takes, or a dict of up to ten by name.
        env: An environment, a model or a log.
        episodes: The number of paths.
        seed: Decides the paths; None draws fresh ones.
        show: Columns of `simulate`, which may come from `info`. The default is up to four entries
            of the state, four of the action, and the reward.
        steps: How far to follow the paths. The default is the horizon, or else 50 to 200 steps.
        discount: As in `evaluate`. Only a log needs one.

    Returns:
        A Matplotlib figure, for `savefig` or `plt.show()`.

    Raises:
        ValueError: If a column is unknown, or `simulate` would refuse.

    Examples:
        >>> env = gym.make("PerishableInventory-v0")
        >>> rules = {level: falp.BaseStock(level).fit(env) for level in (16, 30)}
        >>> [axes.get_ylabel() for axes in falp.plot_paths(rules, env, show=["waste"]).axes]
        ['waste']
    """
    episodes = checks.whole("episodes", episodes, 1, MAX_EPISODES)
    seed = shared_seed(seed)
    steps = checks.optional_whole("steps", steps)
    trials = trials_of(_few(policies), env, discount, scored=False)
    bands = {name: bands_of(trial, episodes, seed, steps, show) for name, trial in trials.items()}
    figure = _new_figure()
    draw_paths(figure, bands)
    return figure


def _few(policies: Any) -> dict[Any, Predictor]:
    checked = named(policies)
    checks.whole("The number of policies in a figure", len(checked), 1, _MOST_POLICIES)
    return checked


def _new_figure() -> "Figure":
    """It is made through pyplot, so that `plt.show()` and notebooks display it."""
    from matplotlib import pyplot

    return pyplot.figure()
