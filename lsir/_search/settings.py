"""The options that define an estimate, and their meaning for a standardised problem."""

from dataclasses import dataclass, replace

import numpy as np

from .._problem.constraints import Constraints
from .._problem.floors import Floors, default_floors, most_ties
from .._problem.penalties import PENALTIES, Penalty
from .._problem.problem import Problem
from .._problem.smoothing import Smoothing, bandwidth_rate

# Weights count repeats if their ratios are this close to whole, and not so large that all are.
_WHOLE, _MOST_REPEATS = 1e-9, 1e6


@dataclass(frozen=True)
class Settings:
    """Checked `fit` keywords, as plain values. See `LSIR.fit` for their meaning."""

    n_knots: int | None = None
    max_knots: int = 5
    penalty: str = "scad"
    concavity: float | None = None
    lam: tuple[float, ...] | None = None
    bic_constant: float | None = None
    kernel: str = "uniform"
    bandwidth: float | None = None
    nu: float = 0.8
    min_segment: int | None = None
    solver: str = "newton"
    knots: tuple[float, ...] | None = None
    flat: str | None = None
    maxiter: int | None = None
    tol: float | None = None
    criterion: str = "robust"

    @property
    def fewest_knots(self) -> int:
        """The knots needed for the index to matter at all, given the flat segments."""
        return Constraints(self.flat).fewest_knots

    def penalty_at(self, lam: float) -> Penalty:
        kind = PENALTIES[self.penalty]
        return kind(lam, self.concavity or kind.default_concavity)


def usual_floors(problem: Problem) -> tuple[int, int]:
    """Return the default floors, which rise as effects take degrees of freedom from the rows."""
    return default_floors(round(problem.n_counted * problem.dilution), problem.design.d)


def constrain(problem: Problem, settings: Settings) -> Problem:
    """Attach the floors, flat segments and fixed knots that the settings ask for."""
    design, problem = problem.design, problem.recounted()
    end, inner = usual_floors(problem)
    if settings.min_segment is not None:
        end = inner = settings.min_segment
    elif settings.knots is not None:
        end = inner = 1
    ties = most_ties(np.dot(np.exp(-np.sqrt(np.arange(design.d))), problem.floor_variables))
    anchors = None if settings.knots is None else problem.axes.first_axis(np.array(settings.knots))
    floors = Floors(end, inner, ties, soft=settings.min_segment is None and anchors is None)
    return replace(problem, floors=floors, constraints=Constraints(settings.flat, anchors))


def room_for_knots(problem: Problem) -> int:
    """Return the most knots that the rows allow, leaving more of them than parameters."""
    floors = problem.floors
    assert floors is not None
    floors = floors.lowest(problem.design.d) if floors.soft else floors
    per_knot = 2 if problem.constraints.anchors is None else 1
    spare = problem.size - 1 - problem.n_free(0)
    return max(min(floors.capacity(problem.n_counted), spare // per_knot), 0)


def default_width(problem: Problem, settings: Settings) -> float:
    """Return the default bandwidth in index standard deviations."""
    n = float(problem.n)
    if problem.weights is not None:
        # Weights that count repeated rows give the bandwidth of the repeated data.
        repeats = problem.weights / problem.weights.min()
        if repeats.max() < _MOST_REPEATS and np.abs(repeats - np.rint(repeats)).max() < _WHOLE:
            n = repeats.sum()
    return bandwidth_rate(n, settings.max_knots, settings.nu)


def smoothing_for(problem: Problem, settings: Settings) -> Smoothing:
    if settings.bandwidth is not None:
        return Smoothing(settings.bandwidth, settings.kernel, problem.unit)
    if problem.constraints.anchors is not None and problem.design.d == 1:
        return Smoothing(0.0, settings.kernel)  # no kink can move, so none needs smoothing
    return Smoothing(default_width(problem, settings), settings.kernel)
