"""What a user states about one period, and the checks that name a mistake in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.envs.convex.expressions import least_faulty_part
from falp.utils.checks import Array

_SIGN_HINT = (
    "CVXPY must be able to see this from its rules (https://www.cvxpy.org/tutorial/dcp). Neither a "
    "decision nor the stock may multiply another, and noise that multiplies a curved term needs a "
    "known sign, as in cp.pos(noise[0])."
)
_SLACK_HINT = (
    "In place of a floor or a ceiling, add a decision that makes up the difference, such as lost "
    "sales or spill, and give it its cost. Neither a decision nor the stock may multiply another."
)


@dataclass(frozen=True, eq=False)
class Period:
    """One period of a `ConvexModel`, in CVXPY.

    Attributes:
        decisions: Every CVXPY variable of the period, by name. One may be `integer` or `boolean`.
        following: The next stock. It is affine, and is held within the model's `stock_space`.
        reward: A concave expression, or a number. For a cost, give minus the cost.
        constraints: Convex CVXPY constraints, which may be equalities.

    Examples:
        >>> import cvxpy as cp
        >>> stock, sold = cp.Constant([5.0]), cp.Variable(nonneg=True)
        >>> period = falp.Period({"sold": sold}, stock - sold, 3 * sold, [sold <= 2])
        >>> period.reward.is_concave()
        True
    """

    decisions: Mapping[str, Any]
    following: Any
    reward: Any
    constraints: Sequence[Any] = ()


def checked_period(period: Any, stock: Any, where: str) -> Period:
    """The period with its numbers turned into expressions, unless it has a mistake."""
    import cvxpy as cp

    if not isinstance(period, Period):
        raise ValueError(f"{where} must return a falp.Period; got {period!r:.80}")
    _check_decisions(period.decisions, stock, where)
    following = period.following
    if isinstance(following, list | tuple):
        following = cp.hstack([_expression(each, "following", where) for each in following])
    following = _expression(following, "following", where)
    reward = _expression(period.reward, "reward", where)
    if following.size != stock.size:
        raise ValueError(
            f"{where}: following has {following.size} entries, but stock_space has {stock.size}. "
            "Give the next value of each, as a list or with cp.hstack."
        )
    if reward.size != 1:
        raise ValueError(f"{where}: reward has shape {reward.shape}; add it up with cp.sum")
    rules = period.constraints
    if not isinstance(rules, list | tuple) or not all(isinstance(r, cp.Constraint) for r in rules):
        raise ValueError(f"{where}: constraints must be a flat list of CVXPY constraints")
    if following.shape != stock.shape:
        following = cp.reshape(following, stock.shape, order="C")
    period = Period(dict(period.decisions), following, reward, list(rules))
    _check_leaves(period, stock, where)
    return period


def _expression(value: Any, name: str, where: str) -> Any:
    import cvxpy as cp

    if isinstance(value, cp.Expression):
        return value
    if value is None or np.asarray(value).dtype.kind not in "biuf":
        raise ValueError(
            f"{where}: {name} must be a CVXPY expression or numbers; got {value!r:.80}"
        )
    return cp.Constant(np.asarray(value, dtype=float))


def _check_decisions(decisions: Any, stock: Any, where: str) -> None:
    import cvxpy as cp

    if not (isinstance(decisions, Mapping) and decisions):
        raise ValueError(f"{where}: decisions must be a dict from names to CVXPY variables")
    seen = {id(stock)}
    for name, variable in decisions.items():
        if not isinstance(variable, cp.Variable) or id(variable) in seen:
            raise ValueError(
                f"{where}: the decision {name!r} must be a cp.Variable of its own. To name an "
                "expression, make a variable and constrain it to be equal."
            )
        seen.add(id(variable))


def _check_leaves(period: Period, stock: Any, where: str) -> None:
    known = {id(each) for each in (stock, *period.decisions.values())}
    for part in (period.reward, period.following, *period.constraints):
        for variable in part.variables():
            if id(variable) not in known:
                raise ValueError(
                    f"{where}: the variable {variable.name()} of shape {variable.shape} is missing "
                    f"from decisions. Add it there. It appears in {_shown(part, period)}"
                )
        for leaf in (*part.constants(), *part.parameters()):
            if leaf.value is None or np.isnan(getattr(leaf.value, "sum", float)() * 0.0):
                raise ValueError(
                    f"{where}: a number is missing or not finite in {_shown(part, period)}. "
                    "Correct it, or leave out a limit that is infinite."
                )


def require_convexity(period: Period, where: str) -> None:
    wanted = (period.reward, "reward", "concave"), (period.following, "following", "affine")
    for expression, name, curvature in wanted:
        if not getattr(expression, f"is_{curvature}")():
            part = least_faulty_part(expression, f"is_{curvature}")
            hint = _SIGN_HINT if name == "reward" else _SLACK_HINT
            raise ValueError(
                f"{where}: {name} is not {curvature}, because of {_shown(part, period)}. "
                f"{hint} For a problem that is not convex, write a falp.Model."
            )
    for rule in period.constraints:
        if not rule.is_dcp():
            raise ValueError(
                f"{where}: the constraint {_shown(rule, period)} is not convex. {_SIGN_HINT}"
            )


def _shown(part: Any, period: Period) -> str:
    """The expression as text, with the user's names in place of CVXPY's numbered ones."""
    text = " ".join(str(part).split())
    variables = sorted(period.decisions.items(), key=lambda item: -len(item[1].name()))
    for name, variable in variables:
        if variable.name() == f"var{variable.id}":
            text = text.replace(variable.name(), str(name))
    return f"{text:.300}"


def whole_entries(variable: Any, kinds: tuple[str, ...] = ("integer", "boolean")) -> Array:
    """Which entries of a variable are of these kinds, in its own shape."""
    flags = np.zeros(variable.shape, dtype=bool)
    for kind in kinds:
        if variable.attributes[kind] is True:
            flags[...] = True
        elif variable.attributes[kind] is not False:
            flags[getattr(variable, f"{kind}_idx")] = True
    return flags


def boolean_limits(variable: Any) -> list[Any]:
    """The constraints that hold a variable's boolean entries between zero and one."""
    import cvxpy as cp

    if not (flags := whole_entries(variable, ("boolean",))).any():
        return []
    entries = cp.multiply(1.0 * flags, variable)
    return [entries >= 0, entries <= 1]
