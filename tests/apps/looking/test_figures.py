import io

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from convex_problems import Tank
from looked_at import Tanks, b_plus_d, balance, five
from matplotlib import pyplot
from problems import changed, option

import falp
from falp.benchmarks.coupled import outreach
from falp.benchmarks.problems import make_env

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def closed_figures():
    """The manual's examples may have run just before, and they leave their figures open."""
    pyplot.close("all")
    yield
    pyplot.close("all")


def cells(axes):
    """The middles of a panel's cells, and what is drawn in each."""
    mesh = axes.collections[0]
    corners = mesh.get_coordinates()
    middles = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return np.array(middles[..., 0]), np.array(middles[..., 1]), mesh.get_array()


def test_the_slice_is_along_the_entries_that_matter_and_says_where_it_is():
    figure = falp.plot_policy(b_plus_d, Tanks())
    axes = figure.axes[0]
    x, y, pumped = cells(axes)
    assert (axes.get_xlabel(), axes.get_ylabel(), figure.axes[1].get_ylabel()) == ("b", "d", "pump")
    assert pumped.filled() == pytest.approx(x + y)
    assert "a = 5" in figure.get_supxlabel() and "c = 5" in figure.get_supxlabel()


def test_the_user_can_choose_another_slice():
    figure = falp.plot_policy(b_plus_d, Tanks(), x="d", at={"b": 2}, limits={"d": (1, 3)})
    x, pumped = figure.axes[0].lines[0].get_data()
    assert (x[0], x[-1]) == (1, 3) and pumped == pytest.approx(x + 2)
    assert "b = 2," in figure.get_supxlabel()


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"x": "pump"}, "Choose from: a, b, c, d"),
        ({"x": 4}, "from 0 to 3"),
        ({"y": "a"}, "needs an x"),
        ({"x": "a", "at": {"a": 1}}, "different entries"),
        ({"at": {"a": 11}}, "at most 10"),
        ({"x": "a", "limits": {"a": (3, 1)}}, "in that order"),
        ({"action": "a"}, "Choose from: pump"),
    ],
)
def test_a_bad_choice_is_refused_and_leaves_no_figure(choice, words):
    with pytest.raises(ValueError, match=words):
        falp.plot_policy(five, Tanks(), **choice)
    assert not pyplot.get_fignums()


def test_an_option_shows_where_it_is_exercised():
    def above_130(states):
        return states[:, :-2].max(axis=1) > 130

    axes = falp.plot_policy(above_130, option()).axes[0]
    dates, prices, exercised = cells(axes)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("date", "price 1")
    early = ~exercised.mask & (dates < dates.max())
    assert (exercised[early] == ((prices > 130) & (dates > 0))[early]).all()
    assert 0.1 < exercised[early].mean() < 0.9


def test_a_table_shows_its_values_and_the_names_of_its_actions():
    lake = gym.make("FrozenLake-v1")
    actions, values = falp.plot_policy(falp.solve_exact(lake, 0.99), lake).axes
    names = [label.get_text() for label in actions.get_yticklabels()]
    assert names[int(actions.lines[0].get_ydata()[14])] == "down"
    assert values.lines[0].get_ydata()[0] == pytest.approx(0.542, abs=1e-3)


def test_states_that_were_not_solved_for_are_blank():
    env = make_env("lost-poisson-9-2", {})
    limits = dict.fromkeys(["in stock", "arrives in 1"], (0, 15))
    figure = falp.plot_policy(falp.solve_exact(env, average=True), env, limits=limits)
    orders = cells(figure.axes[0])[2]
    assert orders.mask[-1, -1] and not orders.mask[0, 5] and "Blank" in figure.get_supxlabel()
    assert orders.max() < 10


class Stairs(gym.Env):
    """It has no model, and only the action that is the step's parity is allowed."""

    observation_space = gym.spaces.Discrete(6)
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.place = 0
        return 0, {}

    def action_masks(self):
        return np.arange(2) == self.place % 2

    def step(self, action):
        self.place += 1
        return self.place, 0.0, self.place == 4, False, {}


def test_with_masks_from_an_environment_only_real_steps_are_drawn():
    class Obedient:
        def predict(self, observations, action_masks):
            return action_masks.argmax(axis=1), None

    drawn = falp.plot_policy(Obedient(), Stairs()).axes[0].lines[0].get_ydata()
    assert drawn == pytest.approx([0, 1, 0, 1, np.nan, np.nan], nan_ok=True)


def test_the_bands_are_the_quantiles_of_a_uniform_level():
    (axes,) = falp.plot_paths(five, Tanks(), episodes=4000, show="a", steps=3).axes
    for band, edges in zip(axes.collections, ([1, 9], [2.5, 7.5]), strict=True):
        corners = band.get_paths()[0].vertices
        assert np.unique(corners[corners[:, 0] == 2, 1]) == pytest.approx(edges, abs=0.3)
    assert axes.lines[0].get_ydata() == pytest.approx([5, 5, 5], abs=0.2)


KINDS = {
    "coupled": lambda: (falp.AdaptiveFALP().fit(model := outreach(8, 2)), model),
    "convex": lambda: (falp.SDDP(iterations=1).fit(Tank()), Tank()),
    "no model": lambda: (balance, gym.make("CartPole-v1")),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_panel_has_its_axes_labelled(kind):
    policy, env = KINDS[kind]()
    for figure in (falp.plot_policy(policy, env), falp.plot_paths(policy, env, episodes=10)):
        panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
        assert panels and all(axes.get_xlabel() and axes.get_ylabel() for axes in panels)


def test_names_stay_text():
    model = changed(Tanks(), state_names=["$a^$", "<b>", "$c$", "$d_$"], action_names=["$p^$"])
    policies = {"_$x^$": b_plus_d, "$5 or $6": five}
    switch = falp.TableModel([np.eye(2)] * 2, [0, 1], discount=0.5)
    switch.action_names = ["$u^$", "$v$"]
    for figure, names in (
        (falp.plot_policy(policies, model), [*policies, "&lt;b&gt;", "$d_$", "$p^$", "$a^$ = "]),
        (falp.plot_paths(policies, model, 5, show=["$a^$"]), [*policies, "$a^$"]),
        (falp.plot_policy(lambda states: states, switch), switch.action_names),
    ):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(picture := io.StringIO(), format="svg")
        assert [name for name in names if name not in picture.getvalue()] == []
