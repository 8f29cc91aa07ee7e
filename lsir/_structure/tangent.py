"""A model as least squares on its derivatives, where many changes can be weighed at once."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._problem.dependence import INDEPENDENT
from .._problem.design import Design
from .._problem.products import whitening
from .._problem.smoothing import EXACT
from .._problem.tails import gains
from .._search.subsample import sampled
from .._types import TINY, Array
from .space import Model, Space

_LEAST_ROOM = 0.05  # of one less a leverage
_NO_VARIANCE = 1e-7  # the share of a column that is left, if the model has it already


class Tangent:
    """`local` is that problem on some `rows`, and `basis` spans the derivatives there."""

    def __init__(self, space: Space, model: Model) -> None:
        problem, theta, eta = model.fits.problem, model.fits.theta, model.eta
        self.space, self.model, self.rows = space, model, space.subsample(model)
        if len(self.rows) < problem.n:
            problem, eta = sampled(problem, self.rows, problem.local(eta)), eta[self.rows]
        self.local = problem.linearised_at(eta)[0]
        self.scale_up = model.fits.problem.size / problem.size
        self.variables = space.variables[:, self.rows]
        self.jacobian = problem.design.jacobian(theta, EXACT)
        self.root = (
            np.ones(problem.n) if self.local.weights is None else np.sqrt(self.local.weights)
        )
        columns = self.plain(self.jacobian)
        gram = columns @ columns.T
        self.mix = whitening(gram, np.square(self.jacobian * self.root).sum(axis=1))
        self.basis = self.mix @ columns
        resid = self.plain((self.local.y - eta)[None])[0]
        self.resid = resid - (self.basis @ resid) @ self.basis
        self.noise = model.fits.problem.noise(model.fits.value)
        if not problem.loss.needs_tuning and not problem.loss.quadratic:
            self.noise = problem.local(eta).pearson / problem.size

    def plain(self, columns: Array) -> Array:
        """Return columns as ordinary least squares sees them: without effects or weights."""
        swept = self.local.swept(columns)
        return swept if self.local.weights is None else swept * self.root

    def gains(self, columns: Array) -> Array:
        """Return what each of these columns would gain on its own, in chi-squared units."""
        columns = self.plain(columns)
        products, squares = columns @ self._basis_and_resid, np.einsum("ij,ij->i", columns, columns)
        left = squares - np.einsum("ij,ij->i", products[:, :-1], products[:, :-1])
        usable = left > _NO_VARIANCE * squares + TINY
        return np.maximum(gains(products.T[-1:], left[None, None], usable, 0), 0) / self.noise

    @cached_property
    def _basis_and_resid(self) -> Array:
        return np.vstack([self.basis, self.resid]).T.copy()

    def inflations(self, columns: Array) -> Array:
        """Return roughly what the rule would divide the gains of `plain` columns by.

        They must be orthogonal to the derivatives that stay in the smaller model. The noise is
        that of the larger one.
        """
        if self.space.rule.criterion == "bic":
            return np.ones(len(columns))
        squares = np.einsum("ij,ij->i", columns, columns) + TINY
        resid = self.resid - columns * (columns @ self.resid / squares)[:, None]
        room = 1 - np.square(self.basis).sum(axis=0)
        scores = columns * resid / np.maximum(room, _LEAST_ROOM)
        variances = [
            dependence.variances(scores)
            for dependence in (INDEPENDENT, self.space.rule.dependence.take(self.rows).in_blocks())
        ]
        pooled = np.square(resid).mean(axis=1) + TINY
        return np.maximum(np.max(variances, axis=0) / squares / pooled, 1)

    def beyond(self, columns: Array) -> Array:
        """Return `plain` columns less what the model's derivatives can imitate."""
        columns = self.plain(columns)
        return columns - (columns @ self.basis.T) @ self.basis

    @cached_property
    def given(self) -> Design:
        """The derivatives as linear terms, beside which a new curve can be tried."""
        linear = self.mix @ self.jacobian * np.sqrt(self.local.n)
        return replace(self.local.design, linear=linear, curves=(), counts=())
