"""Everything that a model knows before a fit: its data and its kind of outcome."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.dates import Clock
from .._data.sample import Sample
from .._inference.knot_test import rule_for
from .._limits import MAX_KNOTS, check_switches
from .._options import Settings, checked_in_index, make_settings
from .._outcomes.base import Outcome
from .._problem.coupling import Coupling, has_free
from .._problem.dependence import Dependence
from .._problem.effects import Effects
from .._problem.first_stage import FirstStage
from .._problem.problem import Problem
from .._problem.standardise import Moments, standardise
from .._search.count import Rule
from .._types import Array
from .absorbing import slimmed, usable_rows
from .covariance_options import covariance_kind, make_dependence
from .grouping import cluster_notes, with_intercepts
from .identification import NO_OVERLAP, Overlap, overlap_of
from .inputs import Inputs
from .instruments import first_stage_of
from .parameters import Parameters


@dataclass(frozen=True)
class Analysis:
    """`moments` summarise the columns, and are None once the data have been removed.

    `overlap` says what the terms have in common. With a `first_stage`, both are of the second.
    """

    inputs: Inputs
    outcome: Outcome
    moments: Moments | None
    coupling: Coupling | None = None
    overlap: Overlap = NO_OVERLAP
    first_stage: FirstStage | None = None

    @classmethod
    def new(cls, inputs: Inputs, outcome: Outcome) -> "Analysis":
        """Do as `of` does, for data that no fit has seen, some of whose rows may be of no use."""
        inputs = replace(inputs, sample=outcome.tidied(inputs.sample))
        if inputs.sample.groups:
            if not outcome.can_absorb:
                raise ValueError(
                    "absorb= needs least squares, or the Poisson family with the log link. In "
                    "other models an effect for each unit biases the slopes unless each unit "
                    "has many rows. If it has, write C(...) in the formula."
                )
            inputs = replace(inputs, sample=usable_rows(outcome.checked(inputs.sample), outcome))
        elif any(index.by is not None for index in inputs.sample.indices):
            # Which dummies are needed depends on whether the outcome has a baseline hazard.
            inputs = replace(inputs, sample=outcome.checked(inputs.sample))
        return cls.of(with_intercepts(inputs), outcome)

    @classmethod
    def of(cls, inputs: Inputs, outcome: Outcome) -> "Analysis":
        """Check that the data suit the outcome, and that every parameter has its own name."""
        sample, moments, coupling, overlap = inputs.sample, None, None, NO_OVERLAP
        stage = None
        if sample.n_input:
            sample = outcome.checked(sample)
            coupling = outcome.coupling(sample)
            stage = None if sample.roles is None else first_stage_of(sample, coupling)
            searched = _searched(sample, stage)
            sample = replace(sample, columns=searched.columns) if sample.controls else sample
            moments = searched.moments(has_free(coupling))
            overlap = overlap_of(searched, moments, coupling)
            moments = replace(moments, overlaps=overlap.exists)
        indices = [
            index._replace(options=checked_in_index(_undated(index.options, index.clock)))
            for index in sample.indices
        ]
        name, count = Counter(index.name for index in indices).most_common(1)[0]
        if count > 1:
            raise ValueError(f"Two indices are named {name!r}. Give one another name=.")
        sample = replace(sample, indices=indices)
        found = cls(replace(inputs, sample=sample), outcome, moments, coupling, overlap, stage)
        most = [MAX_KNOTS * (curve.level is None) for curve in sample.curves]
        widest = Parameters(sample, found.written_settings, most)
        names = [*widest.names, f"beta[{sample.index_names[0]}]", *outcome.extra_params]
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"Two parameters would be named {name!r}. Rename the column.")
        return found

    @property
    def written_settings(self) -> list[Settings]:
        """The settings of each curve as far as the formula gives them."""
        each = [Settings(**index.options) for index in self.sample.indices]
        return [each[curve.position] for curve in self.sample.curves]

    def settings(self, arguments: Mapping[str, Any]) -> list[Settings]:
        """Return those of each curve, given the arguments of a call such as `fit`."""
        indices = self.sample.indices
        clocks = (index.clock for index in indices if not {"knots", "n_knots"} & set(index.options))
        each = make_settings(
            _undated(arguments, next(clocks, indices[0].clock)),
            [index.options for index in indices],
            len(self.sample.curves),
        )
        for options, span in zip(each, self.sample.spans, strict=True):
            if not (options.fixes_knots or options.n_knots == 0):
                check_switches(options.form.switches, self.sample.columns[span])
        steps = [
            options.form.has_steps and index.width == 1
            for options, index in zip(each, indices, strict=True)
        ]
        written = [
            has for has, index in zip(steps, indices, strict=True) if index.options.get("closed")
        ]
        if not all(written) or (arguments.get("closed") and not any(steps)):
            raise ValueError(
                "closed= says on which side of a jump or a switch its knot lies, along an index of "
                "one variable. Add jump=True, or leave closed out."
            )
        for j in self.overlap.unsigned:
            if {"increasing", "decreasing"} & {*(each[j].shape or ())} and not each[j].flat:
                raise ValueError(
                    f"Other terms or the effects span the slope of the index {indices[j].name!r}, "
                    "so a monotone shape means nothing. Keep its first variable in this index "
                    "alone, hold a segment flat, or leave shape out."
                )
        return [each[curve.position] for curve in self.sample.curves]

    @property
    def sample(self) -> Sample:
        return self.inputs.sample

    @property
    def factors(self) -> Array:
        """The codes of the absorbed factors or the strata, in rows."""
        none = np.empty((0, self.sample.n), np.intp)
        return none if self.coupling is None else self.coupling.factors

    def without_data(self) -> "Analysis":
        inputs = replace(self.inputs, sample=self.sample.emptied(), table=None, variables=None)
        return Analysis(inputs, self.outcome, None)

    def standardise(self) -> Problem:
        if self.moments is None:
            raise ValueError(
                "This model has no data: remove_data() has discarded it. Build the model again."
            )
        sample, loss = _searched(self.sample, self.first_stage), self.outcome.loss
        self.outcome.check_size(sample)
        return standardise(
            sample.columns,
            sample.widths,
            sample.switches,
            sample.members,
            self.moments,
            self.outcome.response(sample),
            loss,
            sample.weights,
            sample.offset,
            self.coupling,
        )

    def at_estimates(self, problem: Problem) -> "Analysis":
        """Return the analysis with the nuisance parameters that a fit's problem has."""
        if problem.nuisance is None:
            return self
        outcome = self.outcome.at_estimates(problem.nuisance)
        return replace(self, outcome=outcome, coupling=outcome.coupling(self.sample))

    def split(self, params: Any) -> tuple[Any, Outcome]:
        """Return the curve's part of `params`, and the outcome at the rest of them."""
        if not (names := list(self.outcome.extra_params)):
            return params, self.outcome
        if isinstance(params, pd.Series) and set(names) <= set(params.index):
            return params.drop(names), self.outcome.with_extra_params(params[names].to_numpy())
        curve_params, extra = np.split(np.atleast_1d(params), [-len(names)])
        return curve_params, self.outcome.with_extra_params(extra)

    def under(self, cov_type: Any) -> "Analysis":
        """Return the analysis for a covariance. A survey's weights get a mean of 1, as in R."""
        sample = self.sample
        if covariance_kind(cov_type) != "survey" or sample.weights is None:
            return self
        sample = replace(sample, weights=sample.weights / sample.mean_weight)
        coupling = None if self.coupling is None else self.coupling.weighted(sample.weights)
        return replace(self, inputs=replace(self.inputs, sample=sample), coupling=coupling)

    def dependence(self, cov_type: Any, cov_kwds: Any) -> Dependence:
        options = self.outcome.covariance_options(self.sample, covariance_kind(cov_type), cov_kwds)
        found = make_dependence(*options, self.inputs)
        found = self.outcome.check_dependence(self.sample, found, cov_kwds or {})
        cluster_notes(self.sample, found)  # which raises before a search could fail
        return (
            found.with_effects(self.sample.codes) if isinstance(self.coupling, Effects) else found
        )

    @property
    def slim(self) -> "Slim":
        """The analysis that a search should run: with wide sets of dummies absorbed."""
        return self._slim or Slim(self, None)

    @cached_property
    def _slim(self) -> "Slim | None":
        if self.moments is None or self.first_stage is not None:
            return None
        if (found := slimmed(self.sample, self.outcome)) is None:
            return None
        sample, kept = found
        moments = replace(sample.moments(True), overlaps=self.moments.overlaps)
        coupling = self.outcome.coupling(sample)
        return Slim(Analysis(Inputs(sample), self.outcome, moments, coupling), kept[sample.d :])

    def trusts_dispersion(self, dependence: Dependence) -> bool:
        """Whether the loss's dispersion holds for these data, and the user has not doubted it."""
        return dependence.kind == "nonrobust" and self.outcome.states_dispersion(self.sample)

    def rule(self, settings: Sequence[Settings], dependence: Dependence) -> Rule:
        return rule_for(settings[0], dependence, self.trusts_dispersion(dependence))


def _searched(sample: Sample, stage: FirstStage | None) -> Sample:
    if stage is None:
        return sample
    columns, y = stage.second_stage
    return replace(sample, columns=columns, y=y)


def _undated(options: Mapping[str, Any], clock: Clock | None) -> Mapping[str, Any]:
    if clock is None or "knots" not in options:
        return options
    return {**options, "knots": clock.knots(options["knots"])}


class Slim(NamedTuple):
    """An analysis without wide sets of dummies. `kept` flags the linear columns, if any went."""

    analysis: Analysis
    kept: Array | None

    def narrowed(self, theta: Array) -> Array:
        """Drop the dummies' coefficients from a fit in the user's units."""
        return theta if self.kept is None else np.delete(theta, np.flatnonzero(~self.kept))
