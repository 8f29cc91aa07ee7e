"""Everything that results know: the analysis, its estimate and that estimate's uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._formula.rebuilding import Rebuilder
from .._outcomes.base import Outcome
from .._problem.dependence import Dependence
from .._problem.design import Design
from .._problem.layout import Layout, evaluated, pieces, with_derivative
from .._problem.min_segment import MinSegment
from .._problem.overlap import identified
from .._problem.products import times
from .._problem.smoothing import EXACT, Smoothing
from .._search.setup import constrain
from .._solvers.relocation import back_on_rows
from .._solvers.solution import Solution
from .._solvers.two_stage import with_first_stage
from .._types import Array
from .analysis import Analysis
from .fixed_effects import FixedEffectSensitivity, effects_at
from .inputs import NewRows
from .parameters import Parameters
from .record import (
    ROUND_OFF,
    Record,
    Shifted,
    Uncertainty,
    errors_of,
    forbidden_axes,
    held_by,
    without_round_off,
)


@dataclass(frozen=True)
class Fit:
    """`dependence` is None once the data have been removed.

    `intervals` remembers knot intervals, which are dear and must outlive the data. Its keys
    are the index's position, the method, how the knots are read, and alpha.
    `allowances` does the same for whatever else is `kept`.
    `known` is the standardised estimate, unless that has to be rebuilt from the record.
    """

    analysis: Analysis
    record: Record
    uncertainty: Uncertainty
    dependence: Dependence | None
    intervals: dict[tuple[int, str, bool | str, float], Array] = field(default_factory=dict)
    allowances: dict[str, list[Array]] = field(default_factory=dict)
    known: Solution | None = None

    @property
    def sample(self) -> Sample:
        return self.analysis.sample

    @property
    def outcome(self) -> Outcome:
        return self.analysis.outcome

    @property
    def df(self) -> float | None:
        """The degrees of freedom of t, or None for the normal."""
        return float(self.uncertainty.df) if self.uncertainty.use_t else None

    @property
    def is_survey(self) -> bool:
        return self.uncertainty.cov_type == "survey"

    @property
    def without_likelihood(self) -> str | None:
        """What makes this a fit without a likelihood, if its design or its instruments do."""
        if self.sample.roles is not None:
            return "A fit with instruments"
        return "A survey fit" if self.is_survey else None

    @property
    def df_resid(self) -> int:
        return self.record.nobs - self.record.n_absorbed - self.record.n_free

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.sample, self.record.settings, self.record.counts)

    @property
    def names(self) -> list[str]:
        """Those of `params`."""
        return [*self.parameters.names, *self.outcome.extra_params]

    @property
    def params(self) -> Array:
        """The record's, and then any nuisance parameter that the outcome reports."""
        return np.append(self.record.params, list(self.outcome.extra_params.values()))

    @property
    def cov_params(self) -> Array:
        cov = self.lift @ self.uncertainty.cov @ self.lift.T
        cov = np.pad((cov + cov.T) / 2, (0, len(self.outcome.extra_params)))
        if (extra := self.uncertainty.extra) is not None:
            cov[-1] = cov[:, -1] = np.append(self.lift @ extra[:-1], extra[-1])
        return cov

    @cached_property
    def shifted(self) -> Shifted:
        record = self.record
        return record.shifted or Shifted(np.zeros(self.sample.d), record.params, record.jacobian)

    @cached_property
    def theta(self) -> Array:
        """The `shifted` estimate, laid out as `design` needs it."""
        return self.parameters.theta(self.shifted.params)

    @cached_property
    def reported(self) -> Array:
        """`params`, laid out likewise."""
        return self.parameters.theta(self.record.params)

    def design(self, columns: Array, members: Sequence[Array | None]) -> Design:
        """Return the predictor on rows that are laid out like a sample's columns and `members`."""
        return self.parameters.design(columns, members, self.shifted.origin)

    @cached_property
    def own_design(self) -> Design:
        """The predictor on the rows of the fit."""
        return self.design(self.sample.columns, self.sample.members)

    @cached_property
    def level(self) -> tuple[float, Array]:
        """What `params` predict beyond `theta`, and the gradient of that.

        An intercept takes it up. Without one, effects or a baseline hazard have that much less.
        """
        if self.record.shifted is None or self.record.has_constant:
            return 0.0, np.zeros(len(self.theta))

        def level(thetas: Array) -> Array:
            total = 0 * thetas[..., 0]
            for curve, (block, lay) in zip(self.sample.curves, self.layout.parts, strict=True):
                zero = -thetas[..., block][..., lay.direction] @ self.shifted.origin[curve.span]
                total = total - evaluated(pieces(thetas[..., block], lay)[..., 0, :], zero)
            return total

        value, gradient = with_derivative(level, self.theta)
        return float(value), gradient

    @property
    def layout(self) -> Layout:
        return self.parameters.layout

    @property
    def intercept(self) -> Array:
        """The value of each linear column that is the model's intercept, and 0 for the others."""
        # The first standardised parameter moves just the columns that add up to a constant.
        moved = self.record.jacobian[self.layout.linear, :1].ravel() != 0
        alone = self.record.has_constant and moved.sum() == 1
        return self.record.means[self.sample.d :] * moved * alone

    @property
    def effects(self) -> list[Array]:
        """The absorbed effects that go with `params`."""
        effects = self.record.effects
        return [values - self.level[0] * (j == 0) for j, values in enumerate(effects)]

    @cached_property
    def _forbidden(self) -> dict[bool, Array]:
        """The moves that constraints forbid, by whether they always do."""
        always, here = map(forbidden_axes, (self.record.equalities, self.record.constraints))
        return {True: always, False: here}

    def _held_in(self, jacobian: Array) -> list[int]:
        flags = self._constrained(jacobian, always=False)
        return [j for j in np.flatnonzero(flags).tolist() if j >= len(self.sample.linear_names)]

    @cached_property
    def held(self) -> list[int]:
        """The positions in `params` of the parameters that constraints have set."""
        return self._held_in(self.record.jacobian)

    @cached_property
    def always_held(self) -> list[int]:
        """Those of them that would be set whatever the data."""
        return [j for j in self.held if self._constrained(self.record.jacobian[j], True)]

    def holds(self, rows: Array, *, always: bool = False) -> Array:
        """Flag the combinations of `params` that constraints set: here, or `always`."""
        return self._constrained(times(rows, self.record.jacobian), always)

    def _constrained(self, standardised: Array, always: bool) -> Array:
        return held_by(self._forbidden[always], standardised)

    def _without_held(self, jacobian: Array) -> Array:
        jacobian = jacobian.copy()
        jacobian[self._held_in(jacobian)] = 0
        return jacobian

    @cached_property
    def lift(self) -> Array:
        """The derivative of `params` in the standardised parameters."""
        return self._without_held(self.record.jacobian)

    @cached_property
    def _shifted_lift(self) -> Array:
        plain = self.record.shifted is None
        return self.lift if plain else self._without_held(self.shifted.jacobian)

    def standardised(self, gradients: Array) -> Array:
        """Turn gradients in theta, in rows, into those in the standardised parameters."""
        return times(self.parameters.gathered(gradients), self._shifted_lift)

    def standardised_as_if_free(self, gradients: Array) -> Array:
        """Do the same, but keep the parts of the parameters that constraints have set."""
        return times(self.parameters.gathered(gradients), self.shifted.jacobian)

    def sets(self, gradients: Array, *, always: bool = False) -> Array:
        """Flag the functions of theta that constraints set: here, or `always`."""
        return self._constrained(self.standardised_as_if_free(gradients), always)

    def spread(self, gradients: Array, cov: Array | None = None) -> Array:
        """Return the `standardised` gradients times a covariance, by default the fit's."""
        cov = self.uncertainty.cov if cov is None else cov
        if id(cov) not in self._lifted:
            self._lifted[id(cov)] = cov, self._shifted_lift @ cov
        return times(self.parameters.gathered(gradients), self._lifted[id(cov)][1])

    @cached_property
    def _lifted(self) -> dict[int, tuple[Array, Array]]:
        """Each covariance with its product, so that a group's errors need few of its rows."""
        return {}

    def errors(self, gradients: Array, cov: Array | None = None) -> Array:
        """Return standard errors of functions of theta, given their gradients in rows."""
        return errors_of(self.standardised(gradients), self.spread(gradients, cov))

    @cached_property
    def is_exact(self) -> bool:
        """Whether the residuals, and so all standard errors, are only round-off."""
        return bool(self.record.n_free and (np.abs(self.uncertainty.cov) < ROUND_OFF**2).all())

    def cleaned(self, values: Array, gradients: Array) -> Array:
        """Return functions of theta without round-off, given their gradients in rows."""
        return without_round_off(values, self.standardised(gradients))

    def eta(self, rows: NewRows) -> Array:
        """Return the predictor. That of a Cox model goes with the record's baseline."""
        eta = self.design(rows.columns, rows.members).fitted(self.theta)
        eta += effects_at(self.record.effects, rows.codes)
        return eta if rows.offset is None else eta + rows.offset

    @cached_property
    def sensitivity(self) -> FixedEffectSensitivity | None:
        """How absorbed effects depend on theta, if there are any."""
        if not self.record.effects:
            return None
        self.require_data("The uncertainty of absorbed effects")
        jacobian = partial(self.own_design.jacobian, self.theta, EXACT)
        return FixedEffectSensitivity(self.analysis, self.fitted, jacobian, len(self.theta))

    def require_data(self, what: str) -> Dependence:
        """Raise if `what` cannot be done, and otherwise return the dependence of the errors."""
        if self.dependence is None:
            raise ValueError(
                f"{what} needs the data, which remove_data() has discarded. Refit, or save with "
                "the data."
            )
        return self.dependence

    def kept(self, name: str, work: Callable[[Dependence], list[Array]]) -> list[Array]:
        """Return what `work` makes of the data. That is done once, and saved with the fit."""
        if name not in self.allowances:
            self.allowances[name] = work(self.require_data("This interval"))
        return self.allowances[name]

    @cached_property
    def rebuilder(self) -> Rebuilder:
        inputs = self.analysis.inputs
        return Rebuilder(self.sample, inputs.formula, inputs.variables, self.allowances)

    @property
    def column_ranges(self) -> Array | None:
        """Each column's lowest and highest value and whether it is a dummy, in rows, if known."""

        def work(_: Dependence) -> list[Array]:
            columns = self.sample.columns
            low, high = columns.min(axis=1), columns.max(axis=1)
            return [np.array([low, high, ((columns == 0) | (columns == 1)).all(axis=1)])]

        known = self.dependence is not None or "ranges" in self.allowances
        return self.kept("ranges", work)[0] if known else None

    @cached_property
    def fitted(self) -> Solution:
        """The estimate with its standardised problem."""
        if self.known is not None:
            return self.known
        whole, slim = self._rebuilt(self.analysis, self.theta), self.analysis.slim
        if (stage := self.analysis.first_stage) is not None:
            return with_first_stage(whole, stage)
        if slim.kept is None:
            return whole
        return replace(whole, slim=self._rebuilt(slim.analysis, slim.narrowed(self.theta)))

    def _rebuilt(self, analysis: Analysis, shifted: Array) -> Solution:
        record = self.record
        problem = constrain(analysis.standardise(), record.settings)
        curves = []
        for curve, saved in zip(problem.curves, record.curves, strict=True):
            constraints = replace(
                curve.constraints, continuous=saved.settings.continuous(saved.n_knots)
            )
            constraints = replace(constraints, skipped=saved.skipped)
            min_segment = MinSegment(*saved.floors, curve.min_segment.ties)
            curves.append(replace(curve, min_segment=min_segment, constraints=constraints))
        problem = problem.with_curves(curves, record.counts)
        problem = replace(problem, loss=problem.loss.with_tuning(record.tuning))
        layout, each = problem.design.layout_with(*record.counts), []
        places = [curve.span for curve in self.sample.curves]
        theta = problem.scaling.shifted(self.shifted.origin, places).to_standard(shifted, layout)
        theta = back_on_rows(problem, theta)
        for saved, (curve, block, lay) in zip(record.curves, problem.parts(theta), strict=True):
            given = Smoothing(saved.bandwidth, saved.settings.kernel, curve.unit)
            width = float(saved.bandwidth * curve.unit @ theta[block][lay.direction])
            each.append(given if saved.settings.bandwidth else Smoothing(width, given.kernel))
        if len(record.equalities):
            problem, theta = identified(problem, theta)
        penalty = (
            None if saved.lam is None or len(curves) > 1 else saved.settings.penalty_at(saved.lam)
        )
        return Solution(problem, theta, Smoothing.joined(each), penalty)

    @cached_property
    def regressors(self) -> Array:
        """The derivative of the predictor in each parameter, as (rows, parameters).

        A parameter that is held gets a column of zeros.
        """
        lay, every, theta = self.layout, slice(None), self.parameters.theta(self.record.params)
        sample, distinct = self.sample, self.sample.distinct
        design = self.parameters.design(distinct.columns, distinct.members)
        jacobian = design.jacobian(theta, self.record.smoothing(), every)
        # Fitted values use the exact hinge, and must lie in the span of these columns.
        jacobian[lay.changes] = design.jacobian(theta, EXACT, every)[lay.changes]
        if self.record.effects:
            whole = self.parameters.design(sample.columns, sample.members)
            exact = partial(whole.jacobian, theta, EXACT)
            sensitivity = FixedEffectSensitivity(self.analysis, self.fitted, exact, len(theta))
            jacobian += sensitivity.gradients(distinct.codes)
        columns, p = self.parameters.gathered(jacobian.T).T, len(sample.linear_names)
        if len(constraints := self.record.constraints):  # only the moves that they allow
            lift = self.record.jacobian[p:]
            sizes = np.linalg.norm(lift, axis=1)
            rows = np.linalg.lstsq(lift.T / sizes, constraints.T, rcond=None)[0].T / sizes
            columns[p:] -= np.linalg.pinv(rows) @ rows @ columns[p:]
        columns[self.held] = 0
        return columns.T

    def as_design(self, exog: Any) -> Any:
        """Map rows of `regressors`, which users get as ``model.exog``, to their design rows.

        Where the two are equally wide, values cannot tell them apart. Then only that array
        itself, or a slice of it, is mapped.
        """
        width = len(self.record.params)
        if not (self.sample.n and isinstance(exog, np.ndarray) and exog.shape[-1:] == (width,)):
            return exog
        handed_out = vars(self).get("regressors", np.empty(0))
        if width == len(self.sample.names) and not np.may_share_memory(exog, handed_out):
            return exog
        plain = self.regressors
        rows = np.atleast_2d(exog)
        if not len(rows) or not (plain == rows[0]).all(axis=1).any():
            return exog
        positions = {row.tobytes(): position for position, row in enumerate(plain)}
        found = [positions.get(row.tobytes(), -1) for row in rows]
        return exog if -1 in found else self.sample.distinct.columns.T[found]

    def new_rows(
        self, exog: Any, exog_linear: Any = None, transform: bool = True, **given: Any
    ) -> NewRows:
        return self.analysis.inputs.new_rows(self.as_design(exog), exog_linear, transform, **given)

    def without_data(self) -> "Fit":
        analysis, kept = self.analysis.without_data(), (dict(self.intervals), dict(self.allowances))
        return Fit(analysis, self.record, self.uncertainty, None, *kept)
