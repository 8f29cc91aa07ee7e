"""Everything that a model knows before a fit: its data and its kind of outcome."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._data.sample import Sample
from .._inference.dependence import Dependence
from .._limits import MAX_KNOTS
from .._outcomes.base import Outcome
from .._problem.problem import Problem
from .._problem.scaling import Moments, Scaling, standardise
from .._search.count import Rule
from .._search.settings import Settings
from .covariance_options import make_dependence
from .inputs import Inputs
from .options import checked_indices
from .parameters import Parameters


@dataclass(frozen=True)
class Analysis:
    """`moments` summarise the columns, and are None once the data have been removed."""

    inputs: Inputs
    outcome: Outcome
    moments: Moments | None

    @classmethod
    def of(cls, inputs: Inputs, outcome: Outcome) -> "Analysis":
        """Check that the data suit the outcome, and that every parameter has its own name."""
        sample, moments = inputs.sample, None
        if sample.n_input:
            sample = outcome.checked(sample)
            moments = sample.moments()
        sample = replace(sample, indices=checked_indices(sample.indices))
        found = cls(replace(inputs, sample=sample), outcome, moments)
        widest = Parameters(sample, found.written_settings, [MAX_KNOTS] * len(sample.indices))
        names = [*widest.names, f"beta[{sample.index_names[0]}]"]
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"Two parameters would be named {name!r}. Rename the column.")
        return found

    @property
    def written_settings(self) -> list[Settings]:
        """The settings of each index as far as the formula gives them."""
        return [Settings(**index.options) for index in self.sample.indices]

    @property
    def sample(self) -> Sample:
        return self.inputs.sample

    def without_data(self) -> "Analysis":
        return Analysis(Inputs(self.sample.emptied(), self.inputs.formula), self.outcome, None)

    def standardise(self) -> tuple[list[Problem], Scaling]:
        if self.moments is None:
            raise ValueError(
                "This model has no data: remove_data() has discarded it. Build the model again."
            )
        sample, loss = self.sample, self.outcome.loss
        self.outcome.check_size(sample)
        return standardise(
            sample.columns,
            sample.widths,
            self.moments,
            sample.y,
            loss,
            sample.weights,
            sample.offset,
        )

    def dependence(self, cov_type: Any, cov_kwds: Any) -> Dependence:
        return make_dependence(cov_type, cov_kwds, self.sample.n, self.inputs.per_row)

    def trusts_dispersion(self, dependence: Dependence) -> bool:
        """Whether the loss's dispersion holds for these data, and the user has not doubted it."""
        return dependence.kind == "nonrobust" and self.outcome.states_dispersion(self.sample)

    def rule(self, settings: Sequence[Settings], dependence: Dependence) -> Rule:
        clusters, trusted = dependence.clusters(self.sample.n), self.trusts_dispersion(dependence)
        return Rule(settings[0].criterion, settings[0].bic_constant, clusters, trusted)
