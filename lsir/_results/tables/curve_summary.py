"""What a summary says of one index: its knots and its segments."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._analysis.curve import FittedCurve
from ..._analysis.notes import about
from ..._analysis.parameters import POWERS
from ..._types import Array
from ..quantities.knot_limits import knot_limits, knots_at, other_means, usual_interval
from ..quantities.points import bends_elsewhere
from ..quantities.segments import SIDES, regime_table, slopes_at, straight_rest
from .text import Table, bounds, figure, fixed


def index_equation(names: list[str], beta: Array, title: str = "index") -> str:
    terms = [
        f"{'-' if b < 0 else '+'} {abs(b):.5g}*{name}"
        for name, b in zip(names[1:], beta[1:], strict=True)
    ]
    return " ".join([title, "=", names[0], *terms])


def unbounded_message(name: str, low: float, high: float) -> str:
    side = " or ".join(word for word, limit in (("below", low), ("above", high)) if np.isinf(limit))
    return (
        f"The data do not bound {name} from {side}, so that limit is infinite. "
        "See plot_knot_profile(), and consider fewer knots."
    )


def error_cell(error: float, binds: bool) -> str:
    return "binds" if binds else figure(error) if error else "fixed"


def estimate_cells(
    value: float, error: float, pvalue: float, low: float, high: float, binds: bool
) -> list[str]:
    """Format an estimate and its test, with as many digits as its error supports."""
    spread = error_cell(error, binds)
    return [figure(value, error), spread, fixed(pvalue), figure(low, error), figure(high, error)]


class CurveReport:
    """`names` are those of all the fit's parameters, as the summary shows them."""

    def __init__(self, curve: FittedCurve, names: list[str], alpha: float) -> None:
        self.curve, self.alpha = curve, alpha
        self.method, at_means = usual_interval(curve)
        # Fixed knots are shown as the user gave them.
        self.at_means = at_means and curve.d > 1 and curve.has_free_knots
        rows, shift = curve.record.segment_rows, other_means(curve, self.at_means) @ curve.beta
        knots, errors = knots_at(curve, self.at_means)
        limits = knot_limits(curve, self.method, self.at_means, alpha)
        self.knots = pd.DataFrame(
            np.column_stack([knots, errors, limits, 100 * np.cumsum(rows[:-1]) / sum(rows)]),
            names[curve.places.knots],
            ["at means" if self.at_means else "knot", "std err", *bounds(alpha), "% below"],
        )
        if self.at_means:
            self.knots["knot"] = curve.knots
        elif curve.d > 1:
            self.knots["at means"] = knots_at(curve, True)[0]
        self._set_slopes(curve.edges - shift)
        self.regimes = None
        if curve.settings.form.has_steps:
            regimes = regime_table(curve, alpha)
            regimes[["start", "end"]] -= shift
            names = ["from", "to", "rows", "coef", *self.slopes.columns[-4:]]
            labels = [f"{m}, {term}" for m, term in regimes.index]
            self.regimes = regimes.set_axis(labels).set_axis(names, axis=1)

    def _set_slopes(self, edges: Array) -> None:
        """Make a row for each straight segment, or for each end of a curved one."""
        curve, rows = self.curve, self.curve.record.segment_rows
        names = [
            "slope",
            "std err",
            "P>|z|" if curve.fit.df is None else "P>|t|",
            *bounds(self.alpha),
        ]
        frames, binding = {}, []
        for side, places in zip(
            SIDES[: curve.settings.form.degree], (edges[:-1], edges[1:]), strict=False
        ):
            slopes = slopes_at(curve, side)
            tests = slopes.columns(self.alpha, curve.fit.df, percent=False).values()
            where = (
                {"at": places} if curve.settings.degree > 1 else {"from": places, "to": edges[1:]}
            )
            frames[side] = pd.DataFrame(
                where | {"rows": rows} | dict(zip(names, tests, strict=True))
            )
            binding.append(slopes.binding)
        self.slopes = frames["start"].rename_axis("segment")
        self._binding = np.transpose(binding).ravel()
        if len(frames) > 1:
            both = pd.concat(frames).swaplevel().sort_index(level=0, sort_remaining=False)
            self.slopes = both.set_axis([f"{m}, {side}" for m, side in both.index])

    @property
    def _knot_caption(self) -> str:
        if not self.curve.has_free_knots:
            return "Knots, held fixed"
        where = f" in units of {self.curve.variables[0]}" * self.at_means
        mixed = self.curve.sharp_knots.any() and self.method != "profile"
        method = f"{self.method} or profile" if mixed else self.method
        return f"Knots{where}, with {100 * (1 - self.alpha):g}% {method} intervals"

    @property
    def _equation(self) -> str:
        curve = self.curve
        title = f"index {curve.name}" if curve.places.prefix else "index"
        return index_equation(curve.variables, curve.beta, title)

    def notes(self) -> list[str]:
        sample, position = self.curve.fit.sample, self.curve.position
        return [about(sample, position, note) for note in self.own_notes()]

    def own_notes(self) -> Iterator[str]:
        curve = self.curve
        if curve.n_knots and curve.d > 1 and curve.by is None:
            note = (
                f"'at means' is {curve.variables[0]} at the knot when the other index "
                "variables are at their means."
            )
            if self.at_means:
                note += " So are 'from' and 'to'; 'knot' is on the index itself."
            yield note
        for name, (low, high) in self.knots.iloc[:, 2:4].iterrows():
            if np.isinf([low, high]).any():
                shown = str(name) if curve.by is None else str(name).rpartition(".")[2]
                yield unbounded_message(shown, low, high)
        yield from self._first_variable()
        settings = curve.settings
        if settings.flat and curve.n_knots:
            flat = settings.flat if isinstance(settings.flat, str) else list(settings.flat)
            yield f"flat={flat!r}: the slope is held at zero there."
        if curve.clock is not None:
            yield f"{curve.variables[0]} counts {curve.clock.unit}."
        if curve.sharp_knots.any():
            side = "first value above" if curve.closed_left else "last value below"
            yield (
                f"A jump's knot is the {side} it. Its interval inverts the likelihood "
                "ratio, and the other errors take its place as known."
            )
        elif curve.closed_left:
            yield "Rows on a knot count as above it."
        elif curve.steps.any() and curve.d > 1:
            yield "The steps were smoothed for the fit, so that beta and the knots are normal."
        if settings.degree and not settings.flat:
            yield from self._spanned()
        if settings.shape:
            yield f"The curve is held {' and '.join(settings.shape)} over the range of the data."
        if settings.degree > 1 and curve.n_knots:
            joined = "joined smoothly" if settings.smooth else "continuous at the knots"
            joined = "may break at the knots" if curve.steps.any() else joined
            yield f"The segments are {POWERS[settings.degree - 1]}, and {joined}."
        if settings.degree and not (curve.n_knots or curve.theta[curve.layout.slopes].any()):
            yield "Without a knot, the constraints leave the index no slope."

    def _first_variable(self) -> Iterator[str]:
        """Say where the tables tell less of the first variable than they seem to."""
        curve, fit, first = self.curve, self.curve.fit, self.curve.variables[0]
        if curve.d > 1 and (ranges := fit.column_ranges) is not None:
            (low, high), knots = ranges[:2, curve.span.start], knots_at(curve, True)[0]
            if ((knots < low) | (knots > high)).any():
                yield (
                    f"At the means, a knot lies outside the range of {first}, {low:.4g} to "
                    f"{high:.4g}, so {first} alone never reaches it. If the index's variables have "
                    'one unit, as lags do, read it with along="all" in slopes(), knot_conf_int() '
                    "and curve()."
                )
        if curve.settings.degree and straight_rest(curve).gradients.any():
            yield f"The slopes include the other terms that are straight in {first}."
        if curve.settings.degree and bends_elsewhere(curve):
            yield f"The slopes leave out other terms that bend in {first}. curve() has those too."

    def _spanned(self) -> Iterator[str]:
        """Say what is held because the rest of the model spans it."""
        fit, places = self.curve.fit, self.curve.places
        names, held = fit.parameters.names, fit.always_held
        if places.slopes.start in held:
            relative = self.curve.n_knots and not straight_rest(self.curve).gradients.any()
            rest = " The other slopes are differences from it." * bool(relative)
            yield (
                f"{names[places.slopes.start]} is held at 0, as the other terms or the effects "
                f"span the curve's straight part.{rest}"
            )
        elif betas := [j for j in held if places.betas.start <= j < places.betas.stop]:
            values = ", ".join(f"{names[j]} = {fit.record.params[j]:g}" for j in betas)
            yield f"Without a knot, other terms or the effects overlap this one. Held: {values}."

    def frames(self) -> list[tuple[str, pd.DataFrame]]:
        knots = [(self._knot_caption, self.knots)] * bool(self.curve.n_knots)
        frames = [*knots, *self._segment_frames()]
        places = "knot", "from", "to", "at"
        return [
            (caption, self.curve.dated(frame, *places, *bounds(self.alpha) * (frame is self.knots)))
            for caption, frame in frames
        ]

    def _segment_frames(self) -> list[tuple[str, pd.DataFrame]]:
        frames = [(f"Segment slopes along {self._equation}", self.slopes)]
        regimes = (
            [] if self.regimes is None else [(f"Regimes along {self._equation}", self.regimes)]
        )
        return frames * bool(self.curve.settings.degree) + regimes

    def place(self, value: float, digits: float) -> str:
        return (
            figure(value, digits)
            if self.curve.clock is None
            else self.curve.clock.text(value, digits)
        )

    def tables(self) -> Iterator[Table]:
        resolution = np.ptp(self.curve.record.index_range) / 100
        knots = []
        for binds, (name, knot, error, low, high, below, *rest) in zip(
            self.curve.bound_knots, self.knots.itertuples(), strict=True
        ):
            digits = np.fmin(error or np.inf, resolution)
            first, *places = (self.place(value, digits) for value in (knot, low, high, *rest))
            spread = error_cell(error, binds)
            knots.append([name, first, spread, *places[:2], f"{below:.1f}", *places[2:]])
        if knots:
            yield Table(knots, ["", *self.knots.columns], self._knot_caption)
        for caption, frame in self._segment_frames():
            binding, lines = self._binding if frame is self.slopes else [False] * len(frame), []
            for binds, (name, *row) in zip(binding, frame.itertuples(), strict=True):
                *places, rows, slope, error, pvalue, low, high = row
                cells = estimate_cells(slope, error, pvalue, low, high, binds)
                ends = (self.place(at, resolution) for at in places)
                lines.append([str(name), *ends, str(rows), *cells])
            yield Table(lines, ["", *frame.columns], caption)
