"""What a kind of outcome must supply."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

from .._data.sample import Sample
from .._problem.coupling import Coupling
from .._problem.dependence import Dependence
from .._problem.effects import Effects
from .._problem.losses import Loss
from .._solvers.solution import Solution
from .._types import Array

SMALLEST_LOSS = 1e-150  # keeps the log-likelihood of an exact fit finite
_OWN_NAMES = "title", "loss_name", "saved_as"


class Likelihood(NamedTuple):
    """A log-likelihood, and its first two derivatives in the total loss."""

    value: float
    first: float
    second: float


@dataclass(frozen=True)
class Outcome(ABC):
    """A loss for the search, and how to report a fit under it in the user's units.

    A saved fit holds the name `saved_as`, which each subclass sets anew, and `to_saved()`.
    """

    title: ClassVar[str]
    loss_name: ClassVar[str]
    saved_as: ClassVar[str]

    def __init_subclass__(cls) -> None:
        # An inherited name would bring a saved fit back as its parent's kind.
        if lacking := [name for name in _OWN_NAMES if name not in vars(cls)]:
            raise TypeError(f"The outcome {cls.__name__} must set {' and '.join(lacking)}.")

    def to_saved(self) -> dict[str, Any]:
        """Return the options as built-in values. Their keys are part of the saved format."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Outcome":
        return cls(**{field.name: saved[field.name] for field in fields(cls)})

    @property
    @abstractmethod
    def loss(self) -> Loss:
        """The loss, in the user's units."""

    @property
    def link(self) -> Any:
        """A statsmodels link from the mean to the predictor, or None for the identity."""
        return None

    @property
    def discrete(self) -> bool:
        """Whether the response takes whole values, so that plots show its binned means."""
        return False

    @property
    def is_quasi(self) -> bool:
        """Whether a dispersion is estimated that the distribution lacks."""
        return False

    @property
    def can_absorb(self) -> bool:
        """Whether the slopes stay consistent beside many fixed effects."""
        return self.loss.quadratic or self.loss.log_scale is not None

    def coupling(self, sample: Sample) -> Coupling | None:
        """Return the parameters that the rows share, if any."""
        return Effects(sample.codes, sample.weights) if sample.groups else None

    def at_estimates(self, nuisance: Any) -> "Outcome":
        """Return the outcome with the nuisance parameters that a loss or a coupling has."""
        return self

    @property
    def extra_params(self) -> dict[str, float]:
        """The nuisance parameter that follows the curve's in `params`, if one does."""
        return {}

    def with_extra_params(self, values: Array) -> "Outcome":
        return self

    def n_nuisance(self, sample: Sample) -> int:
        """Return how many parameters beside the curve's count in AIC and BIC."""
        return len(self.extra_params)

    def random_effects(self, sample: Sample, coupling: Coupling | None, eta: Array) -> Array | None:
        """Return those of each subject at this predictor, in rows, if the model has any."""
        return None

    def baseline(self, sample: Sample, coupling: Coupling | None, eta: Array) -> Array | None:
        """Return what a record keeps of the `coupling` at this predictor, unless it is effects."""
        return None

    def response(self, sample: Sample) -> Array:
        """Return the y of the loss."""
        return sample.y

    def covariance_options(self, sample: Sample, kind: str, given: Any) -> tuple[str, Any]:
        """Return the `cov_type` and `cov_kwds` that the user's stand for."""
        return kind, given

    def check_dependence(
        self, sample: Sample, dependence: Dependence, given: Mapping[str, Any]
    ) -> Dependence:
        """Return a covariance as this outcome has it, given the user's options, or raise."""
        return dependence

    def mean(self, eta: Array) -> Array:
        return eta

    def working_resid(self, y: Array, eta: Array) -> Array:
        """Return residuals on the scale of the predictor."""
        return y - eta

    def checked(self, sample: Sample) -> Sample:
        """Return the sample with its response as the loss needs it, or raise."""
        if sample.y.ndim > 1:
            raise ValueError(
                f"The response {sample.response!r} has {sample.y.shape[1]} columns. It must have "
                "one."
            )
        return sample

    def tidied(self, sample: Sample) -> Sample:
        """Return data that no fit has seen without the flaws that this outcome can mend."""
        return sample

    def check_size(self, sample: Sample) -> None:
        """Raise if there are too few rows for this outcome, though enough for least squares."""
        return

    def states_dispersion(self, sample: Sample) -> bool:
        """Say whether the data are of the kind for which the loss's dispersion holds."""
        return False

    def notes(self, sample: Sample, fitted: Solution) -> list[str]:
        """Return warnings that only this outcome needs, or raise."""
        return []

    def dispersion_notes(
        self, sample: Sample, fitted: Solution, *, errors: bool, count: bool
    ) -> list[str]:
        """Warn if the dispersion is not the stated one, on which `errors` or the `count` rest."""
        return []

    @abstractmethod
    def loss_factor(self, sample: Sample, fitted: Solution) -> float:
        """Return the factor from the standardised loss to the one that `selection` shows."""

    def scale(self, sample: Sample, fitted: Solution) -> float:
        """Return the dispersion in the user's units, or 1 for a loss that has none."""
        return 1.0

    @abstractmethod
    def statistics(self, sample: Sample, fitted: Solution) -> dict[str, float]:
        """Return the fit statistics, which become attributes of the results."""

    @abstractmethod
    def likelihood(
        self, sample: Sample, total: float, eta: Array, statistics: Mapping[str, float]
    ) -> Likelihood:
        """Return the log-likelihood at a total loss. `statistics` are a fit's, or empty."""

    def likelihood_loss(self, sample: Sample, statistics: Mapping[str, float]) -> Loss:
        """Return the loss that `likelihood` takes the total of."""
        return self.loss
