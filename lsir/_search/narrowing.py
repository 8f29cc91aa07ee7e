"""The other curves in a few columns, so that their number does not slow the search of an index.

They need to adapt only where they can imitate this curve. So they enter as their sum, and as
the combinations of their columns that are correlated with some curve along this index. Those
are canonical variates, which a subsample finds well enough.

Without this, twenty indices in 100,000 rows take over four times as long.
"""

from collections.abc import Sequence

import numpy as np

from .._problem.effort import narrowing_rows
from .._problem.problem import Problem
from .._problem.products import long_blocks, whitening
from .._solvers.linear import ROUGH_TOL, fit_line
from .._types import Array
from .directions import spanning
from .subsample import chooser, sampled

_MOST_CARRIED = 6  # columns; so few cost less to carry than to narrow
_NEGLIGIBLE = 0.02  # a squared correlation, and about the share by which a knot's gain is then off


def worth_narrowing(problem: Problem, others: Sequence[Array]) -> bool:
    plain = not (problem.effort.fine or problem.design.has_groups)
    return plain and sum(map(len, others)) > _MOST_CARRIED


def some_rows(problem: Problem, width: int, predictor: Array | None = None) -> Array:
    """Return a subsample that is large enough for this many columns of curves."""
    if (size := narrowing_rows(problem.n, problem.size, width)) == problem.n:
        return np.arange(size)
    return np.sort(chooser(problem, predictor)(size))


def _mixed(mix: Array, others: Sequence[Array]) -> Array:
    """Return mix @ vstack(others), without that copy."""
    total = np.zeros((len(mix), others[0].shape[1]))
    for rows in long_blocks(total.shape[1]):
        total[:, rows] = mix @ np.vstack([columns[:, rows] for columns in others])
    return total


def _stacked(others: Sequence[Array], rows: Array) -> Array:
    return np.vstack([columns.take(rows, axis=1) for columns in others])


def _imitating(sample: Problem, eta: Array, own: Array, others: Array) -> Array:
    """Return rows that mix `others` into their variates that correlate with the `own` columns."""
    local, p = sample.linearised_at(eta)[0], sample.design.p
    columns = local.swept(np.vstack([sample.design.linear, own, others]))
    gram = (columns if local.weights is None else columns * local.weights) @ columns.T
    squares = gram.diagonal()
    linear = whitening(gram[:p, :p], squares[:p]) @ gram[:p]
    gram = gram - linear.T @ linear
    first, second = slice(p, p + len(own)), slice(p + len(own), None)
    ours, theirs = (whitening(gram[part, part], squares[part]) for part in (first, second))
    _, correlations, axes = np.linalg.svd(ours @ gram[first, second] @ theirs.T, False)
    return axes[correlations**2 > _NEGLIGIBLE] @ theirs


def before_a_fit(problem: Problem, rows: Array, own: Array, others: Sequence[Array]) -> Array:
    """Narrow the `others`, whose sum is taken from a fit with this index's `own` stand-in."""
    sample, ours, theirs = sampled(problem, rows), own[:, rows], _stacked(others, rows)
    linear = np.vstack([theirs, sample.design.linear, ours[sample.curve.d :]])
    wide = sample.with_linear(linear)
    theta = fit_line(wide, tol=ROUGH_TOL)[0]
    variates = _imitating(sample, wide.design.fitted(theta), ours, theirs)
    return _mixed(np.vstack([theta[: len(theirs)], variates]), others)


def at_a_fit(
    problem: Problem, rows: Array, eta: Array, direction: Array, own: Array, others: Sequence[Array]
) -> Array:
    """Return the variates of the `others` at a joint fit, where this curve's tangent is `own`."""
    sample = sampled(problem, rows)
    ours = np.vstack([own[:, rows], spanning(sample, direction, direction @ sample.curve.index)])
    return _mixed(_imitating(sample, eta[rows], ours, _stacked(others, rows)), others)
