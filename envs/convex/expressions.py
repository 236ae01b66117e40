"""CVXPY expressions as trees: their values on a batch of rows, a digest, and their faulty part."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from falp.utils.checks import Array

# An argument that rounding has put this far outside an atom's domain, as in sqrt(-1e-12), is taken
# to be just inside it.
_ROUNDING = 1e-8


class Batch:
    """The values of expressions at many points. CVXPY itself evaluates one point at a time.

    Each value has a first axis for the points. That axis has length one if the value is constant.
    """

    def __init__(self, leaves: Iterable[tuple[Any, Array]]) -> None:
        self._known = {id(leaf): rows.reshape(len(rows), *leaf.shape) for leaf, rows in leaves}

    def __call__(self, expression: Any) -> Array:
        """The expression must outlive this object, since values are remembered by identity."""
        if id(expression) not in self._known:
            if expression.args:
                with np.errstate(all="ignore"):
                    value = _applied(expression, [self(each) for each in expression.args])
            else:
                value = _dense(expression.value)[None]
            self._known[id(expression)] = value.reshape(len(value), *expression.shape)
        return self._known[id(expression)]

    def flat(self, expression: Any) -> Array:
        return self(expression).reshape(-1, expression.size)

    def size_of_terms(self, expression: Any) -> Array:
        """The sum of the absolute terms, against which a rounding error in the sum is judged."""
        from cvxpy.atoms.affine.add_expr import AddExpression
        from cvxpy.atoms.affine.unary_operators import NegExpression

        if not isinstance(expression, AddExpression | NegExpression):
            return np.abs(self(expression))
        terms = _aligned(expression, [self.size_of_terms(each) for each in expression.args])
        return sum(terms[1:], start=terms[0])


def _applied(atom: Any, arguments: list[Array]) -> Array:
    """The most common atoms take the whole batch at once, and any other takes it row by row."""
    from cvxpy.atoms import affine
    from cvxpy.atoms.elementwise.elementwise import Elementwise

    operators = affine.binary_operators
    arithmetic = (
        affine.add_expr.AddExpression,
        affine.unary_operators.NegExpression,
        operators.multiply,
        operators.DivExpression,
    )
    first, count = arguments[0], max(map(len, arguments))
    if isinstance(atom, arithmetic):
        return np.asarray(atom.numeric(_aligned(atom, arguments)))
    if isinstance(atom, Elementwise):
        return _entry_by_entry(atom, np.broadcast_arrays(*_aligned(atom, arguments)))
    if isinstance(atom, affine.promote.Promote):
        return np.repeat(first.reshape(count, 1), atom.size, axis=1)
    if type(atom) is affine.index.index and all(part.step > 0 for part in atom.key):
        return first[:, *atom.key]
    if type(atom) is affine.sum.Sum and atom.axis is None:
        return first.reshape(count, -1).sum(axis=1)
    if type(atom) is operators.MulExpression and all(each.ndim in (2, 3) for each in arguments):
        left, right = arguments
        return (left if left.ndim == 3 else left[:, None]) @ np.atleast_3d(right)
    rows = zip(
        *(np.broadcast_to(each, (count, *each.shape[1:])) for each in arguments), strict=True
    )
    return np.array([_dense(atom.numeric([np.array(each) for each in row])) for row in rows])


def _entry_by_entry(atom: Any, arguments: Iterable[Array]) -> Array:
    rows = [each.reshape(len(each), -1).astype(float) for each in arguments]
    value = np.asarray(atom.numeric(rows), dtype=float)
    if np.isfinite(value).all():
        return value
    inside = [np.where((each <= 0) & (each > -_ROUNDING), _ROUNDING**2, each) for each in rows]
    return np.where(np.isfinite(value), value, atom.numeric(inside))


def _aligned(atom: Any, arguments: list[Array]) -> list[Array]:
    """The arguments with as many axes as the result, so that they broadcast behind the first."""
    return [
        each.reshape(len(each), *[1] * (atom.ndim + 1 - each.ndim), *each.shape[1:])
        for each in arguments
    ]


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


def digest(roots: Iterable[Any], inputs: list[Any]) -> bytes:
    """Trees have equal digests if they do the same to their `inputs`, which are leaves."""
    from cvxpy.constraints.constraint import Constraint

    numbers, hasher = {id(leaf): number for number, leaf in enumerate(inputs)}, hashlib.sha256()

    def add(item: Any) -> None:
        if isinstance(item, list | tuple):
            hasher.update(f"[{len(item)}".encode())
            for each in item:
                add(each)
        elif isinstance(item, np.ndarray) or sparse.issparse(item):
            hasher.update(f"{item.shape}".encode() + _dense(item).tobytes())
        elif id(item) in numbers:
            hasher.update(f"input {numbers[id(item)]}".encode())
        elif not hasattr(item, "args"):
            hasher.update(f"{item!r};".encode())
        elif not item.args:
            add(_dense(item.value))
        else:
            # The last of a constraint's data is its serial number, which means nothing here.
            data = list(item.get_data() or ())[: -1 if isinstance(item, Constraint) else None]
            add([type(item).__name__, data, item.args])

    add([[leaf.shape, list(leaf.attributes.items())] for leaf in inputs])
    add(list(roots))
    return hasher.digest()


def least_faulty_part(expression: Any, is_sound: str) -> Any:
    """The smallest part to blame, given that the expression's method `is_sound` returns False."""
    from cvxpy.atoms.affine.add_expr import AddExpression

    for argument in expression.args:
        if not argument.is_dcp():
            return least_faulty_part(argument, "is_dcp")
    if isinstance(expression, AddExpression):
        for term in expression.args:
            if not getattr(term, is_sound)():
                return least_faulty_part(term, is_sound)
    return expression
