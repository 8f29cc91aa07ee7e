"""The columns that groups have in common, and which of them one group may refit."""

import numpy as np

from .._problem.problem import Problem
from .._problem.products import whitening
from .._types import Array

# A group fits a shared term anew if it holds this share of the information on it. Holding the
# others overstates a knot's gain by no more than that.
_OWN_SHARE = 0.1


class SharedTerms:
    """Columns that all groups have in common, less each group's mean, and orthonormal."""

    def __init__(self, problem: Problem, columns: Array) -> None:
        self.weights = np.ones(problem.n) if problem.weights is None else problem.weights
        squares, centred = np.square(columns) @ self.weights, columns.T.copy()
        for curve in problem.curves:
            part, weights = centred[curve.rows], self.weights[curve.rows]
            centred[curve.rows] = part - weights @ part / weights.sum()
        self.columns = whitening((centred.T * self.weights) @ centred, squares) @ centred.T

    def free_on(self, rows: Array) -> Array:
        """Return the combinations that a group on these rows holds enough of to move."""
        part, weights = self.columns[:, rows], self.weights[rows]
        shares, vectors = np.linalg.eigh((part * weights) @ part.T)
        free = np.flatnonzero(shares > _OWN_SHARE)[::-1][: len(rows) // 3]
        return (vectors[:, free] * np.sqrt(len(rows) / shares[free])).T @ part
