"""Between the user's units and the standardised problem that the search solves.

Both sides use the layout of `spline`. In the user's units the direction is beta,
whose first entry is 1.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .losses import Loss
from .problem import Problem
from .spline import Design, blocks

_COLLINEAR = 1e-12  # smallest eigenvalue allowed in a correlation matrix


class CollinearError(ValueError):
    """Some columns are linearly dependent; `columns` counts index ones first."""

    def __init__(self, columns: Array) -> None:
        super().__init__(f"columns {columns.tolist()} are collinear")
        self.columns = columns


@dataclass(frozen=True)
class Scaling:
    """The affine maps that standardise the data.

    The whitened index variables are `whiten.T @ (x - index_mean)` and the linear
    ones `mix.T @ (z - linear_mean)`. If `constant @ z` is 1 in every row, the model
    has an intercept, and the first standardised linear variable is 1. If not,
    `constant` is None and the linear variables are not centred.
    """

    index_mean: Array
    whiten: Array
    linear_mean: Array
    mix: Array
    constant: Array | None
    centre: float
    scale: float

    def point(self, x: Array) -> Array:
        """Whiten points given in the units of the index variables."""
        return (x - self.index_mean) @ self.whiten

    def first_axis(self, values: Array) -> Array:
        """Return the whitened points at which the index equals `values` for any beta."""
        return self.point(values[:, None] * np.eye(len(self.whiten))[0])

    def to_user(self, theta: Array, design: Design) -> tuple[Array, Array]:
        """Return theta in the user's units, and the Jacobian of that map."""
        lay, s = design.layout(theta), self.scale
        c = self.whiten @ theta[lay.direction]
        first, shift = c[0], self.index_mean @ c
        d_first, d_shift = self.whiten[0], self.index_mean @ self.whiten
        user, jac = np.empty(lay.size), np.zeros((lay.size, lay.size))

        user[lay.direction] = c / first
        jac[lay.direction, lay.direction] = (self.whiten - np.outer(c / first, d_first)) / first
        user[lay.knots] = (theta[lay.knots] + shift) / first
        jac[lay.knots, lay.knots] = np.eye(lay.n_knots) / first
        jac[lay.knots, lay.direction] = (d_shift - np.outer(user[lay.knots], d_first)) / first
        user[lay.slopes] = s * first * theta[lay.slopes]
        jac[lay.slopes, lay.slopes] = s * first * np.eye(lay.n_knots + 1)
        jac[lay.slopes, lay.direction] = s * np.outer(theta[lay.slopes], d_first)
        user[lay.linear] = s * self.mix @ theta[lay.linear]
        jac[lay.linear, lay.linear] = s * self.mix
        if self.constant is not None:
            level = np.zeros(lay.size)
            level[lay.linear] = -self.linear_mean @ self.mix
            level[0], level[lay.slope] = 1, -shift
            user[lay.linear] += self.constant * (self.centre + s * level @ theta)
            level[lay.direction] = -theta[lay.slope] * d_shift
            jac[lay.linear] += s * np.outer(self.constant, level)
        return user, jac

    def to_standard(self, user: Array, design: Design) -> Array:
        """Invert `to_user`."""
        lay = design.layout(user)
        theta = np.empty(lay.size)
        b = _solve_rows(self.whiten, user[lay.direction])
        sd, mean = np.linalg.norm(b), self.index_mean @ user[lay.direction]
        theta[lay.direction] = b / sd
        theta[lay.knots] = (user[lay.knots] - mean) / sd
        theta[lay.slopes] = user[lay.slopes] * sd / self.scale
        basis = self.mix.copy()
        if self.constant is not None:
            basis[:, 0] = self.constant
        gamma = _solve_rows(basis, user[lay.linear])
        if self.constant is not None:
            gamma[0] += self.linear_mean @ self.mix @ gamma + user[lay.slope] * mean - self.centre
        theta[lay.linear] = gamma / self.scale
        return theta


def _solve_rows(matrix: Array, right: Array) -> Array:
    """Solve a system whose rows are in unrelated units."""
    size = np.abs(matrix).max(axis=1, initial=0)
    return np.linalg.solve(matrix / size[:, None], right / size)


def with_positive_unit(theta: Array, problem: Problem) -> Array:
    """Return the same fit, written so that the first index variable has positive weight."""
    lay, theta = problem.design.layout(theta), theta.copy()
    if problem.unit @ theta[lay.direction] < 0:
        changes, knots = theta[lay.changes].copy(), theta[lay.knots].copy()
        if lay.n_knots:
            theta[0] -= changes @ knots
        theta[lay.slope] = -theta[lay.slopes].sum()
        theta[lay.changes], theta[lay.knots] = changes[::-1], -knots[::-1]
        theta[lay.direction] *= -1
    # A weight of exactly zero has no form with a leading 1; one at rounding level does.
    axis = problem.unit / np.linalg.norm(problem.unit)
    if axis @ theta[lay.direction] < 1e-14:
        theta[lay.direction] += 1e-14 * axis
    return theta


def _moments(columns: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the weighted mean and covariance of variables held in rows."""
    n = columns.shape[1]
    share = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    rough = columns[:, 0]
    # Summing deviations from one row keeps a constant exactly constant.
    mean = rough + sum((columns[:, rows] - rough[:, None]) @ share[rows] for rows in blocks(n, 16))
    cov = np.zeros((len(columns), len(columns)))
    for rows in blocks(n, 16):
        centred = (columns[:, rows] - mean[:, None]) * np.sqrt(share[rows])
        cov += centred @ centred.T
    return mean, cov


def _inverse_root(cov: Array, columns: Array) -> Array:
    """Return a symmetric-in-correlation W with W' cov W = I."""
    sd = np.sqrt(np.diag(cov))
    if (sd == 0).any():
        raise CollinearError(columns[sd == 0])
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    if len(values) and values[0] < _COLLINEAR:
        raise CollinearError(columns[np.abs(vectors[:, 0]) > 1e-4])
    return (vectors / np.sqrt(values)) @ vectors.T / sd[:, None]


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
    """What standardising needs from the columns, once they are known to have full rank."""

    mean: Array
    cov: Array
    constant: Array | None
    varying: Array

    @classmethod
    def of(cls, columns: Array, d: int, weights: Array | None) -> "Moments":
        """Summarise the index variables (the first d rows) and the linear ones."""
        mean, cov = _moments(columns, weights)
        constant = _constant_combination(mean[d:], cov[d:, d:])
        every = np.arange(len(columns))
        _inverse_root(cov[:d, :d], every[:d])
        if constant is None:
            _inverse_root(cov + np.outer(mean, mean), every)
            return cls(mean, cov, None, every[d:])
        varying = np.delete(every, d + np.abs(constant * mean[d:]).argmax())
        _inverse_root(cov[np.ix_(varying, varying)], varying)
        return cls(mean, cov, constant, varying[d:])


def _transform(columns: Array, mean: Array, matrix: Array) -> Array:
    out = np.empty(columns.shape)
    for rows in blocks(columns.shape[1], 16):
        out[:, rows] = np.dot(matrix.T, columns[:, rows] - mean[:, None])
    return out


def standardise(
    design: Design,
    moments: Moments,
    y: Array,
    loss: Loss,
    weights: Array | None,
    offset: Array | None,
) -> tuple[Problem, Scaling]:
    """Whiten the index variables, orthonormalise the linear ones and scale the response."""
    d, p, centred = design.d, design.p, moments.constant is not None
    response = loss.standardise(y, weights, offset, centred)
    weights = None if weights is None else weights / weights.mean()
    index_mean, index_cov = moments.mean[:d], moments.cov[:d, :d]
    sd = np.sqrt(np.diag(index_cov))

    # Ordering and signing the axes by their correlation with the response makes the
    # whitened data, and so the whole search, the same however the index is written.
    deviation = (response.y - np.average(response.y, weights=weights)) * (
        1 if weights is None else weights
    )
    link = (
        sum((design.index[:, r] - index_mean[:, None]) @ deviation[r] for r in blocks(len(y), 16))
        / sd
    )
    whiten = (_inverse_root(index_cov, np.arange(d)) * np.where(link < 0, -1, 1))[
        :, np.argsort(-np.abs(link))
    ]

    linear_mean = moments.mean[d:] * centred
    second = moments.cov if centred else moments.cov + np.outer(moments.mean, moments.mean)
    mix = np.zeros((p, p))
    mix[moments.varying - d, int(centred) :] = _inverse_root(
        second[np.ix_(moments.varying, moments.varying)], moments.varying
    )
    linear = _transform(design.linear, linear_mean, mix)
    linear[: int(centred)] = 1

    spread = np.sqrt(np.diag(moments.cov))
    distance = max(
        (np.abs(moments.mean[spread > 0]) / spread[spread > 0]).max(),
        abs(response.centre) / response.scale,
    )
    problem = Problem(
        design=Design(
            _transform(design.index, index_mean, whiten),
            linear,
            None if centred else index_mean @ whiten,
        ),
        y=response.y,
        loss=response.loss,
        unit=whiten[0],
        weights=weights,
        offset=response.offset,
        resolution=max(1e-9, 8 * np.finfo(float).eps * distance),
    )
    return problem, Scaling(
        index_mean, whiten, linear_mean, mix, moments.constant, response.centre, response.scale
    )
