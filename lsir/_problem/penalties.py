"""The SCAD and MCP penalties p(u) on the size u >= 0 of a slope change."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._types import Array

# The penalty acts on u = HINGE_SD * |alpha|. What a line cannot fit of a central
# hinge on a unit-variance index has about this standard deviation, so u is the
# coefficient of a standardised column: the scale t = 3.7 and t = 3 were made for.
HINGE_SD = 0.25


@dataclass(frozen=True)
class Penalty(ABC):
    """A folded concave penalty that is flat beyond concavity * lam."""

    lam: float
    concavity: float

    default_concavity: ClassVar[float]
    concavity_bound: ClassVar[float]

    @abstractmethod
    def value(self, u: Array) -> Array:
        """Return p(u)."""

    @abstractmethod
    def slope(self, u: Array) -> Array:
        """Return p'(u)."""

    @abstractmethod
    def curvature(self, u: Array) -> Array:
        """Return p''(u)."""

    @abstractmethod
    def threshold(self, x: float) -> float:
        """Return the z that minimises (x - z)^2 / 2 + p(|z|)."""


def _soft(x: float, cut: float) -> float:
    return x - cut if x > cut else x + cut if x < -cut else 0.0


class SCAD(Penalty):
    """p'(u) = min(lam, (t lam - u)+ / (t - 1))."""

    default_concavity = 3.7
    concavity_bound = 2.0

    def value(self, u: Array) -> Array:
        u = np.minimum(u, self.concavity * self.lam)
        return self.lam * u - np.maximum(u - self.lam, 0) ** 2 / (2 * self.concavity - 2)

    def slope(self, u: Array) -> Array:
        return np.clip((self.concavity * self.lam - u) / (self.concavity - 1), 0, self.lam)

    def curvature(self, u: Array) -> Array:
        return ((u > self.lam) & (u < self.concavity * self.lam)) / (1 - self.concavity)

    def threshold(self, x: float) -> float:
        lam, t = self.lam, self.concavity
        if abs(x) <= 2 * lam:
            return _soft(x, lam)
        if abs(x) <= t * lam:
            return _soft(x, t * lam / (t - 1)) / (1 - 1 / (t - 1))
        return x


class MCP(Penalty):
    """p'(u) = (lam - u / t)+."""

    default_concavity = 3.0
    concavity_bound = 1.0

    def value(self, u: Array) -> Array:
        u = np.minimum(u, self.concavity * self.lam)
        return self.lam * u - u * u / (2 * self.concavity)

    def slope(self, u: Array) -> Array:
        return np.maximum(self.lam - u / self.concavity, 0)

    def curvature(self, u: Array) -> Array:
        return (u < self.concavity * self.lam) / -self.concavity

    def threshold(self, x: float) -> float:
        if abs(x) <= self.concavity * self.lam:
            return _soft(x, self.lam) / (1 - 1 / self.concavity)
        return x


PENALTIES: dict[str, type[SCAD] | type[MCP]] = {"scad": SCAD, "mcp": MCP}
