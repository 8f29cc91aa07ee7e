"""Checks on single arguments, and the package's warning class."""

import sys
import warnings
from collections.abc import Collection, Sized
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ModelWarning


class LSIRWarning(ModelWarning):
    """A result needs care. The message says why, and what to do."""


def warn(message: str, category: type[Warning] = LSIRWarning) -> None:
    """Warn at the line that called into the package."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, not {value}.")
    if high is not None and int(value) > high:
        raise ValueError(f"{name}={value:,} is above the limit of {high:,}. Use a smaller {name}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = np.inf) -> float:
    """Return a real number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not low < float(value) < high:
        bounds = "a finite number" + f" above {low:g}" * (low > -np.inf)
        bounds = bounds if high == np.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {bounds}, not {value}.")
    return float(value)


def numbers(name: str, value: Any, most: int) -> tuple[float, ...]:
    """Return a finite number or a sequence of them as a tuple."""
    if np.iterable(value) and isinstance(value, Sized) and len(value) > most:
        raise ValueError(f"{name} has {len(value):,} values; the limit is {most:,}. Pass fewer.")
    values = np.atleast_1d(value)
    if values.ndim > 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a finite number or a sequence of them, not {value!r}.")
    return tuple(values.astype(float).tolist())


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return the option that `value` spells, in any case."""
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"rng must be a non-negative integer, a numpy Generator or None, not {rng!r}."
        ) from error
