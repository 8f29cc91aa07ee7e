"""Finding estimates that run to infinity, because some outcomes are predicted without error."""

from itertools import product

import numpy as np
from scipy import linalg, optimize

from .._data.sample import Sample
from .._solvers.linear import RIDGE
from .._solvers.solution import Solution
from .._types import Array

_NO_INFORMATION = 1e-7  # beside that of a row with the mean curvature
_FLAT = 1e-10  # the variance of a combination of standardised variables that is constant
_MAIN_PART = 0.1  # a linear term is to blame if it has this share of the runaway direction


def runaway_term(sample: Sample, fitted: Solution, plain: Array) -> str | None:
    """Name what is to blame for a direction in which the loss has lost its curvature.

    `plain` is what the information would be if every row had the mean curvature.
    """
    lay, basis = fitted.layout, fitted.basis
    information, plain = basis.T @ fitted.information @ basis, basis.T @ plain @ basis
    # A direction that moves no predictor is another fault, and gets curvature in both.
    ridge = RIDGE * np.diag(plain.diagonal() + 1)
    values, vectors = linalg.eigh(information + ridge, plain + ridge)
    if values.min(initial=np.inf) > _NO_INFORMATION:
        return None
    runaway = basis @ vectors[:, 0]
    move = np.abs(fitted.problem.scaling.to_user(fitted.theta, lay)[1] @ runaway)
    sizes = move[lay.linear] * sample.linear.std(axis=1) / fitted.problem.scaling.scale
    if sizes.max(initial=0) > _MAIN_PART * np.abs(runaway).max():
        return repr(sample.linear_names[int(sizes.argmax())])
    return "an end segment of the index"


def separating_variables(sample: Sample, inside: list[Array]) -> str | None:
    """Name index variables that single out rows whose outcomes are all at one end of their range.

    For each end, `inside` flags the rows that are not there. A search stops long before such
    a weight has run away, since the knots and slopes must follow it.
    """
    for span, rows in product(sample.spans, inside):
        variables = sample.columns[span]
        if len(variables) == 1 or rows.all() or not rows.any():
            continue
        gaps = variables - variables[:, rows].mean(axis=1, keepdims=True)
        gaps /= variables.std(axis=1, keepdims=True)
        values, vectors = np.linalg.eigh(gaps[:, rows] @ gaps[:, rows].T / rows.sum())
        if not (constant := vectors[:, values < _FLAT]).size:
            continue
        # Among the combinations that are constant there, is one never lower on the other rows?
        rises = np.unique((gaps[:, ~rows].T @ constant).round(9), axis=0)
        best = optimize.linprog(-rises.sum(axis=0), -rises, np.zeros(len(rises)), bounds=(-1, 1))
        if best.success and -best.fun > _FLAT**0.5:
            weights = np.abs(constant @ best.x)
            names = np.array(sample.index_names[span])[weights > _MAIN_PART * weights.max()]
            return " with ".join(map(repr, names.tolist()))
    return None


def _runaway_at_the_edge(sample: Sample, fitted: Solution) -> str | None:
    """Look for a direction in which only rows with a mean at the edge of its range vary."""
    curvature = fitted.terms[1]
    assert curvature is not None
    if curvature.min() > _NO_INFORMATION * curvature.mean():
        return None
    return runaway_term(sample, fitted, fitted.gram(None) * curvature.mean())


def separation(sample: Sample, fitted: Solution, mean_range: tuple[float, float]) -> list[str]:
    inside = [sample.y != end for end in mean_range]
    culprit = separating_variables(sample, inside) or _runaway_at_the_edge(sample, fitted)
    if culprit is None:
        return []
    return [
        f"Quasi-complete separation: {culprit} predicts some outcomes without error, so its "
        "estimate runs to infinity and its standard error is meaningless. Merge or drop "
        "those rows, or raise min_segment."
    ]
