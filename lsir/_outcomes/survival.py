"""Times to an event, through Cox's partial likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._problem.coupling import Coupling, Local
from .._problem.dependence import Dependence
from .._solvers.solution import Solution
from .._types import Array
from .base import Likelihood, Outcome
from .concordance import concordance
from .risk_sets import HazardLoss, RiskSets
from .separation import runaway_term, separating_variables

TIES = "breslow", "efron"
_COVARIANCES = "nonrobust", "HC0", "HC1", "cluster", "survey"
_SUSPECT_RANGE = 15  # of the log hazards; no fit without a maximum stops short of this
_SAME_TIME = 1e-9  # of a time, or of the range of the times if that is less
_ROUNDING, _NEARLY = 1e-13, 0.99


@dataclass(frozen=True)
class Survival(Outcome):
    title = "Cox Linear Spline Index Regression Results"
    loss_name = "deviance"
    saved_as = "survival"

    ties: str = "breslow"

    @property
    def loss(self) -> HazardLoss:
        return HazardLoss()

    def response(self, sample: Sample) -> Array:
        assert sample.status is not None
        return sample.status

    def checked(self, sample: Sample) -> Sample:
        sample = super().checked(sample)
        status = np.ones(sample.n) if sample.status is None else sample.status
        if not np.isin(status, (0, 1)).all():
            raise ValueError(
                f"status must be 1 for an event and 0 for censoring, but has the values "
                f"{np.unique(status)[:6].tolist()}. Pass a comparison, such as data.status == 2."
            )
        if not status.any():
            raise ValueError("There are no events: status is 0 in every row. Check its coding.")
        if negative := int((sample.y < 0).sum()):
            raise ValueError(
                f"{negative} time(s) in {sample.response!r} are negative. Count time from the "
                "start of follow-up, or drop those rows."
            )
        if sample.entry is not None and (late := int((sample.entry > sample.y).sum())):
            raise ValueError(
                f"entry is after {sample.response!r} in {late} row(s). Put both on one time "
                "scale, or drop those rows."
            )
        return replace(sample, status=status)

    def tidied(self, sample: Sample) -> Sample:
        if sample.y.ndim > 1:
            return sample
        if sample.entry is None:
            return replace(sample, y=_without_round_off(sample.y))
        y, entry = np.split(_without_round_off(np.append(sample.y, sample.entry)), 2)
        return replace(sample, y=y, entry=entry)

    def check_size(self, sample: Sample) -> None:
        if (events := int(self.response(sample).sum())) <= len(sample.names):
            raise ValueError(
                f"Too few events: {events}, for {len(sample.names)} columns. Add data or drop "
                "variables."
            )

    def coupling(self, sample: Sample) -> RiskSets:
        strata = np.zeros(sample.n, np.intp) if sample.strata is None else sample.strata.codes
        events = self.response(sample) > 0
        return RiskSets(
            sample.y, events, sample.entry, strata, sample.weights, self.ties == "efron"
        )

    def baseline(self, sample: Sample, coupling: Coupling | None, eta: Array) -> Array:
        assert isinstance(coupling, RiskSets)
        eta = eta if sample.offset is None else eta + sample.offset
        local = coupling.at(self.loss, self.response(sample), eta)
        return np.array([coupling.slot_strata, coupling.slot_times, local.log_baseline()])

    def check_dependence(
        self, sample: Sample, dependence: Dependence, given: Mapping[str, Any]
    ) -> Dependence:
        if dependence.kind not in _COVARIANCES:
            raise ValueError(
                f"cov_type={dependence.kind!r} is not defined for a partial likelihood. Use one "
                f"of {', '.join(map(repr, _COVARIANCES))}."
            )
        # Neither PHReg nor R's coxph corrects for few clusters.
        return (
            dependence if "use_correction" in given else replace(dependence, use_correction=False)
        )

    def states_dispersion(self, sample: Sample) -> bool:
        return sample.weights is None or bool((sample.weights % 1 == 0).all())

    def notes(self, sample: Sample, fitted: Solution) -> list[str]:
        sets, events = fitted.problem.coupling, fitted.problem.size
        assert isinstance(sets, RiskSets)
        eta = fitted.problem.predictor(fitted.theta)
        eta = eta - sets.tops(eta)[sets.strata]
        span = -eta[sets.events].min()
        stopped = span > _NEARLY * sets.widest_range  # and so short of where it was heading
        if np.ptp(eta) > _SUSPECT_RANGE and concordance(sets, eta) > (
            _NEARLY if stopped else 1 - _ROUNDING
        ):
            raise ValueError(
                "The partial likelihood has no maximum: the covariates put the events in their "
                "very order, so the estimates are infinite. Remove the variable that gives the "
                "times away, or fit fewer knots."
            )
        notes, equal = [], np.full(sample.n, events / sample.n)
        columns = fitted.columns.columns(slice(None))
        within = columns - np.array([*map(sets.linearised(equal).imitation, columns)])
        plain = Local(0, equal, equal).information(within)
        if stopped:
            notes.append(
                f"The fitted hazards differ by a factor of exp({span:.0f}), too much to add up "
                "precisely, so the estimates are not reliable. Look for outliers in the "
                "covariates, and for a term that all but gives the times away."
            )
        culprit = separating_variables(sample, [sets.events]) or runaway_term(sample, fitted, plain)
        if culprit is not None:
            notes.append(
                f"The partial likelihood has no maximum: it goes on rising with the coefficient "
                f"of {culprit}, as for a group without events. That estimate and its standard "
                "error are meaningless. Merge or drop that group, or stratify by it."
            )
        if sample.entry is not None and (ties := _entries_at_events(sets, sample.entry)):
            notes.append(
                f"{ties} row(s) enter at the very time of an event, and count as at risk for "
                "it, as in PHReg. R's coxph leaves them out, as is right for rows that continue "
                "an earlier row. For that, add a small amount to entry."
            )
        return notes

    def dispersion_notes(
        self, sample: Sample, fitted: Solution, *, errors: bool, count: bool
    ) -> list[str]:
        if not errors or self.states_dispersion(sample):
            return []
        return [
            "Nonrobust standard errors take weights as numbers of subjects, but these are not "
            "whole. For propensity weights use cov_type='HC0', and for a survey's 'survey'."
        ]

    def loss_factor(self, sample: Sample, fitted: Solution) -> float:
        return 2 * sample.mean_weight

    def statistics(self, sample: Sample, fitted: Solution) -> dict[str, float]:
        size, status = sample.mean_weight, self.response(sample)
        deaths = status.sum() if sample.weights is None else status @ sample.weights
        # The search's weights have a mean of one, which moves the log of every risk set's sum.
        llf, null = -size * np.array([fitted.value, fitted.problem.blank_value]) - deaths * np.log(
            size
        )
        return {"llf": llf, "llnull": null, "deviance": -2 * llf, "n_events": int(status.sum())}

    def likelihood(
        self, sample: Sample, total: float, eta: Array, statistics: Mapping[str, float]
    ) -> Likelihood:
        return Likelihood(-total, -1.0, 0.0)


def _entries_at_events(sets: RiskSets, entry: Array) -> int:
    present = sets.last > sets.first
    return int((sets.slot_times[sets.first[present]] == entry[present]).sum())


def round_off(times: Array) -> Array:
    """Return by how much round-off, as in a subtraction, may have moved each of these times."""
    return _SAME_TIME * np.minimum(np.abs(times), np.ptp(times) if len(times) else 0)


def _without_round_off(times: Array) -> Array:
    """Give times that differ only by round-off their lowest value."""
    distinct, positions = np.unique(times, return_inverse=True)
    firsts = np.diff(distinct, prepend=-np.inf) > round_off(distinct)
    return distinct[firsts][firsts.cumsum() - 1][positions]
