"""What could be added to a model: a knot, an index, or a variable to an index."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._limits import MAX_INDICES
from .._problem.layout import evaluated, pieces
from .._problem.min_segment import MinSegment
from .._problem.products import blocks
from .._problem.smoothing import EXACT
from .._solvers.descent import descend
from .._solvers.linear import fit_slopes
from .._types import TINY, Array
from .space import Ridge, Space, Structure
from .tangent import Tangent

_PLACES, _PAIR_PLACES = 16, 5  # for a knot along a variable or an index, and along a pair
_ANGLES = np.pi / 8 * np.array([1, 2, 3, 5, 6, 7])  # between the two variables of a pair
_MOST_PAIRS = 28  # with more, those are scanned whose products the residuals follow most
_CLIPPED = 2.5  # standard deviations, beyond which a variable adds nothing to such a product
_CLEAR, _WIDEST_LINE = 9, 12  # the chi-squared of a variable in the straight line's index, and most
_SHORTLIST, _TURNED = 12, 3  # moves whose noise is measured, and new indices that are turned
_TURNING_STEPS, _TURNING_TOL = 4, 1.0
_WITHIN_REACH = 0.5  # of its penalty, that a new index must promise before it is turned


class Move(NamedTuple):
    """A change of one `position` among the indices, and what it is expected to `gain`."""

    action: str
    position: int
    ridge: Ridge
    gain: float
    penalty: float

    @property
    def promise(self) -> float:
        """Ranks moves by their surplus, and those that fall short by their share of the penalty."""
        return max(self.gain - self.penalty, 0) + min(self.gain / self.penalty, 1)

    def applied(self, structure: Structure) -> Structure:
        if self.position == len(structure.ridges):  # a new index does not tie its variables' slopes
            structure = structure._replace(straight=structure.straight | {*self.ridge.variables})
        return structure.with_ridge(self.position, self.ridge)


class _Line(NamedTuple):
    """A direction with the `places` to try along it. It is an index already, or beyond the last."""

    position: int
    ridge: Ridge
    places: Array


class Grower:
    """Proposes moves, and remembers the places along the directions that never change."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.joining = np.flatnonzero(space.can_join).tolist()
        self._fixed: dict[tuple[int, ...], list[tuple[Ridge, Array]]] = {}

    def _places(self, ridge: Ridge, count: int, rows: Array) -> Array:
        """Return places at even shares of the rows, as far as min_segment and the knots allow."""
        if (curve := self.space.curve(ridge.variables)) is None:
            return np.empty(0)
        if curve.counted is not None:
            rows = rows[curve.counted[rows]]
        values = np.sort(
            ridge.weights @ self.space.variables[np.ix_(np.array(ridge.variables), rows)]
        )
        fewest = int(np.ceil(curve.min_segment.end * len(rows) / curve.n_counted))
        if len(values) <= 2 * fewest:
            return np.empty(0)
        shares = (np.arange(count) + 0.5 * (count < _PLACES)) / (count - (count >= _PLACES))
        places = np.unique(values[(fewest + shares * (len(values) - 2 * fewest - 1)).astype(int)])
        below, inner = (
            values.searchsorted(places, "right"),
            fewest * curve.min_segment.inner / curve.min_segment.end,
        )
        roomy = (below >= fewest) & (len(values) - below >= fewest)
        roomy &= (np.abs(below - values.searchsorted(ridge.knots, "right")[:, None]) >= inner).all(
            axis=0
        )
        return places[roomy & (places > values[0])]

    def _along(self, variables: tuple[int, ...], rows: Array) -> list[tuple[Ridge, Array]]:
        if variables not in self._fixed:
            single = len(variables) == 1
            each = (
                np.ones((1, 1)) if single else np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
            )
            ridges = [Ridge(variables, weights, np.empty(0)) for weights in each]
            count = _PLACES if single else _PAIR_PLACES
            self._fixed[variables] = [(ridge, self._places(ridge, count, rows)) for ridge in ridges]
        return self._fixed[variables]

    def _pairs(self, tangent: Tangent) -> list[tuple[int, int]]:
        pairs = list(combinations(self.joining, 2))
        if len(pairs) <= _MOST_PAIRS:
            return pairs
        x = tangent.variables.clip(-_CLIPPED, _CLIPPED)
        sizes, squares = np.zeros((len(x), len(x))), np.square(x)
        # One bend shows in the product of two variables, and a zigzag in that with a square.
        for feature in x, squares - squares.mean(axis=1, keepdims=True):
            pulls = feature * (tangent.root * tangent.resid)
            statistics = (pulls @ x.T) ** 2 / (np.square(pulls) @ squares.T + TINY)
            sizes = np.maximum(sizes, statistics + statistics.T * (feature is not x))
        sizes = np.maximum(sizes, sizes.T)
        return sorted(pairs, key=lambda pair: -sizes[pair])[:_MOST_PAIRS]

    def _straight_line(self, tangent: Tangent) -> Ridge | None:
        """Return the index of the clearest straight terms, along which the paper's model bends."""
        straight, fits = sorted(tangent.model.structure.straight), tangent.model.fits
        sizes = [len(self.space.columns[j]) for j in straight]
        starts = self.space.base.design.p + np.cumsum([0, *sizes])[:-1].astype(int)
        slopes, variances = fits.theta[starts], np.square(tangent.mix[:, starts]).sum(axis=0)
        clarity = slopes**2 / (variances * tangent.noise + TINY) * self.space.can_join[straight]
        best = np.sort(np.argsort(-clarity)[: min((clarity > _CLEAR).sum(), _WIDEST_LINE)])
        if len(best) < 3 or tangent.model.structure.ridges:
            return None
        return Ridge(tuple(straight[j] for j in best), slopes[best], np.empty(0))

    def _lines(self, tangent: Tangent, additive: bool) -> Iterator[_Line]:
        ridges, rows = tangent.model.structure.ridges, tangent.rows
        for position, ridge in enumerate(ridges):
            if len(ridge.knots) < self.space.settings.max_knots:
                yield _Line(position, ridge, self._places(ridge, _PLACES, rows))
        if len(ridges) == MAX_INDICES or not self.space.settings.max_knots:
            return
        alone = [(j,) for j in self.joining if not any(ridge.variables == (j,) for ridge in ridges)]
        for variables in [*alone, *([] if additive else self._pairs(tangent))]:
            yield from (_Line(len(ridges), *line) for line in self._along(variables, rows))
        if not additive and (line := self._straight_line(tangent)) is not None:
            yield _Line(len(ridges), line, self._places(line, _PLACES, rows))

    def _knots(
        self, tangent: Tangent, additive: bool
    ) -> Iterator[tuple[float, str, int, Ridge, Array]]:
        """Yield the best knot along each index and each set of variables, with its column."""
        if not (lines := [line for line in self._lines(tangent, additive) if len(line.places)]):
            return
        weights = np.zeros((len(lines), len(tangent.variables)))
        for row, line in zip(weights, lines, strict=True):
            row[list(line.ridge.variables)] = line.ridge.weights
        which = np.repeat(np.arange(len(lines)), [len(line.places) for line in lines])
        places = np.concatenate([line.places for line in lines])
        affine = np.column_stack([weights[which], -places])
        variables = np.vstack([tangent.variables, np.ones(len(tangent.rows))])

        def hinges(some: slice | int) -> Array:
            gaps = affine[some] @ variables
            return np.maximum(gaps, 0, out=gaps)

        gains = np.concatenate(
            [tangent.gains(hinges(some)) for some in blocks(len(which), len(tangent.rows))]
        )
        seen, count = set(), len(tangent.model.structure.ridges)
        for j in np.argsort(-gains, kind="stable").tolist():
            position, ridge, _ = lines[which[j]]
            if (position, ridge.variables) not in seen:
                seen.add((position, ridge.variables))
                grown = ridge._replace(knots=np.sort(np.append(ridge.knots, places[j])))
                action = "new index" if position == count else "new knot"
                yield float(gains[j]), action, position, grown, hinges(j)

    def _variables(self, tangent: Tangent) -> Iterator[tuple[float, str, int, Ridge, Array]]:
        """Yield each variable that could join an index, with the change that it would make."""
        theta, ridges = tangent.model.fits.theta, tangent.model.structure.ridges
        parts = tangent.model.fits.problem.layout(theta).parts
        for position, (ridge, (block, lay)) in enumerate(zip(ridges, parts, strict=False)):
            index = ridge.weights @ tangent.variables[list(ridge.variables)]
            slopes = evaluated(pieces(theta[block], lay)[ridge.knots.searchsorted(index)], index, 1)
            if outside := [j for j in self.joining if j not in ridge.variables]:
                columns = slopes * tangent.variables[outside]
                for j, gain, column in zip(outside, tangent.gains(columns), columns, strict=True):
                    yield gain, "new variable", position, ridge.on([*ridge.variables, j]), column

    def moves(self, tangent: Tangent, additive: bool) -> list[Move]:
        """Return the most promising moves, best first. If `additive`, each is on one variable."""
        space, structure = self.space, tangent.model.structure
        found, paid = [], space.bends_cost(structure.ridges)
        for gain, action, position, ridge, column in [
            *self._knots(tangent, additive),
            *([] if additive else self._variables(tangent)),
        ]:
            penalty = space.bends_cost(structure.with_ridge(position, ridge).ridges) - paid
            found.append((Move(action, position, ridge, gain, penalty), column))
        if not (found := sorted(found, key=lambda pair: -pair[0].promise)[:_SHORTLIST]):
            return []
        inflations = tangent.inflations(tangent.beyond(np.array([column for _, column in found])))
        moves, turned = [], 0
        for (move, _), inflation in zip(found, inflations.tolist(), strict=True):
            hopeful = move.gain * tangent.scale_up > _WITHIN_REACH * move.penalty * inflation
            if (
                move.action == "new index"
                and len(move.ridge.variables) > 1
                and hopeful
                and turned < _TURNED
            ):
                move, turned = self._turned(tangent, move), turned + 1
            moves.append(move._replace(gain=move.gain * tangent.scale_up / inflation))
        return sorted(moves, key=lambda move: -move.promise)

    def _turned(self, tangent: Tangent, move: Move) -> Move:
        """Move a new index's knot and direction, while the rest of the model follows linearly."""
        space, local = self.space, tangent.local
        curve = space.curve(move.ridge.variables)
        assert curve is not None
        if local.n < space.base.n:
            rows = max(int(curve.min_segment.end * local.n / space.base.n), 1)
            curve = replace(
                curve.take(tangent.rows), min_segment=MinSegment(rows, rows, curve.min_segment.ties)
            )
        problem = replace(local, design=replace(tangent.given, curves=(curve,)))
        start = np.append(np.zeros(problem.design.p), space.block(move.ridge, curve))
        start, before, _ = fit_slopes(problem, start[None], EXACT)
        fits = descend(
            problem, start, space.smoothing(problem), maxiter=_TURNING_STEPS, tol=_TURNING_TOL
        )
        if not fits.value < before[0]:
            return move
        (ridge,) = space.ridges(problem, fits.theta, [move.ridge])
        return move._replace(
            ridge=ridge, gain=move.gain + 2 * (before[0] - fits.value) / tangent.noise
        )
