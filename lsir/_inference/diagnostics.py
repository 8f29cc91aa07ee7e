"""Signs that a fit should not be taken at face value, each with what to do about it."""

from collections.abc import Iterator

import numpy as np

from .._problem.floors import segment_sizes
from .._types import Array
from .fitted import Fitted


def _weak_first_variable(fitted: Fitted, cov: Array, names: list[str]) -> Iterator[str]:
    lay, whiten = fitted.layout, fitted.scaling.whiten
    b = fitted.theta[lay.direction]
    weights = np.abs(whiten @ b)
    errors = np.sqrt(np.abs(((whiten @ cov[lay.direction, lay.direction]) * whiten).sum(axis=1)))
    # A variable's weight in the index, per standard deviation that the others do not explain.
    size = np.linalg.norm(whiten, axis=1)
    best = int((weights / size).argmax())
    weights, errors = weights / size, errors / size
    if best and (
        weights[0] < 0.03 * weights[best]
        or (weights[0] < 2 * errors[0] and weights[best] > 4 * errors[best])
    ):
        yield (
            f"The first index variable, {names[0]!r}, has almost no weight, so fixing its "
            "coefficient at 1 makes beta, the slopes and the knots unstable. Write "
            f"{names[best]!r} first in the index."
        )


def _knots(fitted: Fitted, cov: Array) -> Iterator[str]:
    problem, lay, theta = fitted.problem, fitted.layout, fitted.theta
    floors = problem.floors
    assert floors is not None
    index, knots, changes = (
        theta[lay.direction] @ problem.design.index,
        theta[lay.knots],
        theta[lay.changes],
    )
    sizes, required = segment_sizes(index, knots), floors.required(lay.n_knots)
    explained: set[int] = set()
    for m in range(1, lay.n_knots):
        cancel = abs(changes[m - 1] + changes[m]) < 0.5 * np.abs(changes[m - 1 : m + 1]).min()
        if (
            cancel
            and sizes[m] <= max(1.5 * required[m], 0.03 * problem.n)
            and sizes[m] < 0.5 * (sizes[m - 1] + sizes[m + 1])
        ):
            explained |= {m - 1, m}
            yield (
                f"knot[{m}] and knot[{m + 1}] are only {sizes[m]} rows apart and their slope "
                "changes cancel: they imitate a jump, which this continuous model cannot fit. "
                "Add a dummy for the jump to the linear terms, or raise min_segment."
            )
    tight = (sizes <= required) & (not fitted.is_perfect)
    if floors.suspect(index[None], knots[None])[
        0
    ]:  # ties can stop a knot before the row count does
        values = np.sort(index)
        for m, side in np.ndindex(lay.n_knots, 2):
            wanted = knots + (np.arange(lay.n_knots) == m) * (2 * side - 1) * 1e-8
            moved = floors.project(values, wanted, knots)
            tight[m + side] |= not fitted.is_perfect and (
                moved is None or np.abs(moved - wanted).max() > 1e-9
            )
    for segment in np.flatnonzero(tight).tolist():
        beside = {m for m in (segment - 1, segment) if 0 <= m < lay.n_knots}
        if not beside <= explained:
            explained |= beside
            yield (
                f"{' and '.join(f'knot[{m + 1}]' for m in sorted(beside))} pressed against "
                f"min_segment: segment {segment} has {sizes[segment]} rows, and needs "
                f"{required[segment]} with two distinct index values. The limit, not the data, "
                "sets the place, and standard errors do not apply. Look for outliers with "
                "plot_fit(), then lower min_segment or fit fewer knots."
            )
    errors = np.sqrt(np.abs(cov.diagonal()))
    edges = np.concatenate([[index.min()], knots, [index.max()]])
    for m in sorted(set(range(lay.n_knots)) - explained):
        room = min(edges[m + 1] - edges[m], edges[m + 2] - edges[m + 1])
        if abs(changes[m]) < 2.5 * errors[lay.changes][m] or 1.96 * errors[lay.knots][m] > room:
            yield (
                f"The data cannot locate knot[{m + 1}] well: the bend is weak or near the edge of "
                "its segments. Check knot_test() and plot_knot_profile(), and consider fewer "
                "knots (n_knots) or fixing it (knots=)."
            )


def diagnose(fitted: Fitted, cov: Array, index_names: list[str]) -> list[str]:
    """Return a message for each thing that is wrong with the fit."""
    messages = list(_weak_first_variable(fitted, cov, index_names))
    if fitted.layout.n_knots and fitted.problem.constraints.anchors is None:
        messages.extend(_knots(fitted, cov))
    if not fitted.inverse[1]:
        messages.append(
            "Some parameters are not identified at this fit, and their standard errors are "
            "meaningless. Fit fewer knots, or remove terms that can mimic a knot, such as a "
            "factor of an index variable."
        )
    return messages
