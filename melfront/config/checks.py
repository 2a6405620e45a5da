"""Validation of options. A check takes a name and a value, and returns the value in its plain Python form."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from melfront.config.hints import foreign_hint, foreign_value_hint, nearest


class Tensorlike(Protocol):
    """A tensor, named so that the checks need no torch."""

    def tolist(self) -> Any: ...


Check = Callable[[str, Any], Any]
Numbers = Sequence[float] | np.ndarray | Tensorlike


def reject_unknown(given: Iterable[str], known: Iterable[str], owner: str) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            raise TypeError(f"{owner} has no option {name!r}. {foreign_hint(name, names) or nearest(name, names)}")


def whole(low: int, high: int) -> Check:
    def check(name: str, value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name}={value!r} must be a whole number, not {type(value).__name__}")
        if not low <= value <= high or value != int(value):  # type: ignore[operator,call-overload]
            raise ValueError(f"{name}={value!r} must be a whole number from {low} to {high}")
        return int(value)  # type: ignore[call-overload]

    return check


def real(low: float = -math.inf, high: float = math.inf) -> Check:
    def check(name: str, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name}={value!r} must be a number, not {type(value).__name__}")
        if not (math.isfinite(value) and low <= float(value) <= high):
            raise ValueError(f"{name}={value!r} must be a finite number from {low:g} to {high:g}")
        return float(value)

    return check


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} must be True or False")
    return bool(value)


def one_of(*choices: str | None) -> Check:
    def check(name: str, value: Any) -> str | None:
        if not (value is None or isinstance(value, str)):
            raise TypeError(f"{name}={value!r} must be one of: {', '.join(map(str, choices))}")
        if value not in choices:
            raise ValueError(
                f"{name}={value!r} is not known. {foreign_value_hint(name, value, choices) or nearest(value, choices)}"
            )
        return value

    return check


def _finite_array(name: str, value: Any, dimensions: int, shape: str) -> np.ndarray:
    if callable(value):
        raise TypeError(f"{name} must be a {shape} of numbers, not a function: call it, and pass its result")
    try:
        array = np.asarray(value.tolist() if hasattr(value, "tolist") else value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a {shape} of numbers, not {type(value).__name__}") from None
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a {shape} of finite numbers; it has shape {array.shape}")
    return array


def sequence(name: str, value: Any) -> tuple[float, ...]:
    return tuple(_finite_array(name, value, 1, "flat sequence").tolist())


def matrix(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, _finite_array(name, value, 2, "matrix").tolist()))


def require_same(ours: Tensorlike, theirs: Tensorlike, name: str) -> None:
    """Refuse to convert another library's window or matrix if a user has edited it."""
    built, given = np.array(ours.tolist()), np.array(theirs.tolist())
    if built.shape != given.shape or not np.allclose(built, given, rtol=0, atol=2e-3 * np.abs(given).max()):
        raise ValueError(f"cannot honour {name}: it differs from what the other arguments give")


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


SAMPLE_RATE = whole(1, 1_536_000)
SAMPLES = whole(1, 65_536)
BANDS = whole(1, 1024)
