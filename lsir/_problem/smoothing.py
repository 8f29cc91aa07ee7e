"""The hinge (x)+ convolved with a kernel, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._types import Array

# Bandwidths from the knot beyond which each smoothed hinge equals the exact one.
REACH = {"uniform": 1.0, "epanechnikov": 1.0, "logistic": 37.0, "gaussian": 9.0}
KERNELS = tuple(REACH)


def bandwidth_rate(n: float, max_knots: int, nu: float) -> float:
    """Return the paper's (log M_n / n)^nu, with M_n at least 2 so that it is positive."""
    return float((np.log(max(max_knots, 2)) / n) ** nu)


def hinge(x: Array, kernel: str, width: float | Array, power: int = 1) -> tuple[Array, Array]:
    """Return q(x) = E (x + width * Q)+ and q'(x), for Q drawn from the kernel."""
    value, slope = np.array(x, dtype=float), np.empty(np.shape(x))
    hinge_in_place(value, slope, kernel, width, power)
    return value, slope


def hinge_in_place(x: Array, slope: Array, kernel: str, width: float | Array, power: int) -> None:
    """Overwrite `x` with q(x) and `slope` with q'(x). Width 0 is the exact hinge.

    A higher power of the hinge has no kink, and is not smoothed. The power 0 is the step q'.
    """
    if power == 0:
        slope[...] = density(x, kernel, width)
        hinge_in_place(x.copy(), x, kernel, width, 1)
    elif power > 1:
        np.power(np.maximum(x, 0, out=x), power - 1, out=slope)
        x *= slope
        slope *= power
    elif isinstance(width, float) and width == 0:
        np.greater(x, 0, out=slope)
        x *= slope
    elif kernel == "uniform":
        x += width
        np.multiply(x, 0.5 / width, out=slope).clip(0, 1, out=slope)
        x -= width * slope
        x *= slope
    elif kernel == "epanechnikov":
        u = np.clip(x / width, -1, 1)
        slope[...] = 0.5 + u * (0.75 - 0.25 * u * u)
        x[...] = x * slope + (3 / 16) * width * (1 - u * u) ** 2
    elif kernel == "logistic":
        slope[...] = special.expit(x / width)
        x[...] = width * np.logaddexp(0, x / width)
    else:
        slope[...] = special.ndtr(x / width)
        x[...] = x * slope + width * width * density(x, kernel, width)


def density(x: Array, kernel: str, width: float | Array) -> Array:
    """Return q''(x) = K(x / width) / width."""
    if isinstance(width, float) and width == 0:
        return np.zeros_like(x)
    u = np.abs(x) / width
    if kernel == "uniform":
        return (u <= 1) * (0.5 / width)
    if kernel == "epanechnikov":
        return np.maximum(1 - u * u, 0) * (0.75 / width)
    u = np.minimum(u, REACH[kernel])
    if kernel == "logistic":
        return 0.25 / (width * np.cosh(u / 2) ** 2)
    return np.exp(-u * u / 2) / (np.sqrt(2 * np.pi) * width)


def bend(x: Array, kernel: str, width: float | Array, power: int) -> Array:
    """Return the second derivative of any power of the hinge."""
    if power == 0:  # a step has the uniform kernel, which is flat
        return np.zeros_like(x)
    if power == 1:
        return density(x, kernel, width)
    return power * (power - 1) * (x > 0) * x ** (power - 2)


@dataclass(frozen=True)
class Smoothing:
    """A kernel and a bandwidth, common to all knots or one for each.

    With `unit`, the bandwidth is in the units of the first index variable: along
    a direction b it is width * |unit'b|. With `each`, several curves have their own.
    A `settled` bandwidth, like the user's, is never narrowed.
    """

    width: float | Array
    kernel: str = "uniform"
    unit: Array | None = None
    each: tuple["Smoothing", ...] = ()
    settled: bool = False

    @classmethod
    def joined(cls, each: Sequence["Smoothing"]) -> "Smoothing":
        return each[0] if len(each) == 1 else cls(np.nan, each=tuple(each))

    def of(self, curve: int) -> "Smoothing":
        return self.each[curve] if self.each else self

    @property
    def may_narrow(self) -> bool:
        return self.unit is None and not self.settled

    @property
    def default_width(self) -> float:
        """The widest bandwidth that may be narrowed, or 0."""
        widths = [float(part.width) for part in self.each or [self] if part.may_narrow]
        return max(widths, default=0.0)

    def capped(self, cap: float) -> "Smoothing":
        """Return the smoothing with no bandwidth above `cap`, of those that may be narrowed."""
        if self.each:
            return Smoothing.joined([part.capped(cap) for part in self.each])
        return replace(self, width=min(float(self.width), cap)) if self.may_narrow else self

    def along(self, directions: Array) -> float | Array:
        """Return the bandwidth, shaped to broadcast over (knots, fits, rows)."""
        if self.unit is not None:
            return (self.width * np.abs(directions @ self.unit))[:, None]
        if isinstance(self.width, np.ndarray):
            return self.width[:, None, None]
        return float(self.width)

    def gauge(self, directions: Array) -> Array:
        """Return the unit vector along which b may not move, if the bandwidth is to stay fixed."""
        return directions if self.unit is None else self.unit / np.linalg.norm(self.unit)


EXACT = Smoothing(0.0)
