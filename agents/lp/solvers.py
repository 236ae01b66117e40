"""One LP handed to CVXPY, with a check of the answer and a fall-back to other solvers."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from falp.envs.core import checks
from falp.envs.core.checks import Array

NORMAL_EQUATIONS = "NORMAL_EQUATIONS"
_OPTIONS: dict[str, dict[str, Any]] = {
    "PIQP": {"backend": "dense"},
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 50_000},
}
_MAX_VIOLATION = 1e-4
_MAX_GAP = 1e-3


class SolverError(RuntimeError):
    """No solver gave an answer that passed the check.

    `fit` raises it only in its first iteration; later it warns and keeps the last complete one.

    Example:
        >>> issubclass(falp.SolverError, RuntimeError)
        True
    """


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
    smoothed = price < np.inf
    defaults = (NORMAL_EQUATIONS, "CLARABEL") if smoothed else ("PIQP", "CLARABEL")
    failures: list[str] = []
    for name in dict.fromkeys([solver or defaults[0], *defaults]):
        form = _solve_dual if smoothed or name == NORMAL_EQUATIONS else _solve_primal
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                x, duals = form(objective, rows, limits, box, price, name)
        except SolverError as error:
            failures.append(f"{name}: {error}")
            continue
        violation = 0.0 if smoothed else (limits - rows @ x).max() / max(np.abs(x).max(), 1.0)
        if not (np.isfinite(x).all() and violation <= _MAX_VIOLATION):
            failures.append(f"{name}: its answer violates a constraint by {violation:.2g}")
            continue
        if failures and solver is not None:
            warnings.warn(f"Fell back to {name}. {'; '.join(failures)}", stacklevel=2)
        return LPSolution(x, np.maximum(duals, 0.0), name)
    raise SolverError(
        f"No solver could solve the LP ({'; '.join(failures)}). Try another solver, fewer "
        "features or more constraints."
    )


def _solve_primal(
    objective: Array, rows: Array, limits: Array, box: float, price: float, solver: str
) -> tuple[Array, Array]:
    import cvxpy as cp

    x = cp.Variable(len(objective), bounds=[-box, box])
    constraint = rows @ x >= limits
    problem = cp.Problem(cp.Minimize(objective @ x), [constraint])
    _run(problem, solver)
    point, duals = np.asarray(x.value), np.asarray(constraint.dual_value)
    if problem.status != "optimal":
        free = np.abs(point) < 0.99 * box
        gap = (
            abs(duals @ (rows @ point - limits))
            + np.abs((objective - duals @ rows) * point)[free].sum()
        )
        if not gap <= _MAX_GAP * (1 + abs(objective @ point)):
            raise SolverError(f"its answer is inaccurate, with a duality gap of {gap:.2g}")
    return point, duals


def _solve_dual(
    objective: Array, rows: Array, limits: Array, box: float, price: float, solver: str
) -> tuple[Array, Array]:
    import cvxpy as cp

    count, identity = len(rows), np.eye(len(objective))
    # Duals of order one suit interior-point methods; unscaled they are of order 1 / count.
    scale = max(1 / price, 1.0)
    upper = np.append(np.full(count, price * scale), np.full(2 * len(objective), np.inf))
    duals = cp.Variable(len(upper), bounds=[np.zeros(len(upper)), upper])
    gains = np.append(limits, np.full(2 * len(objective), -box))
    equations = np.vstack([rows, identity, -identity]).T @ duals == objective * scale
    _run(cp.Problem(cp.Minimize(-gains @ duals), [equations]), solver)
    return np.asarray(equations.dual_value), np.asarray(duals.value)[:count] / scale


def _run(problem: Any, solver: str) -> None:
    from falp.agents.lp.interior_point import NormalEquations

    chosen = NormalEquations() if solver == NORMAL_EQUATIONS else solver
    try:
        problem.solve(solver=chosen, **_OPTIONS.get(solver, {}))
    except Exception as error:  # each solver's binding has its own kinds
        raise SolverError(str(error)) from error
    if problem.status not in ("optimal", "optimal_inaccurate"):
        raise SolverError(f"it ended with status {problem.status}")
