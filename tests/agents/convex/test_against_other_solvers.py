"""SDDP's bound and policy, beside the extensive form, value iteration and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from convex_problems import Drawn, Tank, box, edited, exact_return, extensive_form

import falp
from falp.agents.convex import solvers

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("seed", "curve"),
    [(seed, None) for seed in range(6)]
    + [(6, "square"), (7, "square"), (8, "cones"), (9, "product of noises")],
)
def test_the_bound_and_the_policy_meet_the_extensive_form(seed, curve):
    model = Drawn(seed, curve)
    best, agent = extensive_form(model), falp.SDDP().fit(model)
    limit, earned = falp.bound(agent, model), exact_return(model, agent)
    tolerance = (1e-3 if curve in ("square", "cones") else 1e-4) * abs(best)
    assert limit.guaranteed and best - 1e-6 <= limit.value <= best + tolerance
    assert best - tolerance <= earned <= best + 1e-5
    assert limit.details["gap"] == pytest.approx(limit.value - earned, abs=1e-5)


@pytest.mark.parametrize("units", [(1e6, 1e-4, 1e5), (1e-5, 1e5, 1e-6), (1e8, 1e8, 1)])
def test_the_units_of_the_data_do_not_matter(units):
    model, best = Drawn(1, units=units), extensive_form(Drawn(1)) * units[2]
    agent = falp.SDDP().fit(model)
    assert falp.bound(agent, model).value == pytest.approx(best, rel=1e-5, abs=0)
    assert exact_return(model, agent) == pytest.approx(best, rel=1e-4, abs=0)


@pytest.mark.parametrize("room", [1e9, np.inf])
def test_a_stock_space_may_be_far_too_wide(room):
    model, best = Drawn(2, room=room), extensive_form(Drawn(2, room=100))
    assert falp.bound(model).value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_wrong_duals_weaken_the_bound_and_never_break_it(seed, monkeypatch):
    rng, solve = np.random.default_rng(seed), solvers.LinearSolver.solve

    def inexact(*arguments):
        answer = solve(*arguments)
        return answer._replace(duals=answer.duals + 0.02 * rng.normal(size=answer.duals.shape))

    model = Drawn(seed)
    monkeypatch.setattr(solvers.LinearSolver, "solve", inexact)
    limit = falp.SDDP(iterations=2).fit(model, lambda agent: len(agent.history) < 2).history[-1]
    assert 1e-6 < limit.objective - extensive_form(model) < 1000


def test_whole_numbers_are_kept_and_the_bound_is_the_relaxations():
    model = Drawn(3, whole=True)
    agent = falp.SDDP().fit(model)
    limit, earned = falp.bound(agent, model), exact_return(model, agent)
    assert limit.value == pytest.approx(extensive_form(Drawn(3)), rel=1e-4)
    assert 0.97 * extensive_form(model) < earned < limit.value - 0.01
    assert limit.details["gap"] == pytest.approx(limit.value - earned, abs=1e-6)


@pytest.mark.filterwarnings("ignore::falp.PolicyWarning")
@pytest.mark.parametrize("kind", [falp.SDDP, falp.AdaptiveFALP])
def test_a_target_that_whole_numbers_put_out_of_reach_is_said_to_be_missed(kind):
    with pytest.warns(UserWarning, match="above target_gap"):
        kind(target_gap=1e-3).fit(edited(Tank(), horizon=7, period=whole_tank))


@pytest.mark.filterwarnings("ignore::falp.PolicyWarning")
def test_with_whole_numbers_the_last_record_is_exact():
    model = edited(Tank(), horizon=7, period=whole_tank)
    agent = falp.SDDP().fit(model)
    assert agent.history[-1].validation == pytest.approx(exact_return(model, agent))


def whole_tank(self, stock, noise, date, regime):
    lorries, spilt = cp.Variable(integer=True), cp.Variable(nonneg=True)
    following = stock + noise + 3 * lorries - 4 - spilt
    decisions = {"lorries": lorries, "spilt": spilt}
    return falp.Period(decisions, following, -(1 + date) * lorries, [lorries >= 0])


def test_whole_numbers_under_a_quadratic_cost_match_a_search():
    class Lots(Tank):
        horizon = 1

        def period(self, stock, noise, date, regime):
            lots, on = cp.Variable(2, integer=True), cp.Variable(boolean=True)
            cost = cp.square([3, 5] @ lots - 7.4 - noise[0]) + cp.sum_squares(lots) / 9 + 30 * on
            return falp.Period({"lots": lots, "on": on}, stock, -cost, [cp.abs(lots) <= 4 * on])

    lots = np.mgrid[-4:5, -4:5].reshape(2, -1).T
    with pytest.warns(falp.PolicyWarning, match="whole-number"):
        agent = falp.SDDP().fit(Lots())
    for noise in (-4, 0, 5):
        costs = (lots @ [3, 5] - 7.4 - noise) ** 2 + (lots**2).sum(1) / 9 + 30 * lots.any(axis=1)
        assert agent.decisions([3, noise, 0, 0])["lots"].tolist() == lots[costs.argmin()].tolist()


def test_an_endless_cycle_matches_value_iteration():
    """All its data are whole numbers, so whole decisions are as good as any."""
    model, levels = edited(Tank(), horizon=None, cycle=2), np.arange(7)
    values = np.zeros((2, 7))
    for date in [1, 0] * 200:
        left = (levels[:, None] + [0, 5])[..., None] - np.arange(5)
        scores = -(1 + 2 * date) * (4 - np.arange(5)) + 0.9 * values[1 - date, left.clip(0, 6)]
        values[date] = np.where(left < 0, -np.inf, scores).max(axis=2) @ [0.6, 0.4]
    agent = falp.SDDP().fit(model)
    assert 0 <= falp.bound(agent, model).value - values[0, 3] + 1e-9 < 1e-3
    score = falp.evaluate(agent, model, 2000)
    assert score.mean == pytest.approx(values[0, 3], abs=4 * score.stderr)


def test_a_sampled_gap_is_the_true_one_up_to_its_small_error():
    """A fit with no time has only flat cuts, and so uses all its water at once."""
    model = edited(Tank(), horizon=None, cycle=2)
    agent = falp.SDDP(time_limit=0).fit(model)
    limit, score = falp.bound(agent, model), falp.evaluate(agent, model, 20_000)
    error = np.hypot(score.stderr, limit.details["gap_stderr"])
    assert limit.details["gap"] == pytest.approx(limit.value - score.mean, abs=4 * error)
    assert limit.details["gap"] > 20 * error


def test_eating_a_cake_with_logarithmic_utility_follows_the_closed_form():
    class Cake(falp.ConvexModel):
        stock_space, start, discount, horizon = box([0], [1000]), [100], 0.9, 4

        def scenarios(self, date, regime):
            return [[1.0]], [1.0]

        def period(self, stock, noise, date, regime):
            eaten = cp.Variable()
            return falp.Period({"eaten": eaten}, stock - eaten, cp.log(eaten))

    agent, weights = falp.SDDP().fit(Cake()), 0.9 ** np.arange(4)
    best = weights @ np.log(100 * weights / weights.sum())
    assert 0 <= falp.bound(agent, Cake()).value - best + 1e-7 < 1e-3
    assert falp.evaluate(agent, Cake(), 2).mean == pytest.approx(best, abs=1e-3)


def test_marginal_values_are_the_slopes_of_the_best_return():
    model = Tank()
    agent = falp.SDDP().fit(model)
    for stock in (0.5, 2.5, 5.5):
        below, above = (extensive_form(model, [stock + move], [0]) for move in (-0.1, 0.1))
        assert agent.value([stock, 0, 0, 0]) == pytest.approx((below + above) / 2, abs=1e-5)
        assert agent.marginal_values([stock, 0, 0, 0]) == pytest.approx((above - below) / 0.2, 1e-4)
