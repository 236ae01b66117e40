"""Speed ratios, each measured side by side in one run, and fits at the paper's sizes."""

import multiprocessing
import threading
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import metadata, util
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
import psutil
from scipy import sparse, stats

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.baselines.exact import Exact
from falp.agents.bounds.bound import bound
from falp.agents.convex.agent import SDDP
from falp.agents.core.evaluate import evaluate
from falp.agents.falp import FALP
from falp.agents.lp.row_generation import Rows, solve_tall
from falp.agents.lp.solvers import Scale, solve_lp
from falp.agents.self_guided import SelfGuidedFALP
from falp.agents.simulation.pairs import sample_transitions
from falp.agents.simulation.rollouts import Score
from falp.apps.planning.planner import Planner
from falp.benchmarks.convex import ConvexChain
from falp.benchmarks.problems import make_env
from falp.benchmarks.roster import check_agent, make_agent
from falp.envs.adapters.tabular import TableModel
from falp.envs.core import Array, Model
from falp.envs.hydro_thermal import HydroThermal
from falp.envs.instances import inventory_model
from falp.utils import checks
from falp.utils.numerics import orthonormaliser

Line = tuple[str, str, str]  # what was measured, the result and the target
# De Moor et al.'s perishable inventory, as it is solved beside mdpax.
_LIFETIME, _LEAD_TIME, _MAX_ORDER, _MAX_DEMAND, _DISCOUNT = 3, 3, 10, 19, 0.95


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def _each_call(work: Callable[[], Any], calls: int) -> float:
    return min(timeit.repeat(work, number=calls, repeat=5)) / calls


def _lp() -> Iterator[Line]:
    sample = sample_transitions(make_env("3d-1", {}), 20_000)
    basis = FALP(n_features=150).fit(sample).fitted.policy.value.basis
    rows = basis.bellman_rows(sample.states, sample.actions)
    objective = basis.matrix(sample.states).mean(axis=0)
    ours, tall = _timed(lambda: solve_tall(objective, [Rows.of(rows, sample.rewards)]))
    transform, (unit, box) = orthonormaliser(rows), Scale.of(sample.rewards)
    costs, limits = objective @ transform, sample.rewards / unit
    theirs, whole = _timed(lambda: solve_lp(costs, rows @ transform, limits, box, "CLARABEL"))
    difference = abs(costs @ whole.x * unit / (objective @ tall.weights) - 1)
    yield (
        f"Default LP path against {whole.solver} on the whole LP, 20,000 by 150",
        f"{theirs / ours:.0f}× faster ({ours:.2f} s, {theirs:.1f} s); "
        f"optima differ by {difference:.0e}",
        "20×",
    )


def _ppo() -> Iterator[Line]:
    env = make_env("3d-1", {})
    ppo = make_agent("ppo", env, 0, 500_000)
    fitted = FALP().fit(env), AdaptiveFALP().fit(env)  # first, so that compiling is not timed
    theirs, _ = _timed(lambda: ppo.fit(env))
    for name, rival, target in (
        ("FALP's fit", FALP(), 20),
        ("AdaptiveFALP's first three iterations", AdaptiveFALP(iterations=3), 100),
    ):
        ours, _ = _timed(partial(rival.fit, env))
        lead = Score.of(evaluate(rival, env).returns - evaluate(ppo, env).returns)
        yield (
            f"{name} against 500,000 steps of PPO, `3d-1`",
            f"{theirs / ours:.0f}× faster ({ours:.2f} s, {theirs:.1f} s); "
            f"cost {-lead.mean:+.2f} ± {lead.stderr:.2f}",
            f"{target}×, cost no higher",
        )
    obs, _ = env.reset(seed=0)
    theirs = _each_call(lambda: ppo.learner.predict(obs, deterministic=True), 1000)
    for each in fitted:
        ours = _each_call(lambda each=each: each.act(obs), 1000)  # type: ignore[misc]
        yield (
            f"One `act` of {type(each).__name__} against one PPO `predict`",
            f"{theirs / ours:.1f}× faster ({ours * 1e6:.0f} µs, {theirs * 1e6:.0f} µs)",
            "1×",
        )


def _vector() -> Iterator[Line]:
    def step_time(env_id: str, mode: str, calls: int) -> float:
        envs = gym.make_vec(env_id, 1024, vectorization_mode=mode)
        envs.reset(seed=0)
        actions = np.zeros_like(envs.action_space.sample())
        return _each_call(lambda: envs.step(actions), calls)

    for env_id in ("PerishableInventory-v0", "KnockOutBermudan-v0"):
        ours, theirs = step_time(env_id, "vector_entry_point", 600), step_time(env_id, "sync", 6)
        yield (
            f"`{env_id}` at 1,024 copies against `SyncVectorEnv`",
            f"{theirs / ours:.0f}× faster ({ours * 1e3:.2f} ms, {theirs * 1e3:.0f} ms)",
            "50×",
        )


def _fit_alone(agent: Any, env: Any, episodes: int) -> tuple[float, float, float]:
    """Fitting seconds, peak gigabytes and evaluation seconds."""
    import cvxpy  # noqa: F401 - its import is not part of the fit's time

    process, peak = psutil.Process(), [0]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], process.memory_info().rss)
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    seconds, _ = _timed(lambda: agent.fit(env))
    evaluation, _ = _timed(lambda: evaluate(agent, env, episodes))
    return seconds, peak[0] / 1e9, evaluation


def _in_new_process(agent: Any, env: Any, episodes: int = 2) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_fit_alone, agent, env, episodes).result()


def _scaling() -> Iterator[Line]:
    (small, _, _), (large, peak, _) = (
        _in_new_process(FALP(n_features=300, n_constraints=count), make_env("5d-1", {}))
        for count in (200_000, 2_000_000)
    )
    yield (
        "2,000,000 constraints against 200,000, 300 features",
        f"{large / small:.1f}× the time ({large:.1f} s, {small:.1f} s), {peak:.1f} GB",
        "12×, 4 GB",
    )


def _fits() -> Iterator[Line]:
    for instance, target in (("5d-1", 60), ("10d-1", 240), ("j16-90", 180)):
        episodes = 20_000 if instance.startswith("j") else 2
        seconds, peak, evaluation = _in_new_process(
            SelfGuidedFALP(), make_env(instance, {}), episodes
        )
        yield (
            f"Self-guided fit, `{instance}`",
            f"{seconds:.0f} s, {peak:.1f} GB",
            f"{target} s, 4 GB",
        )
    yield f"Evaluating that policy on {episodes:,} paths", f"{evaluation:.1f} s", "30 s"


def _sddp() -> Iterator[Line]:
    # Four rounds make about ten passes on each of these models.
    usual, longer, wider = (
        _in_new_process(SDDP(iterations=4), HydroThermal(months=months, inflows=inflows))
        for months, inflows in ((48, 10), (480, 10), (48, 100))
    )
    for what, (seconds, peak, _) in (("dates", longer), ("scenarios", wider)):
        yield (
            f"Ten passes of SDDP, with ten times the {what}",
            f"{seconds / usual[0]:.1f}× the time ({seconds:.0f} s, {usual[0]:.1f} s), "
            f"{peak / usual[1]:.1f}× the memory",
            "About 10×",
        )
    for depots in (2, 4, 8, 12):
        chain = ConvexChain(depots)
        details = bound(SDDP(time_limit=30).fit(chain), chain).details
        gap, error = (details[name] / -details["policy_value"] for name in ("gap", "gap_stderr"))
        yield (
            f"SDDP's gap after 30 s, on a chain of {depots} depots",
            f"{gap:.1%} ± {error:.1%}",
            "",
        )


class _LostSales(Model):
    """A million states with 20 actions and 20 demands, written as a user would."""

    observation_space = gym.spaces.MultiDiscrete([125, 20, 20, 20])
    action_space, discount = gym.spaces.Discrete(20), 0.99

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.zeros((count, 4))

    def noise_cases(self) -> tuple[Array, Array]:
        return np.arange(20), stats.binom.pmf(np.arange(20), 19, 0.5)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        left = states[:, 0] - noise[:, 0]
        following = np.column_stack([states[:, 1:], actions])
        following[:, 0] = np.minimum(following[:, 0] + np.maximum(left, 0), 124)
        return following, -np.maximum(left, -9 * left), np.zeros(len(states), dtype=bool)


def _exact() -> Iterator[Line]:
    seconds, peak, _ = _in_new_process(Exact(), _LostSales())
    yield (
        "`solve_exact`, 1,000,000 states by 20 actions by 20 cases",
        f"{seconds:.0f} s, {peak:.1f} GB",
        "120 s, 8 GB",
    )


def _table() -> Iterator[Line]:
    """Building and solving a random table, beside QuantEcon's modified policy iteration."""
    name = "`TableModel` and `solve_exact`, 100,000 states by 10 actions by 10 successors"
    small, large = _random_table(3000), _random_table(100_000)

    def ours(moves: list[sparse.csr_array], rewards: Array) -> float:
        return Exact().fit(TableModel(moves, rewards, _DISCOUNT)).value(0)

    ours(*small)  # Compiling is not part of either time.
    seconds = _each_call(partial(ours, *large), 1)
    if util.find_spec("quantecon") is None:
        yield name, f"{seconds:.2f} s; install quantecon to compare", ""
        return
    from quantecon.markov import DiscreteDP

    def theirs(moves: sparse.csr_matrix, rewards: Array) -> float:
        states, actions = np.indices(rewards.shape).reshape(2, -1)
        problem = DiscreteDP(rewards.ravel(), moves, _DISCOUNT, states, actions)
        return problem.solve("modified_policy_iteration", epsilon=1e-6).v[0]

    # It is given its matrix ready made, with a row for each pair.
    order = np.arange(large[1].size).reshape(large[1].shape[::-1]).T.ravel()
    rival = partial(theirs, sparse.csr_matrix(sparse.vstack(large[0]))[order], large[1])
    assert abs(rival() - ours(*large)) < 1e-4
    ratio = seconds / _each_call(rival, 1)
    yield name, f"{seconds:.2f} s, {ratio:.1f} times QuantEcon's", "2 times"


def _random_table(count: int) -> tuple[list[sparse.csr_array], Array]:
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(count), 10)

    def matrix() -> sparse.csr_array:
        chances, columns = rng.dirichlet(np.ones(10), count), rng.integers(count, size=len(rows))
        return sparse.csr_array((chances.ravel(), (rows, columns)), (count, count))

    return [matrix() for _ in range(10)], rng.random((count, 10))


def _planner() -> Iterator[Line]:
    days = pd.date_range("2025-01-06", periods=730)
    means = 20 * (1 + 0.5 * (days.day_of_week >= 5))
    sales = pd.Series(np.random.default_rng(0).poisson(means), days)
    for lifetime in (2, 5):
        planner = Planner(lifetime=lifetime, disposal_cost=3, lost_sale_cost=7)
        seconds, _ = _timed(partial(planner.fit, sales))
        order = _each_call(partial(planner.order, [10] * lifetime, sales), 20)
        yield (
            f"`Planner` on two years of sales, with a shelf life of {lifetime}",
            f"{seconds:.1f} s to fit, {order * 1e3:.0f} ms for an order",
            "",
        )


MEASUREMENTS = {
    "exact": _exact,
    "table": _table,
    "lp": _lp,
    "ppo": _ppo,
    "vector": _vector,
    "scaling": _scaling,
    "fits": _fits,
    "sddp": _sddp,
    "planner": _planner,
}


def measure(names: list[str] | None, say: Callable[[str], None]) -> pd.DataFrame:
    import cvxpy  # noqa: F401 - its import is not part of any timing

    names = [checks.choice("--only", name, MEASUREMENTS) for name in names or MEASUREMENTS]
    if "ppo" in names:
        check_agent("ppo")
    lines: list[Line] = []
    for name in names:
        say(f"Measuring {name} ...")
        lines += MEASUREMENTS[name]()
    return pd.DataFrame(lines, columns=["Measurement", "Result", "Target"])


def _our_solution() -> tuple[float, Any]:
    demands = np.arange(_MAX_DEMAND + 1)
    chances = np.diff(stats.gamma(4).cdf(demands[:-1] + 0.5), prepend=0.0, append=1.0)
    model = inventory_model(
        lifetime=_LIFETIME,
        lead_time=_LEAD_TIME,
        max_order=_MAX_ORDER,
        max_backlog=0,
        integer_orders=True,
        demand=stats.rv_discrete(values=(demands, chances)),
        discount=_DISCOUNT,
        order_cost=3 / _DISCOUNT**_LEAD_TIME,
        holding_cost=1,
        disposal_cost=7,
        backlog_cost=0,
        lost_sale_cost=5,
        initial_state=np.zeros(_LIFETIME + _LEAD_TIME - 1),
    )
    return _timed(partial(AdaptiveFALP(exact=True).fit, model))


def _mdpax_solution() -> tuple[Array, Array, float]:
    from mdpax.problems import DeMoorSingleProductPerishable
    from mdpax.solvers import ValueIteration

    started = time.perf_counter()
    problem = DeMoorSingleProductPerishable(
        max_useful_life=_LIFETIME,
        lead_time=_LEAD_TIME,
        max_order_quantity=_MAX_ORDER,
        max_demand=_MAX_DEMAND,
        issue_policy="fifo",
    )
    solver = ValueIteration(
        problem, gamma=_DISCOUNT, epsilon=1e-3, convergence_test="max_diff", verbose=0
    )
    values = np.asarray(solver.solve().values)
    # Its states list the newest order first.
    return np.asarray(problem.state_space)[:, ::-1], values, time.perf_counter() - started


def beside_mdpax() -> pd.DataFrame:
    """On a problem that both packages have. mdpax is no dependency, so install it first."""
    (ours, agent), (states, values, theirs) = _our_solution(), _mdpax_solution()
    difference = np.abs(agent.value(states) / values - 1).max()
    row = [f"{len(states):,}", f"{ours:.0f}", f"{theirs:.0f}", f"{difference:.0e}"]
    rival = f"mdpax {metadata.version('mdpax')} (s)"
    return pd.DataFrame([row], columns=["states", "falp (s)", rival, "values differ by"])
