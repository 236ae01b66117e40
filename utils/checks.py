"""Argument checks whose errors name the argument and the remedy."""

import difflib
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> float:
    """A finite float between `low` and `high`, which `strict` excludes."""
    value = _scalar(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and (low < result < high if strict else low <= result <= high):
            return result
    words = ("above", "below") if strict else ("at least", "at most")
    limits = [f"{w} {x:g}" for w, x in zip(words, (low, high), strict=True) if math.isfinite(x)]
    wanted = ", " + " and ".join(limits) if limits else ""
    raise ValueError(f"{name} must be a finite number{wanted}; got {value!r}")


def whole(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """An int from `low` to `high`. A float with no fraction, such as 2e5, counts."""
    value = _scalar(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        exact: Any = value
        if math.isfinite(exact) and exact == int(exact) and low <= exact <= (high or math.inf):
            return int(exact)
    wanted = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise ValueError(f"{name} must be a whole number {wanted}; got {value!r}")


def optional_whole(name: str, value: Any, low: int = 1, high: int | None = None) -> int | None:
    return None if value is None else whole(name, value, low, high)


def flag(name: str, value: Any) -> bool:
    if isinstance(value, bool | np.bool_ | numbers.Integral) and value in (0, 1):
        return bool(value)
    raise ValueError(f"{name} must be True or False; got {value!r}")


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """One of `options`; the error suggests the nearest."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return str(value)
    lowered = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(value).lower(), lowered, n=1, cutoff=0.5)
    hint = f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {some_of(options, 24)}")


def some_of(names: Iterable[str], most: int = 8) -> str:
    """A list for a message, which stays short however many names there are."""
    names = [f"{name:.40}" for name in names]
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def floats(name: str, value: Any) -> Array:
    """A new float64 array, which may still hold NaN, as it does for masked entries."""
    try:
        raw = np.asarray(value)
        if value is not None and raw.dtype.kind in "biufO":
            array = raw.astype(np.float64)
            if isinstance(value, np.ma.MaskedArray):
                array[np.ma.getmaskarray(value)] = np.nan
            return array
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a number or a regular array of numbers; got {value!r:.80}")


def finite_array(name: str, value: Any, low: float = -math.inf) -> Array:
    """A new float64 array with no entry below `low`; the error gives the first bad position."""
    array = floats(name, value)
    bad = ~(np.isfinite(array) & (array >= low))
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        where = f" at position {', '.join(map(str, index))}" if index else ""
        wanted = "finite" if low == -math.inf else f"finite and at least {low:g}"
        raise ValueError(f"{name} must be {wanted}, but is {array[index]:g}{where}; correct it")
    return array


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The parameters of a user's function, whose annotations may name types it never imported."""
    # From Python 3.14, annotations are evaluated when they are first read.
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING).parameters
    return inspect.signature(function).parameters
