"""One index's variables and curve, in the user's units and whitened.

Both use the layout of `spline` without linear terms. In the user's units the direction
is beta, whose first entry is 1.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .spline import Layout, derivative


def solve_rows(matrix: Array, right: Array) -> Array:
    """Solve a system whose rows are in unrelated units."""
    size = np.abs(matrix).max(axis=1, initial=0)
    return np.linalg.solve(matrix / size[:, None], right / size)


@dataclass(frozen=True)
class Axes:
    """The whitened index variables are `whiten.T @ (x - mean)`."""

    mean: Array
    whiten: Array

    def point(self, x: Array) -> Array:
        """Whiten points given in the units of the index variables."""
        return (x - self.mean) @ self.whiten

    def first_axis(self, values: Array) -> Array:
        """Return the whitened points at which the index equals `values` for any beta."""
        return self.point(values[:, None] * np.eye(len(self.whiten))[0])

    def to_user(self, block: Array, lay: Layout) -> tuple[Array, Array]:
        """Return a curve along the user's index, then the constant that it leaves behind.

        The second value is the Jacobian of that map.
        """

        def convert(blocks: Array) -> Array:
            weights = blocks[:, lay.direction] @ self.whiten.T
            first, shift = weights[:, :1], weights @ self.mean[:, None]
            slopes, knots = blocks[:, lay.slopes], blocks[:, lay.knots]
            level = -shift * slopes[:, :1]
            return np.hstack([slopes * first, (knots + shift) / first, weights / first, level])

        user, jacobian = convert(block[None])[0], derivative(convert, block)
        user[lay.direction.start], jacobian[lay.direction.start] = 1, 0
        return user, jacobian

    def to_standard(self, user: Array, lay: Layout) -> tuple[Array, float]:
        """Return a curve along the whitened index, and the constant that it leaves behind."""
        b = solve_rows(self.whiten, user[lay.direction])
        sd, mean = np.linalg.norm(b), self.mean @ user[lay.direction]
        block = np.concatenate([user[lay.slopes] * sd, (user[lay.knots] - mean) / sd, b / sd])
        return block, float(user[lay.slope] * mean)
