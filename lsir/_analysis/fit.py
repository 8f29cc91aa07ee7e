"""Everything that results know: the analysis, its estimate and that estimate's uncertainty."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._inference.dependence import Dependence
from .._inference.fitted import AnyFitted, Fitted
from .._outcomes.base import Outcome
from .._problem.floors import Floors
from .._problem.joint import joined
from .._problem.smoothing import EXACT, Smoothing
from .._search.settings import constrain, smoothing_for
from .._types import Array
from .analysis import Analysis
from .fixed_effects import Drift, effects_at
from .inputs import NewRows
from .parameters import Parameters
from .record import Record, Uncertainty, held_by


@dataclass(frozen=True)
class Fit:
    """`dependence` is None once the data have been removed.

    `intervals` remembers knot intervals, which are dear and must outlive the data. Its keys
    are the index's position, the method, whether the knots are read at the means, and alpha.
    `known` is the standardised estimate, unless that has to be rebuilt from the record.
    """

    analysis: Analysis
    record: Record
    uncertainty: Uncertainty
    dependence: Dependence | None
    intervals: dict[tuple[int, str, bool, float], Array] = field(default_factory=dict)
    known: AnyFitted | None = None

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
    def df_resid(self) -> int:
        return self.record.nobs - self.record.n_absorbed - self.record.n_free

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.sample, self.record.settings, self.record.counts)

    @cached_property
    def theta(self) -> Array:
        """The estimate in the user's units, laid out as the spline needs it."""
        return self.parameters.theta(self.record.params)

    @cached_property
    def held(self) -> list[int]:
        """The positions in `params` of the parameters that constraints have set."""
        flags = held_by(self.record.constraints, self.record.jacobian)
        return [j for j in np.flatnonzero(flags).tolist() if j >= len(self.sample.linear_names)]

    def holds(self, gradients: Array, *, always: bool = False) -> Array:
        """Flag the functions of `params` that constraints set: here, or `always`."""
        constraints = self.record.equalities if always else self.record.constraints
        return held_by(constraints, gradients @ self.record.jacobian)

    @cached_property
    def lift(self) -> Array:
        """The derivative of `params` in the standardised parameters."""
        jacobian = self.record.jacobian.copy()
        jacobian[self.held] = 0
        return jacobian

    def errors(self, gradients: Array) -> Array:
        """Return standard errors of functions of theta, given their gradients in rows."""
        mapped = gradients[..., self.parameters.order] @ self.lift
        with np.errstate(invalid="ignore", over="ignore"):  # two-way variances can be negative
            return np.sqrt(((mapped @ self.uncertainty.cov) * mapped).sum(axis=-1))

    def eta(self, rows: NewRows) -> Array:
        eta = self.parameters.design(rows.columns).fitted(self.theta, EXACT)
        eta += effects_at(self.record.effects, rows.codes)
        return eta if rows.offset is None else eta + rows.offset

    @cached_property
    def drift(self) -> Drift | None:
        """How absorbed effects depend on the rest, if there are any."""
        if not self.record.effects:
            return None
        self.require_data("The uncertainty of absorbed effects")
        return Drift(self.analysis, self.fitted, self.parameters, self.theta)

    def require_data(self, what: str) -> Dependence:
        """Raise if `what` cannot be done, and otherwise return the dependence of the errors."""
        if self.dependence is None:
            raise ValueError(
                f"{what} needs the data, which remove_data() has discarded. Refit, or save with "
                "the data."
            )
        return self.dependence

    @cached_property
    def fitted(self) -> AnyFitted:
        """The estimate with its standardised problem."""
        if self.known is not None:
            return self.known
        whole, slim = self._rebuilt(self.analysis, self.theta), self.analysis.slim
        if slim.kept is None:
            return whole
        return replace(whole, slim=self._rebuilt(slim.analysis, slim.narrowed(self.theta)))

    def _rebuilt(self, analysis: Analysis, user: Array) -> AnyFitted:
        (problems, scaling), record = analysis.standardise(), self.record
        layout = Parameters(analysis.sample, record.settings, record.counts).layout
        theta, each = scaling.to_standard(user, layout), []
        for j, (block, lay) in enumerate(layout.parts):
            curve, settings = record.curves[j], record.curves[j].settings
            problem = constrain(problems[j], settings)
            assert problem.floors is not None
            floors = Floors(*curve.floors, problem.floors.ties)
            loss = problem.loss.with_tuning(record.tuning)
            problems[j] = replace(problem, floors=floors, loss=loss)
            width = float(curve.bandwidth * problem.unit @ theta[block][lay.direction])
            default = Smoothing(width, settings.kernel)
            each.append(smoothing_for(problem, settings) if settings.bandwidth else default)
        lam = record.curves[0].lam if len(problems) == 1 else None
        penalty = None if lam is None else settings.penalty_at(lam)
        return Fitted(
            joined(problems, record.counts), scaling, theta, Smoothing.joined(each), penalty
        )

    @cached_property
    def regressors(self) -> Array:
        """The derivative of the predictor in each parameter, as (rows, parameters).

        A parameter that is held gets a column of zeros.
        """
        lay, every = self.parameters.layout, slice(None)
        design = self.parameters.design(self.sample.distinct.columns)
        jacobian = design.jacobian(self.theta, self.record.smoothing(), every)
        # Fitted values use the exact hinge, and must lie in the span of these columns.
        jacobian[lay.changes] = design.jacobian(self.theta, EXACT, every)[lay.changes]
        if self.drift is not None:
            jacobian += self.drift.gradients(self.sample.distinct.codes)
        columns, p = jacobian[self.parameters.order], len(self.sample.linear_names)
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
        own = self.regressors
        rows = np.atleast_2d(exog)
        if not len(rows) or not (own == rows[0]).all(axis=1).any():
            return exog
        positions = {row.tobytes(): position for position, row in enumerate(own)}
        found = [positions.get(row.tobytes(), -1) for row in rows]
        return exog if -1 in found else self.sample.distinct.columns.T[found]

    def new_rows(
        self, exog: Any, exog_linear: Any = None, transform: bool = True, **given: Any
    ) -> NewRows:
        return self.analysis.inputs.new_rows(self.as_design(exog), exog_linear, transform, **given)

    def without_data(self) -> "Fit":
        analysis, intervals = self.analysis.without_data(), dict(self.intervals)
        return replace(self, analysis=analysis, dependence=None, intervals=intervals, known=None)
