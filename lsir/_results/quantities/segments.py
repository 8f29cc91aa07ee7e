"""The table of a curve's segments: their slopes and their equations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._analysis.allowances import slope_errors, unbound_errors
from ..._analysis.curve import FittedCurve
from ..._analysis.parameters import POWERS
from ..._analysis.record import without_round_off
from ..._problem.layout import derivative, evaluated, pieces
from ..._types import Array
from .wald import critical_value, wald_columns

SIDES = "start", "end"


class Slopes(NamedTuple):
    """Slopes with their standard errors. Those that constraints have set have errors of 0."""

    values: Array
    errors: Array
    binding: Array  # flags for those that an inequality has set
    leeway: Array  # for those, the error downwards and upwards without it, in two rows

    def columns(self, alpha: float, df: float | None, percent: bool) -> dict[str, Array]:
        found = {"slope": self.values} | wald_columns(self.values, self.errors, alpha, df)
        below, above = critical_value(alpha, df) * self.leeway
        found |= {"lower": found["lower"] - below, "upper": found["upper"] + above}
        if percent:
            with np.errstate(over="ignore", invalid="ignore"):
                found["std_err"] = 100 * np.exp(self.values) * self.errors
                found |= {name: 100 * np.expm1(found[name]) for name in ("slope", "lower", "upper")}
        return found


def _edges(curve: FittedCurve, blocks: Array) -> Array:
    """Return the segments' ends from the origin. The outer two are points that move with beta."""
    lay = curve.layout
    shift = (blocks[..., lay.direction] - curve.beta) @ (curve.means - curve.origin)[:, None]
    low, high = np.array(curve.record.index_range) - curve.beta @ curve.origin
    return np.concatenate([low + shift, blocks[..., lay.knots], high + shift], axis=-1)


def _measured(curve: FittedCurve, function: Callable[[Array], Array]) -> Slopes:
    gradients = derivative(function, curve.theta)
    held, padded = curve.holds(gradients), curve.padded(gradients)
    binding = held & ~curve.holds(gradients, always=True)
    shape = curve.settings.shape or ()
    sides = [["increasing" not in shape], ["decreasing" not in shape]]
    return Slopes(
        np.where(held, 0, curve.fit.cleaned(function(curve.theta), padded)),
        np.where(held, 0, slope_errors(curve.fit, padded)),
        binding,
        np.where(binding & sides, unbound_errors(curve.fit, padded) if binding.any() else 0, 0),
    )


def slopes_at(curve: FittedCurve, side: str) -> Slopes:
    """Return each segment's slope at its "start" or its "end"."""

    def slopes(blocks: Array) -> Array:
        edges = _edges(curve, blocks)
        places = edges[..., :-1] if side == "start" else edges[..., 1:]
        return evaluated(pieces(blocks, curve.layout), places, 1)

    return _measured(curve, slopes)


def _average(curve: FittedCurve) -> Slopes:
    """Return the rise over the whole range, divided by its length."""

    def average(blocks: Array) -> Array:
        ends = _edges(curve, blocks)[..., [0, -1]]
        heights = evaluated(pieces(blocks, curve.layout)[..., [0, -1], :], ends)
        return np.diff(heights) / np.diff(ends)

    return _measured(curve, average)


def _equations(curve: FittedCurve, curved: bool) -> dict[str, Array]:
    """Return each segment's coefficients in the index, with any intercept of the model."""
    fit, polynomials = curve.fit, pieces(curve.reported, curve.layout)
    polynomials[:, 0] += fit.record.params[fit.layout.linear] @ curve.intercept
    gradients = curve.padded(derivative(lambda own: pieces(own, curve.layout), curve.reported))
    gradients[:, 0, fit.layout.linear] = curve.intercept
    gradients = fit.parameters.gathered(gradients)
    polynomials = without_round_off(polynomials, gradients @ fit.record.jacobian)
    polynomials[:, 1:][fit.holds(gradients)[:, 1:]] = 0
    names = ("intercept", "linear", *POWERS[1:]) if curved else ("intercept",)
    return dict(zip(names, polynomials.T, strict=False))


def segment_table(curve: FittedCurve, alpha: float, percent: bool, curved: bool) -> pd.DataFrame:
    """If `curved`, each slope is given at both ends of its segment."""
    edges, df = curve.edges, curve.fit.df
    suffixes = {side: f"_{side}" for side in SIDES} if curved else {"start": ""}

    def columns_of(slopes: Callable[[str], Slopes]) -> dict[str, Array]:
        return {
            name + suffix: values
            for side, suffix in suffixes.items()
            for name, values in slopes(side).columns(alpha, df, percent).items()
        }

    rows = curve.record.segment_rows
    places = {"start": edges[:-1], "end": edges[1:], "rows": np.array(rows)}
    table = pd.DataFrame(
        places | columns_of(lambda side: slopes_at(curve, side)) | _equations(curve, curved)
    )
    if percent:
        whole = {"start": edges[:1], "end": edges[-1:], "rows": np.array([sum(rows)])}
        average = pd.DataFrame(whole | columns_of(lambda _: _average(curve)), ["average"])
        table = pd.concat([table, average])
    return curve.dated(table, "start", "end").rename_axis("segment")
