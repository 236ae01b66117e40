"""One LP handed to a solver, with a check of the answer and a fall-back to other solvers.

Solvers' tolerances are relative to the largest numbers that they see, so one huge penalty can
drown every ordinary reward. The answer is therefore checked against the rewards of the rows that
decide it. If it falls short, the LP is centred on it, magnified and solved again (Gleixner, Steffy
and Wolter's iterative refinement).
"""

from typing import Any, NamedTuple

import numpy as np

from falp.agents.lp.interior_point import solve_standard_form
from falp.envs.core import Array
from falp.utils import checks, deadline, notices
from falp.utils.numerics import SolverError, rms

NORMAL_EQUATIONS = "NORMAL_EQUATIONS"
# Solvers are tried in this order. Clarabel is the most robust, but 20 times slower on dense rows.
_DEFAULTS = ("PIQP", NORMAL_EQUATIONS, "CLARABEL")
_OPTIONS: dict[str, dict[str, Any]] = {
    "SCS": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 50_000},
}
# A running solver cannot be stopped from outside, so each gets the time left as this option.
_TIME_LIMITS = {
    "CLARABEL": "time_limit",
    "HIGHS": "time_limit",
    "OSQP": "time_limit",
    "SCS": "time_limit_secs",
}
# An answer is refused if its relative violation or its relative duality gap exceeds these.
_MAX_VIOLATION = 1e-4
_MAX_GAP = 1e-3
# The interior-point method stops at these relative errors, on a hard LP and on a smoothed one.
_TOLERANCE = 1e-9
_SMOOTHED_TOLERANCE = 1e-4
# The screening of a smoothed LP leaves this many rows for each weight to the solver.
_UNDECIDED = 2
# The orthonormalised weights may reach this many times the largest limit.
_BOX = 100.0
# The limits that a solver is shown are clipped to this many typical ones.
_RANGE = 1e4
# Iterative refinement makes at most this many passes, and ends at this relative rounding error.
_PASSES = 10
_ROUNDING = 1e-14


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
    for name in dict.fromkeys([solver or _DEFAULTS[0], *_DEFAULTS]):
        deadline.check()
        form = _solve_dual if name == NORMAL_EQUATIONS else _solve_primal
        if price < np.inf and name != NORMAL_EQUATIONS:
            form = _solve_screened if name == _DEFAULTS[0] != solver else _solve_whole_smoothed
        try:
            x, duals = form(objective, rows, limits, box, price, name)
        except SolverError as error:
            failures.append(f"{name}: {error}")
            continue
        label = f"{NORMAL_EQUATIONS}+{name}" if form is _solve_screened else name
        solution = LPSolution(x, np.clip(duals, 0.0, price), label)
        if flaw := _flaw(objective, rows, limits, box, price, solution):
            failures.append(f"{name}: {flaw}")
            continue
        if failures and solver is not None:
            notices.warn(f"Fell back to {name}. {'; '.join(failures)}", stacklevel=2)
        return solution
    deadline.check()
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
    constraint = np.asfortranarray(rows) @ x >= limits
    _solve_by_cvxpy(cp.Problem(cp.Minimize(objective @ x), [constraint]), solver)
    return np.asarray(x.value), np.asarray(constraint.dual_value)


def _solve_whole_smoothed(
    objective: Array, rows: Array, limits: Array, box: float, price: float, solver: str
) -> tuple[Array, Array]:
    """The solver gets the dual LP, which has only one equation for each weight."""
    import cvxpy as cp

    shares = cp.Variable(len(rows), bounds=[0, 1])
    at_box = cp.Variable((2, len(objective)), nonneg=True)
    balance = rows.T @ shares + at_box[0] - at_box[1] == objective / price
    gain = limits @ shares - box * cp.sum(at_box)
    _solve_by_cvxpy(cp.Problem(cp.Maximize(gain), [balance]), solver, sparse=True)
    return np.asarray(balance.dual_value), price * np.asarray(shares.value)


def _solve_screened(
    objective: Array, rows: Array, limits: Array, box: float, price: float, solver: str
) -> tuple[Array, Array]:
    """A smoothed LP is so tall that CVXPY's solvers are slow, but few of its rows are in doubt.

    The interior-point method shows which rows are surely met or surely violated, and those keep
    their duals. The solver gets the dual LP of the others (after Portnoy and Koenker).
    """
    import cvxpy as cp

    x, duals = _solve_dual(objective, rows, limits, box, price, NORMAL_EQUATIONS)
    doubts = np.minimum(duals, price - duals) * np.sqrt(np.einsum("ij,ij->i", rows, rows))
    doubtful = np.argsort(-doubts)[: _UNDECIDED * len(x)]
    columns = rows[doubtful].T
    shortfalls = limits[doubtful] - rows[doubtful] @ x
    unit = rms(shortfalls) or 1.0
    shares = cp.Variable(len(doubtful), bounds=[0, 1])
    balance = columns @ shares == columns @ duals[doubtful] / price
    _solve_by_cvxpy(cp.Problem(cp.Maximize(shortfalls / unit @ shares), [balance]), solver)
    duals[doubtful] = price * np.asarray(shares.value)
    return x + unit * np.asarray(balance.dual_value), duals


def _solve_by_cvxpy(problem: Any, solver: str, sparse: bool = False) -> None:
    options = dict(_OPTIONS.get(solver, {}))
    if solver == "PIQP":  # Its dense form holds a square matrix as wide as the variables are many.
        options["backend"] = "sparse" if sparse else "dense"
    if solver in _TIME_LIMITS and (seconds := deadline.seconds_left()) < np.inf:
        options[_TIME_LIMITS[solver]] = max(seconds, 1e-3)  # To some solvers, zero means no limit.
    try:
        # `problem.solve` would warn of an inaccurate answer, which `_flaw` judges instead.
        data, chain, inverse = problem.get_problem_data(
            solver, canon_backend="SCIPY", solver_opts=options
        )
        raw = chain.solve_via_data(problem, data, solver_opts=options)
        if _was_interrupted(raw, solver):
            raise KeyboardInterrupt
        answer = chain.invert(raw, inverse)
    except Exception as error:  # Each solver's binding raises its own kinds of error.
        raise SolverError(str(error)) from error
    if answer.status not in ("optimal", "optimal_inaccurate"):
        raise SolverError(f"it ended with status {answer.status}")
    problem.unpack(answer)


def _was_interrupted(raw: Any, solver: str) -> bool:
    """SCS and OSQP catch Ctrl-C themselves, and report it only in their answer's status."""
    if solver == "SCS":
        return "interrupted" in raw["info"]["status"]
    return solver == "OSQP" and "interrupted" in raw.info.status


def _solve_dual(
    objective: Array, rows: Array, limits: Array, box: float, price: float, solver: str
) -> tuple[Array, Array]:
    smoothed = price < np.inf
    identity = np.eye(len(objective))
    # The duals are measured in this unit, since the method works best if they are of order one.
    unit = price if smoothed else 1.0
    duals, weights = solve_standard_form(
        -np.append(limits, np.full(2 * len(objective), -box)),
        np.vstack([rows, identity, -identity]),
        objective / unit,
        np.ones(len(rows) * smoothed),
        _SMOOTHED_TOLERANCE if smoothed else _TOLERANCE,
    )
    return -weights, unit * duals[: len(rows)]


class Refined(NamedTuple):
    """A solution, with its `error` and the error that is `wanted`, both in units of reward."""

    x: Array
    duals: Array
    solver: str
    error: float
    wanted: float
    at_box: bool


class Scale(NamedTuple):
    """The size of a typical limit, and a limit on orthonormalised weights in that unit.

    The box binds only if the LP is otherwise unbounded.
    """

    unit: float
    box: float

    @classmethod
    def of(cls, limits: Array) -> "Scale":
        sizes = np.abs(limits[limits != 0])
        if not len(sizes):
            return cls(1.0, _BOX)
        # A hugely negative limit is a penalty. Its row seldom binds, so it must not set the scale.
        limits = np.maximum(limits, -_RANGE * np.quantile(sizes, 0.1))
        largest = float(np.abs(limits).max())
        unit = largest * rms(limits / largest)
        return cls(unit, _BOX * largest / unit)


def solve_refined(
    objective: Array,
    rows: Array,
    limits: Array,
    scale: Scale,
    solver: str | None = None,
    rewards: Array | None = None,
    exact: bool = False,
) -> Refined:
    """`solve_lp` in the problem's units. `rewards` are the limits before any shift of origin.

    An `exact` LP must resolve its smallest deciding reward, and any other their weighted mean.
    """
    sizes = np.abs(limits if rewards is None else rewards)
    unit, box = scale
    x = np.zeros(len(objective))
    at_box = False
    for attempt in range(_PASSES):
        shown = np.clip((limits - rows @ x) / unit, -_RANGE, _RANGE)
        solution = solve_lp(objective, rows, shown, box, solver)
        x = x + unit * solution.x
        at_box |= attempt == 0 and bool(np.abs(solution.x).max() > 0.99 * box)
        # An interior-point solver gives slack rows tiny duals in place of zero. Times a huge true
        # slack, those would look like a large error, so rows that were clipped get exact duals.
        loose = np.abs(rows @ solution.x - shown) > _RANGE / 2
        duals = np.where(loose & (shown == -_RANGE), 0.0, solution.duals)
        slacks = rows @ x - limits
        violation, gap = optimality_errors(slacks, duals, np.inf)
        error = max(violation, gap / (duals.sum() or 1.0))
        wanted = _wanted(sizes, duals, exact) or 1e-6 * unit
        if error <= max(wanted, _ROUNDING * np.abs(x).max()):
            break
        unit, box = 100 * error, _RANGE
    return Refined(x, duals, solution.solver, error, wanted, at_box)


def _wanted(sizes: Array, duals: Array, exact: bool) -> float:
    if not exact:
        return 1e-4 * float(duals @ sizes) / (duals.sum() or 1.0)
    deciding = sizes[(duals > 1e-6 * duals.max()) & (sizes > 0)]
    return 1e-7 * float(deciding.min()) if len(deciding) else 0.0
