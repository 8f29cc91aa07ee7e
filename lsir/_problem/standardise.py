"""From the data's columns to the standardised problem that the search solves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .axes import Axes
from .coupling import Coupling, has_free
from .curve import Curve
from .design import Design
from .losses import Loss
from .overlap import net_columns
from .problem import Problem
from .products import long_blocks, mean_and_cov, transformed
from .scaling import Scaling, spans

_COLLINEAR = 1e-12  # smallest eigenvalue allowed in a correlation matrix


class CollinearError(ValueError):
    """Some columns are linearly dependent; `columns` counts index ones first."""

    def __init__(self, columns: Array) -> None:
        super().__init__(f"columns {columns.tolist()} are collinear")
        self.columns = columns


def _inverse_root(cov: Array, columns: Array) -> Array:
    """Return a symmetric-in-correlation W with W' cov W = I."""
    sd = np.sqrt(np.diag(cov))
    if (sd == 0).any():
        raise CollinearError(columns[sd == 0])
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    if len(values) and values[0] < _COLLINEAR:
        raise CollinearError(columns[np.abs(vectors[:, 0]) > 1e-4])
    return (vectors / np.sqrt(values)) @ vectors.T / sd[:, None]


def exceeds(matrix: Array, least: float) -> bool:
    """Whether every eigenvalue is above `least`, which is quicker to learn than the values."""
    try:
        np.linalg.cholesky(matrix - least * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def _check_rank(cov: Array, columns: Array) -> None:
    cov = cov[np.ix_(columns, columns)]
    sd = np.sqrt(np.diag(cov))
    if not (sd.all() and exceeds(cov / np.outer(sd, sd), _COLLINEAR)):
        _inverse_root(cov, columns)


def _constant_combination(mean: Array, cov: Array) -> Array | None:
    """Return c with c'z = 1 in every row, such as a full set of dummies gives, or None."""
    sd = np.sqrt(np.diag(cov))
    combination = np.zeros(len(mean))
    if (constant := np.flatnonzero((sd == 0) & (mean != 0))).size:
        combination[constant[0]] = 1
    elif len(mean) and sd.all():
        values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        if values[0] < _COLLINEAR:
            combination = np.where(np.abs(vectors[:, 0]) > 1e-7, vectors[:, 0], 0) / sd
    level = combination @ mean
    return (
        combination / level
        if abs(level) > 1e-6 * (np.abs(combination) @ (np.abs(mean) + sd))
        else None
    )


@dataclass(frozen=True)
class Moments:
    """What standardising needs from the columns. Those of any one term have full rank.

    The terms may overlap, if the same information is in several of them.
    """

    mean: Array
    cov: Array
    constant: Array | None
    varying: Array
    overlaps: bool = False

    @classmethod
    def of(
        cls,
        columns: Array,
        widths: Sequence[int],
        weights: Array | None,
        *,
        coupled: bool,
        may_overlap: bool,
    ) -> "Moments":
        """Summarise the variables of each index, and then the linear ones.

        If the rows are `coupled`, what they share sets the level, in place of an intercept.
        """
        (mean, cov), d = mean_and_cov(columns, weights), sum(widths)
        for span in spans(widths):
            _check_rank(cov, np.arange(d)[span])
        varying = np.arange(len(columns))
        constant = None if coupled else _constant_combination(mean[d:], cov[d:, d:])
        if constant is not None:
            varying = np.delete(varying, d + np.abs(constant * mean[d:]).argmax())
        second = cov if coupled or constant is not None else cov + np.outer(mean, mean)
        try:
            _check_rank(second, varying)
        except CollinearError:
            if not may_overlap:
                raise
            _check_rank(second, varying[d:])
            return cls(mean, cov, constant, varying[d:], overlaps=True)
        return cls(mean, cov, constant, varying[d:])


def _axes(index: Array, mean: Array, cov: Array, deviation: Array) -> Axes:
    """Whiten one index's variables, given the response's weighted deviations from its mean.

    Ordering and signing the axes by their correlation with the response makes the
    whitened data, and so the whole search, the same however the index is written.
    """
    parts = long_blocks(len(deviation))
    link = sum((index[:, rows] - mean[:, None]) @ deviation[rows] for rows in parts)
    link = link / np.sqrt(np.diag(cov))
    whiten = _inverse_root(cov, np.arange(len(cov))) * np.where(link < 0, -1, 1)
    return Axes(mean, whiten[:, np.argsort(-np.abs(link))])


def _with_dummies(
    curves: list[Curve], linear: Array, weights: Array | None, coupling: Coupling | None
) -> list[Curve]:
    """Tell each group's curve which combination of the linear variables is its intercept."""
    if all(curve.group is None for curve in curves):
        return curves
    net = net_columns(linear, weights, coupling)
    weighted = net if weights is None else net * weights
    sums = np.array([weighted[:, curve.rows].sum(axis=1) for curve in curves])
    dummies = sums @ np.linalg.pinv(weighted @ net.T) if has_free(coupling) else sums / net.shape[1]
    return [
        curve if curve.group is None else replace(curve, axes=replace(curve.axes, dummy=dummy))
        for curve, dummy in zip(curves, dummies, strict=True)
    ]


def standardise(
    columns: Array,
    widths: Sequence[int],
    switches: Sequence[Sequence[int]],
    members: Sequence[Array | None],
    moments: Moments,
    y: Array,
    loss: Loss,
    weights: Array | None,
    offset: Array | None,
    coupling: Coupling | None,
) -> Problem:
    """Whiten the index variables, orthonormalise the linear ones and scale the response.

    `columns` holds the variables of each index, as many as `widths` says, then the linear
    ones. `switches` lists, for each index, those of them whose coefficients switch, and
    `members` has each row's group, if it has a curve for each.
    """
    d, intercept = sum(widths), moments.constant is not None
    centred = intercept or has_free(coupling)
    p = len(columns) - d
    response = loss.standardise(y, weights, offset, centred)
    response.loss.check(response.y)
    weights = None if weights is None else weights / weights.mean()
    coupling = None if coupling is None else coupling.weighted(weights)
    deviation = response.y - np.average(response.y, weights=weights)
    deviation *= 1 if weights is None else weights

    linear_mean = moments.mean[d:] * centred
    second = moments.cov if centred else moments.cov + np.outer(moments.mean, moments.mean)
    mix = np.zeros((p, p))
    mix[moments.varying - d, int(intercept) :] = _inverse_root(
        second[np.ix_(moments.varying, moments.varying)], moments.varying
    )
    linear = transformed(columns[d:], linear_mean, mix)
    linear[: int(intercept)] = 1

    spread = np.sqrt(np.diag(moments.cov))
    distance = max(
        (np.abs(moments.mean[spread > 0]) / spread[spread > 0]).max(),
        abs(response.centre) / response.scale,
    )
    curves = []
    for span, switching, codes in zip(spans(widths), map(list, switches), members, strict=True):
        axes = _axes(columns[span], moments.mean[span], moments.cov[span, span], deviation)
        index = transformed(columns[span], axes.mean, axes.whiten)
        axes = replace(axes, switch_mean=moments.mean[switching], switch_sd=spread[switching])
        origin = None if centred else axes.mean @ axes.whiten
        multipliers = columns[switching] / spread[switching, None] if switching else None
        curve = Curve(index, origin=origin, axes=axes, multipliers=multipliers)
        curves += curve.by_groups(codes, 0 if codes is None else codes.max() + 1)
    curves = _with_dummies(curves, linear, weights, coupling)
    every = tuple(curve.axes for curve in curves)
    return Problem(
        scaling=Scaling(every, linear_mean, mix, moments.constant, response.centre, response.scale),
        design=Design(linear, tuple(curves), (0,) * len(curves)),
        y=response.y,
        loss=response.loss,
        weights=weights,
        offset=response.offset,
        coupling=coupling,
        overlaps=moments.overlaps,
        resolution=max(1e-9, 8 * np.finfo(float).eps * distance),
    )
