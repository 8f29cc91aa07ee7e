"""Between the user's units and the standardised problem that the search solves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from .._types import Array
from .axes import Axes, solve_rows
from .layout import Layout


@dataclass(frozen=True)
class Scaling:
    """The affine maps that standardise the data: `axes` for each curve, and the rest.

    The standardised linear variables are `mix.T @ (z - linear_mean)`. If `constant @ z`
    is 1 in every row, the model has an intercept, and the first of them is 1. If not,
    `constant` is None and the linear variables are centred only if the rows are coupled.
    """

    axes: tuple[Axes, ...]
    linear_mean: Array
    mix: Array
    constant: Array | None
    centre: float
    scale: float

    def shifted(self, origin: Array, places: Sequence[slice]) -> "Scaling":
        """Return the scaling for variables measured from `origin`, given each curve's places."""
        parts = zip(self.axes, places, strict=True)
        moved = (replace(axes, mean=axes.mean - origin[span]) for axes, span in parts)
        return replace(self, axes=tuple(moved))

    def to_user(self, theta: Array, lay: Layout) -> tuple[Array, Array]:
        """Return theta in the user's units, and the Jacobian of that map."""
        user, jac = np.empty(lay.size), np.zeros((lay.size, lay.size))
        user[lay.linear], jac[lay.linear, lay.linear] = self.mix @ theta[lay.linear], self.mix
        d_level = np.zeros(lay.size)
        d_level[lay.linear] = -self.linear_mean @ self.mix
        d_level[0] += self.constant is not None
        level = self.centre / self.scale + d_level @ theta
        for axes, (block, inner) in zip(self.axes, lay.parts, strict=True):
            curve, d_curve = axes.to_user(theta[block], inner)
            user[block], jac[block, block] = curve[:-1], d_curve[:-1]
            if axes.dummy is None:
                level, d_level[block] = level + curve[-1], d_curve[-1]
                continue
            # A group's curve leaves its constant to that group's intercept.
            shares, overall = self.mix @ axes.dummy, d_level[lay.linear] @ axes.dummy
            user[lay.linear] += curve[-1] * shares
            jac[lay.linear, block] = np.outer(shares, d_curve[-1])
            level, d_level[block] = level + overall * curve[-1], overall * d_curve[-1]
        if self.constant is not None:
            user[lay.linear] += self.constant * level
            jac[lay.linear] += np.outer(self.constant, d_level)
        units = np.where(lay.is_geometry, 1, self.scale)
        return user * units, jac * units[:, None]

    def to_standard(self, user: Array, lay: Layout) -> Array:
        """Invert `to_user`."""
        theta, level = np.empty(lay.size), -self.centre
        of_groups = np.zeros(len(self.mix))
        for axes, (block, inner) in zip(self.axes, lay.parts, strict=True):
            theta[block], constant = axes.to_standard(user[block], inner)
            if axes.dummy is None:
                level += constant
            else:
                of_groups += constant * axes.dummy
        basis = self.mix.copy()
        if self.constant is not None:
            basis[:, 0] = self.constant
        theta[lay.linear] = gamma = solve_rows(basis, user[lay.linear])
        if self.constant is not None:
            theta[0] += self.linear_mean @ self.mix @ gamma + level
        theta[lay.linear] += of_groups
        return theta / np.where(lay.is_geometry, 1, self.scale)


def spans(widths: Sequence[int]) -> list[slice]:
    """Return where each index's variables lie among the columns, given how many each has."""
    return [slice(*pair) for pair in pairwise([0, *accumulate(widths)])]
