import gymnasium as gym
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from problems import Regulator, changed, inventory
from scipy.optimize import linprog

import falp
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.families import Fourier, SoftHinges
from falp.agents.lp import row_generation, solvers
from falp.agents.lp.row_generation import Rows, solve_tall
from falp.agents.policies.bellman import Bellman, backup
from falp.agents.policies.values import LinearValue
from falp.envs.core import describe
from falp.utils import deadline


def drawn_basis(sample, count):
    coordinates = Coordinates.standardised(describe(sample.model), sample.states)
    return Basis.drawn(Fourier((1.0,)), count, coordinates, np.random.default_rng(0))


@pytest.fixture(scope="module")
def lp():
    sample = falp.sample_transitions(inventory(), 4000)
    basis = drawn_basis(sample, 25)
    objective = basis.matrix(sample.states).mean(axis=0)
    return objective, basis.bellman_rows(sample.states, sample.actions), sample.rewards


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS", "HIGHS", "NORMAL_EQUATIONS"])
def test_row_generation_gives_the_whole_lps_optimum_with_any_solver(lp, solver):
    objective, rows, limits = lp
    whole = linprog(objective, -rows, -limits, bounds=(None, None))
    solution = solve_tall(objective, [Rows.of(rows, limits)], solver)
    assert solution.solver == (solver or "PIQP") and solution.rounds > 1
    assert objective @ solution.weights == pytest.approx(whole.fun, rel=1e-5)
    assert (rows @ solution.weights >= limits - 1e-2).all()
    assert solution.duals[0] @ limits == pytest.approx(whole.fun, rel=1e-4)


def test_streamed_rows_give_the_same_optimum(lp, monkeypatch):
    objective, rows, limits = lp
    held = solve_tall(objective, [Rows.of(rows, limits)])
    monkeypatch.setattr(row_generation, "HELD_BYTES", rows.nbytes // 10)
    block = Rows.of(rows, limits)
    assert block.streamed
    streamed = solve_tall(objective, [block])
    assert objective @ streamed.weights == pytest.approx(objective @ held.weights, rel=1e-6)


@pytest.mark.parametrize(
    "arguments", [{}, {"lifetime": 1, "lead_time": 1}, {"lifetime": 4, "max_backlog": 0}]
)
def test_closed_form_expectations_equal_a_sum_over_demands(arguments):
    history = [0, 1, 1, 4.5, 9, 30]
    sample = falp.sample_transitions(inventory(demand=history, **arguments), 200)
    basis = drawn_basis(sample, 20)
    following = [
        sample.model.step(sample.states, sample.actions, np.full((200, 1), d)) for d in history
    ]
    expected = np.mean([basis.matrix(states) for states, _, _ in following], axis=0)
    assert basis.closed_form is not None
    np.testing.assert_allclose(basis.expected(sample.states, sample.actions), expected, atol=1e-10)


@pytest.mark.parametrize("arguments", [{}, {"lifetime": 1, "lead_time": 1}, {"instance": "10d-1"}])
def test_quick_expectations_of_hinges_equal_those_from_steps(arguments):
    sample = falp.sample_transitions(inventory(**arguments), 50)
    problem, rng = describe(sample.model), np.random.default_rng(0)
    coordinates = Coordinates.standardised(problem, sample.states)
    # These are partial sums of the entries, so an order moves only some of the hinges.
    family = SoftHinges(np.tri(coordinates.size), coordinates(sample.states))
    basis = Basis.drawn(family, 30, coordinates, rng)
    value = LinearValue(basis, rng.normal(size=(1, basis.size)))
    assert basis.affine_hinges is not None
    stepped = backup(problem, value, sample.states, sample.actions)
    ahead = basis.expected(sample.states, sample.actions) @ value.weights[0]
    np.testing.assert_allclose(sample.rewards + problem.discount * ahead, stepped)
    quick = Bellman(problem, value)
    np.testing.assert_allclose(quick.of(sample.states, sample.actions), stepped)
    by_steps = Bellman(problem, value, over=problem.expectation)
    np.testing.assert_allclose(quick.scores(sample.states), by_steps.scores(sample.states))


def test_a_wrong_answer_falls_back_and_then_raises(lp, monkeypatch):
    objective, rows, limits = lp
    honest, liars = solvers._solve_primal, {"SCS"}

    def solve(*problem):
        x, duals = honest(*problem[:-1], "PIQP")
        return (-x if problem[-1] in liars else x), duals

    monkeypatch.setattr(solvers, "_solve_primal", solve)
    with pytest.warns(UserWarning, match="Fell back to PIQP. SCS"):
        assert solve_tall(objective, [Rows.of(rows, limits)], "SCS").solver == "PIQP"
    liars |= {"PIQP", "NORMAL_EQUATIONS", "CLARABEL"}
    monkeypatch.setattr(solvers, "_solve_dual", solve)
    with pytest.raises(falp.SolverError, match="PIQP.*CLARABEL"):
        solve_tall(objective, [Rows.of(rows, limits)])


def test_too_few_constraints_are_not_silent():
    with pytest.warns(RuntimeWarning, match="Raise n_constraints"):
        falp.FALP(n_features=60, n_constraints=70).fit(inventory())


def test_proposition_two():
    # 40 ln 20 + 302 + 6040 ln 40 = 22702.66
    assert falp.constraints_needed(150, 0.05) == 22703


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_smoothed_lp_with_one_weight_finds_a_quantile(solver):
    limits = np.random.default_rng(0).normal(size=1001)
    solution = solvers.solve_lp(np.ones(1), np.ones((1001, 1)), limits, 100, solver, 1 / 100.5)
    assert solution.x == pytest.approx([np.sort(limits)[-101]], abs=1e-3)


def test_an_action_box_that_is_far_too_wide_costs_little():
    wide = changed(Regulator(), action_space=gym.spaces.Box(-300, 300, (1,)))
    agent, states = falp.FALP(n_features=30, n_constraints=20_000).fit(wide), [[-2], [-1], [1], [2]]
    assert agent.predict(states)[0] == pytest.approx(-0.43 * np.array(states), abs=0.15)


@pytest.mark.parametrize("solver", [None, "PIQP", "CLARABEL", "HIGHS", "NORMAL_EQUATIONS"])
@pytest.mark.parametrize("seed", range(3))
def test_each_solver_finds_a_smoothed_lps_optimum_in_any_units(solver, seed):
    rng, count = np.random.default_rng(seed), 600
    rows, unit = np.column_stack([np.ones(count), rng.normal(size=(count, 7))]), 1e4 ** (seed - 1)
    limits, price = rows @ rng.normal(size=8) + rng.standard_t(2, count), 1 / (0.3 * count)
    objective, sides = rows.mean(axis=0), -np.hstack([rows, np.eye(count)])
    free = [(None, None)] * 8 + [(0, None)] * count
    whole = linprog(np.append(objective, [price] * count), sides, -limits, bounds=free)
    found = row_generation.solve_smoothed(objective, [Rows.of(rows, unit * limits)], solver, 0.3)
    weights = found.weights / unit
    cost = objective @ weights + price * np.maximum(limits - rows @ weights, 0).sum()
    assert cost == pytest.approx(whole.fun, abs=1e-3)
    assert found.solver == (solver or "NORMAL_EQUATIONS+PIQP")


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("seed", range(3))
def test_a_smoothed_lp_with_signed_weights_has_the_optimum_of_a_second_solver(solver, seed):
    rng, count, signed = np.random.default_rng(seed), 600, np.arange(10) > 1
    points = rng.normal(size=(count, 1))
    rows = np.hstack([points**0, points, np.hypot(1, 3 * points - np.linspace(-5, 5, 8))])
    limits, price = np.cos(2 * points[:, 0]) + 0.1 * rng.normal(size=count), 1 / (0.3 * count)
    objective, sides = rows.mean(axis=0), -np.hstack([rows, np.eye(count)])
    bounds = [(None, 0 if each else None) for each in signed] + [(0, None)] * count
    whole = linprog(np.append(objective, [price] * count), sides, -limits, bounds=bounds)
    blocks = [Rows.of(rows, limits)]
    weights = row_generation.solve_smoothed(objective, blocks, solver, 0.3, signed=signed).weights
    cost = objective @ weights + price * np.maximum(limits - rows @ weights, 0).sum()
    assert cost == pytest.approx(whole.fun, abs=1e-3)
    assert weights[signed].max() < 1e-6


@pytest.mark.parametrize("solver", ["SCS", "CLARABEL", "HIGHS", "OSQP"])
def test_a_solver_is_given_the_time_that_is_left(solver, monkeypatch):
    given, solve = [], SolvingChain.solve_via_data

    def watched(*arguments, solver_opts):
        given.extend(value for name, value in solver_opts.items() if name.startswith("time_limit"))
        return solve(*arguments, solver_opts=solver_opts)

    monkeypatch.setattr(SolvingChain, "solve_via_data", watched)
    with deadline.within(50):
        found = solvers.solve_lp(np.ones(1), np.ones((2, 1)), np.arange(2.0), 10.0, solver)
    assert found.solver == solver and len(given) == 1 and 0 < given[0] <= 52


def test_ctrl_c_that_a_solver_catches_is_raised_again(monkeypatch):
    import scs

    solve = scs.solve

    def caught(*arguments, **options):
        answer = solve(*arguments, **options)
        return answer | {"info": answer["info"] | {"status_val": -5, "status": "interrupted"}}

    monkeypatch.setattr(scs, "solve", caught)
    with pytest.raises(KeyboardInterrupt):
        solvers.solve_lp(np.ones(1), np.ones((2, 1)), np.arange(2.0), 10.0, "SCS")
