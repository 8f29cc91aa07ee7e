"""The search for a structure: grow while a move pays, then prune while a cut does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.effort import STRUCTURE_ROWS
from .._progress import tick
from .growing import Grower
from .pruning import JOINED, STRAIGHT, cuts, idle_straight_terms
from .space import Space, Structure
from .tangent import Tangent

_FEW_INDICES = 4  # a model with more is no exact account, and not worth a second round
_TRIED = 3  # moves or cuts that may fail in a row
_WITHIN_REACH = 0.85  # of its penalty that a move must promise, and its inverse for a cut
_ROWS_PER_COLUMN = 10  # with fewer, straight terms that do not even pay AIC's penalty are left out
_AIC = 2.0
_MISLED = 2  # times the loss that Wald tests have allowed for
_LINE_STEPS = 20
_ALL_ROWS = "continued on all rows"


class Step(NamedTuple):
    """What was done, to which candidates, and its gain and penalty. Those of a cut are negative."""

    action: str
    subject: tuple[int, ...]
    gain: float
    penalty: float


class Search:
    """`steps` lead from all candidates as straight terms to the `model`."""

    def __init__(self, space: Space) -> None:
        every = Structure(frozenset(range(len(space.columns))))
        start = space.base.loss.start(space.base.y) if space.base.coupling is None else None
        near = np.zeros(space.base.n) if start is None or space.base.offset is not None else start
        model = space.fit(every, near, _LINE_STEPS)
        if model is None:
            raise ValueError("There are too few rows for all the candidates. Name fewer.")
        self.space, self.model, self.steps = space, model, list[Step]()
        self._grower = Grower(space)
        self._refused: set[tuple[object, ...]] = set()  # cuts that have failed in this pruning

    def run(self) -> None:
        crowded = self.space.base.size < _ROWS_PER_COLUMN * self.model.fits.problem.design.p
        if self.space.base.size > 2 * STRUCTURE_ROWS:
            self._start_on_a_subsample()
        self._retune()
        if crowded:
            self._drop_straight_terms(_AIC)
        # Bends in single variables come first, so that an index of several must beat them.
        self._grow(additive=True)
        self._grow()
        # Indices that were joined may want a variable or a knot that neither could pay for.
        if self._prune() and len(self.model.structure.ridges) <= _FEW_INDICES:
            pruned, every = self.model, frozenset(range(len(self.space.columns)))
            self._refit(pruned.structure if crowded else pruned.structure._replace(straight=every))
            if self._grow():
                self._prune()
            else:
                self.model = pruned

    def _start_on_a_subsample(self) -> None:
        """Take the indices that a subsample finds.

        On many rows, dozens of knots in single variables would first imitate them.
        """
        space, rows = self.space, self.space.subsample(self.model)
        pilot = Search(space.on_rows(rows, self.model))
        if pilot.space.base.size > 2 * STRUCTURE_ROWS:  # its units are too large to thin out
            return
        pilot.run()
        structure = self.model.structure._replace(ridges=pilot.model.structure.ridges)
        if structure.ridges and (model := space.fit(structure, self.model.eta, _LINE_STEPS)):
            self.model, self.steps = model, [*pilot.steps, Step(_ALL_ROWS, (), np.nan, np.nan)]

    def _refit(self, structure: Structure) -> None:
        self.model = self.space.fit(structure, self.model.eta) or self.model

    def _retune(self) -> None:
        """Suit any tuning or nuisance parameters to the residuals as they are now."""
        fits, base = self.model.fits, self.space.base
        if base.loss.needs_tuning:
            base = replace(base, loss=fits.problem.tuned(fits.theta).loss)
        elif base.nuisance is not None:
            base = base.refitted(self.model.eta)
        if base is not self.space.base:
            self.space = replace(self.space, base=base)
            self._refit(self.model.structure)

    def _grow(self, additive: bool = False) -> bool:
        """Take the best move while one pays. Returns whether any did."""
        known = len(self.steps)
        while self.model.fits.value > self.space.base.perfect and self._take_a_move(additive):
            self._retune()
        return len(self.steps) > known

    def _take_a_move(self, additive: bool) -> bool:
        space, model = self.space, self.model
        tick(f"{sum(len(ridge.knots) for ridge in model.structure.ridges)} knot(s) so far")
        for move in self._grower.moves(Tangent(space, model), additive)[:_TRIED]:
            if move.gain < _WITHIN_REACH * move.penalty:
                break
            larger = space.fit(move.applied(model.structure), model.eta)
            if larger is not None and (contest := space.weigh(model, larger)).margin > 0:
                self.steps.append(
                    Step(move.action, move.ridge.variables, contest.gain, contest.penalty)
                )
                self.model = larger
                return True
        return False

    def _drop_straight_terms(self, penalty: float) -> None:
        """Drop the idle ones at once, unless a refit shows that some were needed.

        Their Wald tests mislead where an index spans them, and then they go one cut at a time.
        """
        model, idle = self.model, idle_straight_terms(self.space, self.model, penalty)
        if idle:
            self._refit(model.structure._replace(straight=model.structure.straight - {*idle}))
            allowed = penalty * sum(len(self.space.columns[j]) for j in idle)
            if self.space.base.gain(self.model.fits.value, model.fits.value) > _MISLED * allowed:
                self.model = model

    def _prune(self) -> bool:
        """Make the best cut while one pays. Returns whether any has joined two indices."""
        tick("pruning")
        known, self._refused = len(self.steps), set()
        # The indices come first, since a straight term can stand in for a part of one.
        while self._make_a_cut(of_indices=True):
            pass
        self._drop_straight_terms(self.space.straight_cost)
        while self._make_a_cut(of_indices=False):
            self._drop_straight_terms(self.space.straight_cost)
        return any(step.action == JOINED for step in self.steps[known:])

    def _make_a_cut(self, of_indices: bool) -> bool:
        space, model = self.space, self.model
        cost, tried = space.cost(model.structure), 0
        for cut in cuts(space, model):
            straight = cut.action == STRAIGHT
            if (straight and of_indices) or _WITHIN_REACH * cut.loss > cost - space.cost(
                cut.structure
            ):
                continue
            if cut.identity in self._refused:
                continue
            smaller = space.fit(cut.structure, model.eta)
            if smaller is not None and (contest := space.weigh(smaller, model)).margin <= 0:
                self.steps += [Step(cut.action, cut.subject, -contest.gain, -contest.penalty)] * (
                    not straight
                )
                self.model = smaller
                return True
            self._refused.add(cut.identity)
            if (tried := tried + 1) == _TRIED:
                break
        return False
