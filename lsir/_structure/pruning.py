"""What could be taken from a model: a straight term, a variable, a knot, or an index."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._solvers.continuation import rough_covariance
from .._solvers.linear import steadied
from .._solvers.programme import solve
from .._types import Array
from .space import Model, Ridge, Space, Structure
from .tangent import Tangent

STRAIGHT, JOINED = "straight term dropped", "indices joined"
_PARALLEL = 0.8  # indices with a correlation beyond this may be one


class Cut(NamedTuple):
    """A smaller structure, and about what it would lose in chi-squared units."""

    action: str
    subject: tuple[int, ...]
    structure: Structure
    loss: float

    @property
    def identity(self) -> tuple[object, ...]:
        """The same for this cut while other parts of the model change, unless its loss does."""
        return self.action, self.subject, round(np.log1p(self.loss))


def _straight_rows(space: Space, model: Model) -> dict[int, Array]:
    """Return, for each straight term that may go, rows that pick its coefficients from theta."""
    found, start, every = {}, space.base.design.p, np.eye(len(model.fits.theta))
    for j in sorted(model.structure.straight):
        found[j] = every[start : (start := start + len(space.columns[j]))]
    return {j: rows for j, rows in found.items() if j not in space.kept}


def _wald(rows: Array, theta: Array, cov: Array) -> float:
    values = rows @ theta
    return float(values @ solve(rows @ cov @ rows.T, values))


def idle_straight_terms(space: Space, model: Model, penalty: float) -> list[int]:
    """Return the straight terms that, dropped one by one, each lose under `charge` a column."""
    problem, noise = model.fits.problem, model.fits.problem.noise(model.fits.value)
    information = steadied(problem, model.fits.theta, model.fits.information[0], noise)
    target, kept = information @ model.fits.theta, np.ones(len(information), bool)
    left, dropped = _straight_rows(space, model), []
    while left:
        # Solved anew each time: where an index spans a term, updates lose all their digits.
        right = np.column_stack([target[kept], np.eye(kept.sum())])
        solved = solve(information[np.ix_(kept, kept)], right)
        theta, inverse = solved[:, 0], solved[:, 1:]
        losses = {j: _wald(r[:, kept], theta, noise * inverse) / len(r) for j, r in left.items()}
        if losses[weakest := min(losses, key=losses.__getitem__)] >= penalty:
            break
        kept &= ~left.pop(weakest).any(axis=0)
        dropped.append(weakest)
    return dropped


def _without_ridge(structure: Structure, position: int, *rest: Ridge) -> Structure:
    """Leave what remains of an index. Its variables keep their slopes, until those are dropped."""
    straight = structure.straight | {*structure.ridges[position].variables}
    return structure._replace(straight=straight).with_ridge(position, *rest)


def _joined(space: Space, first: Ridge, second: Ridge, share: float) -> Ridge | None:
    """Return one index with the knots of both, and this share of the second's direction."""
    variables = sorted({*first.variables, *second.variables})
    one, other = first.on(variables).weights, second.on(variables).weights
    correlation = one @ space.correlations[np.ix_(variables, variables)] @ other
    if abs(correlation) < _PARALLEL:
        return None
    sign = np.sign(correlation)
    knots = np.sort(np.append(first.knots, sign * second.knots))
    return Ridge(tuple(variables), (1 - share) * one + share * sign * other, knots)


def _is_valid(space: Space, structure: Structure) -> bool:
    alone = [ridge.variables for ridge in structure.ridges if len(ridge.variables) == 1]
    most = max((len(ridge.knots) for ridge in structure.ridges), default=0)
    return len(set(alone)) == len(alone) and most <= space.settings.max_knots


def _pooled_singles(structure: Structure) -> Structure:
    """Make one index of any two that lie along the same single variable."""
    for (i, first), (j, second) in combinations(enumerate(structure.ridges), 2):
        if first.variables == second.variables and len(first.variables) == 1:
            knots = np.append(first.knots, second.knots * first.weights / second.weights)
            return structure.with_ridge(j).with_ridge(i, first._replace(knots=np.sort(knots)))
    return structure


def _restrictions(
    space: Space, model: Model
) -> Iterator[tuple[str, tuple[int, ...], Structure, Array]]:
    """Yield each cut, with rows that take theta to zero if it loses nothing."""
    structure, (problem, theta) = model.structure, (model.fits.problem, model.fits.theta)
    for j, rows in _straight_rows(space, model).items():
        yield (
            STRAIGHT,
            (j,),
            structure._replace(straight=structure.straight - {j}),
            rows,
        )
    every, weights = np.eye(len(theta)), []
    for k, (ridge, (curve, block, lay)) in enumerate(
        zip(structure.ridges, problem.parts(theta), strict=False)
    ):
        weights.append(np.zeros((len(space.columns), len(theta))))
        weights[k][list(ridge.variables)] = curve.axes.whiten @ every[block][lay.direction]
        for m in range(lay.n_knots):
            rest = [ridge._replace(knots=np.delete(ridge.knots, m))] * (lay.n_knots > 1)
            smaller = structure.with_ridge(k, *rest) if rest else _without_ridge(structure, k)
            yield "knot dropped", ridge.variables, smaller, every[block][lay.changes][[m]]
        if lay.n_knots == 1 and structure.straight.isdisjoint(ridge.variables):
            # A bend in noise may beat its straight line, and yet not beat nothing.
            yield (
                "index dropped",
                ridge.variables,
                structure.with_ridge(k),
                every[block][lay.slopes],
            )
        for j in ridge.variables if curve.d > 1 else ():
            narrower = ridge.on([other for other in ridge.variables if other != j])
            smaller = _pooled_singles(structure.with_ridge(k, narrower))
            yield "variable dropped", (j,), smaller, weights[k][[j]]
    for (i, first), (j, second) in combinations(enumerate(structure.ridges), 2):
        share = len(second.knots) / (len(first.knots) + len(second.knots))
        if (joined := _joined(space, first, second, share)) is None:
            continue
        variables, sign = (
            list(joined.variables),
            np.sign(joined.weights @ second.on(joined.variables).weights),
        )
        # Both have unit variance, so they can differ in one way fewer than they have variables.
        across = np.linalg.svd(joined.weights[None])[2][1:]
        rows = across @ (weights[i] - sign * weights[j])[variables]
        yield (
            JOINED,
            joined.variables,
            structure.with_ridge(j).with_ridge(i, joined),
            rows,
        )


def cuts(space: Space, model: Model) -> list[Cut]:
    """Return the cuts, from the one that promises to save most beyond what it loses."""
    found = [cut for cut in _restrictions(space, model) if _is_valid(space, cut[2])]
    if not found:
        return []
    theta, cov, tangent = model.fits.theta, rough_covariance(model.fits), Tangent(space, model)
    moves = np.array([solve(rows @ cov @ rows.T, rows @ theta) @ rows @ cov for *_, rows in found])
    inflations = tangent.inflations(tangent.plain(moves @ tangent.jacobian))
    every = [
        Cut(action, subject, structure, _wald(rows, theta, cov) / inflation)
        for (action, subject, structure, rows), inflation in zip(found, inflations, strict=True)
    ]
    return sorted(every, key=lambda cut: cut.loss + space.cost(cut.structure))
