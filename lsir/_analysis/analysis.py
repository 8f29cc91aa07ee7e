"""Everything that a model knows before a fit: its data and its kind of outcome."""

from collections import Counter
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
from .inputs import Inputs
from .options import make_dependence
from .record import Parameters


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
        names = [*Parameters(sample, MAX_KNOTS).names, f"beta[{sample.index_names[0]}]"]
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"Two parameters would be named {name!r}. Rename the column.")
        return cls(replace(inputs, sample=sample), outcome, moments)

    @property
    def sample(self) -> Sample:
        return self.inputs.sample

    def without_data(self) -> "Analysis":
        return Analysis(Inputs(self.sample.emptied(), self.inputs.formula), self.outcome, None)

    def standardise(self) -> tuple[Problem, Scaling]:
        if self.moments is None:
            raise ValueError(
                "This model has no data: remove_data() has discarded it. Build the model again."
            )
        sample, loss = self.sample, self.outcome.loss
        self.outcome.check_size(sample)
        return standardise(
            sample.design, self.moments, sample.y, loss, sample.weights, sample.offset
        )

    def dependence(self, cov_type: Any, cov_kwds: Any) -> Dependence:
        return make_dependence(cov_type, cov_kwds, self.sample.n, self.inputs.per_row)

    def trusts_dispersion(self, dependence: Dependence) -> bool:
        """Whether the loss's dispersion holds for these data, and the user has not doubted it."""
        return dependence.kind == "nonrobust" and self.outcome.states_dispersion(self.sample)

    def rule(self, settings: Settings, dependence: Dependence) -> Rule:
        clusters, trusted = dependence.clusters(self.sample.n), self.trusts_dispersion(dependence)
        return Rule(settings.criterion, settings.bic_constant, clusters, trusted)
