"""One LP handed to a solver, with a check of the answer and a fall-back to other solvers."""

from typing import Any, NamedTuple

import numpy as np

from falp.agents.common.errors import SolverError
from falp.agents.lp.interior_point import solve_standard_form
from falp.envs.core import checks, deadline, notices
from falp.envs.core.checks import Array

NORMAL_EQUATIONS = "NORMAL_EQUATIONS"
# In order. Clarabel is the most robust, but takes 20 times as long on dense rows.
_DEFAULTS = ("PIQP", NORMAL_EQUATIONS, "CLARABEL")
_OPTIONS: dict[str, dict[str, Any]] = {
    "PIQP": {"backend": "dense"},
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 50_000},
}
_MAX_VIOLATION = 1e-4
_MAX_GAP = 1e-3
_TOLERANCE, _SMOOTHED_TOLERANCE = 1e-9, 1e-5  # of the interior-point method


class LPSolution(NamedTuple):
    x: Array
    duals: Array
    solver: str


def check_solver(solver: Any) -> str | None:
    if solver is None:
        return None
    import cvxpy

    name = solver.upper() if isinstance(solver, str) else solver
    return checks.choice("solver", name, [*cvxpy.installed_solvers(), NORMAL_EQUATIONS])


def solve_lp(
    objective: Array,
    rows: Array,
    limits: Array,
    box: float,
    solver: str | None = None,
    price: float = np.inf,
) -> LPSolution:
    """Minimise `objective @ x` subject to `rows @ x >= limits` and `|x| <= box`.

    A finite `price` smooths the LP: each unit of a row's violation is allowed at that cost.
    The data should be scaled so that the limits are of order one.
    """
    failures: list[str] = []
    defaults = _DEFAULTS[1:] if price < np.inf else _DEFAULTS  # a smoothed LP is too tall for PIQP
    for name in dict.fromkeys([solver or defaults[0], *defaults]):
        deadline.check()
        form = _solve_dual if name == NORMAL_EQUATIONS else _solve_primal
        try:
            x, duals = form(objective, rows, limits, box, price, name)
        except SolverError as error:
            failures.append(f"{name}: {error}")
            continue
        solution = LPSolution(x, np.clip(duals, 0.0, price), name)
        if flaw := _flaw(objective, rows, limits, box, price, solution):
            failures.append(f"{name}: {flaw}")
            continue
        if failures and solver is not None:
            notices.warn(f"Fell back to {name}. {'; '.join(failures)}", stacklevel=2)
        return solution
    raise SolverError(
        f"No solver could solve the LP ({'; '.join(failures)}). Try another solver, fewer "
        "features or more constraints."
    )


def optimality_errors(slacks: Array, duals: Array, price: float) -> tuple[float, float]:
    """The largest violation that is not paid for, and the complementarity gap."""
    if price < np.inf:
        return 0.0, float(duals @ np.maximum(slacks, 0) + (price - duals) @ np.maximum(-slacks, 0))
    return max(-float(slacks.min()), 0.0), float(duals @ np.abs(slacks))


def _flaw(
    objective: Array, rows: Array, limits: Array, box: float, price: float, solution: LPSolution
) -> str | None:
    """Why an answer is not optimal, whatever status its solver gave it."""
    x, duals, _ = solution
    violation, gap = optimality_errors(rows @ x - limits, duals, price)
    if not violation <= _MAX_VIOLATION * max(np.abs(x).max(), 1.0):
        return f"its answer violates a constraint by {violation:.2g}"
    free = np.abs(x) < 0.99 * box
    gap += (np.abs(objective - duals @ rows) * np.maximum(np.abs(x), 1.0))[free].sum()
    if not gap <= _MAX_GAP * (1 + np.abs(objective) @ np.abs(x)):
        return f"its answer is inaccurate, with a duality gap of {gap:.2g}"
    return None


def _solve_primal(
    objective: Array, rows: Array, limits: Array, box: float, price: float, solver: str
) -> tuple[Array, Array]:
    import cvxpy as cp

    x = cp.Variable(len(objective), bounds=[-box, box])
    sides, cost = np.asfortranarray(rows) @ x, objective @ x
    if price < np.inf:
        violations = cp.Variable(len(rows), nonneg=True)
        sides, cost = sides + violations, cost + price * cp.sum(violations)
    problem = cp.Problem(cp.Minimize(cost), [constraint := sides >= limits])
    try:
        # `problem.solve` would warn of an inaccurate answer, which `_flaw` judges instead.
        options = dict(_OPTIONS.get(solver, {}))
        data, chain, inverse = problem.get_problem_data(
            solver, canon_backend="SCIPY", solver_opts=options
        )
        answer = chain.invert(chain.solve_via_data(problem, data, solver_opts=options), inverse)
    except Exception as error:  # each solver's binding has its own kinds
        raise SolverError(str(error)) from error
    if answer.status not in ("optimal", "optimal_inaccurate"):
        raise SolverError(f"it ended with status {answer.status}")
    problem.unpack(answer)
    return np.asarray(x.value), np.asarray(constraint.dual_value)


def _solve_dual(
    objective: Array, rows: Array, limits: Array, box: float, price: float, solver: str
) -> tuple[Array, Array]:
    smoothed, identity = price < np.inf, np.eye(len(objective))
    unit = price if smoothed else 1.0  # of the duals, since the method likes them of order one
    duals, weights = solve_standard_form(
        -np.append(limits, np.full(2 * len(objective), -box)),
        np.vstack([rows, identity, -identity]),
        objective / unit,
        np.ones(len(rows) * smoothed),
        _SMOOTHED_TOLERANCE if smoothed else _TOLERANCE,
    )
    return -weights, unit * duals[: len(rows)]
