"""The other curves in a few columns, so that their number does not slow the search of an index.

They need to adapt only where they can imitate this curve. So they enter as their sum, and as
the combinations of their columns that are correlated with this curve's. Those are canonical
variates, which a subsample finds well enough.

Without this, twenty indices in 100,000 rows take over four times as long.
"""

from collections.abc import Sequence

import numpy as np

from .._problem.problem import Problem
from .._problem.products import long_blocks, whitening
from .._solvers.linear import ROUGH_TOL, fit_line
from .._types import Array
from .subsample import sampled

_MOST_CARRIED = 6  # columns; so few cost less to carry than to narrow
_NEGLIGIBLE = 0.02  # a squared correlation, and about the share by which a knot's gain is then off


def worth_narrowing(problem: Problem, others: Sequence[Array]) -> bool:
    plain = not (problem.effort.fine or problem.design.has_groups)
    return plain and sum(map(len, others)) > _MOST_CARRIED


def narrowed(problem: Problem, rows: Array, ours: Array, others: Sequence[Array]) -> Array:
    """Return the sum and the variates of the `others`, from a fit beside `ours` on some rows."""
    sample, theirs = sampled(problem, rows), np.vstack([each.take(rows, 1) for each in others])
    wide = sample.with_linear(np.vstack([theirs, ours, sample.design.linear]))
    theta, p = fit_line(wide, tol=ROUGH_TOL)[0], sample.design.p
    gram = wide.local(wide.design.fitted(theta)).information(wide.design.linear, rough=True)
    first, second = slice(len(theirs)), slice(len(theirs), len(gram) - p)
    squares, linear = gram.diagonal(), gram[second.stop :]
    linear = whitening(linear[:, second.stop :], squares[second.stop :]) @ linear
    gram = gram - linear.T @ linear
    left, right = (whitening(gram[part, part], squares[part]) for part in (second, first))
    _, correlations, axes = np.linalg.svd(left @ gram[second, first] @ right.T, False)
    mix = np.vstack([theta[first], axes[correlations**2 > _NEGLIGIBLE] @ right])
    parts = (np.vstack([each[:, block] for each in others]) for block in long_blocks(problem.n))
    return np.hstack([mix @ part for part in parts])
