"""The names and the order of `params`, and the predictor that they describe."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._options import Settings
from .._problem.curve import Curve
from .._problem.design import Design
from .._problem.layout import Shape, layout_for
from .._types import Array

POWERS = "slope", "quadratic", "cubic"  # what the coefficients of each power are called


class Places(NamedTuple):
    """Where one curve's parameters are in `params`, and what the names of each kind start with.

    The curves of an index have the same `betas`, and maybe the same `knots`.
    """

    prefix: str
    betas: slice
    slopes: slice
    knots: slice
    beta_prefix: str
    knot_prefix: str


def _coefficients(settings: Settings, n_knots: int) -> list[str | None]:
    """Name a curve's coefficients as theta has them, with None for those that it has no use for."""
    form, knots, held = settings.form, range(1, n_knots + 1), settings.continuous(n_knots)
    first = [f"{word}[0]" if form.bends else None for word in POWERS[: form.degree]]
    changes = [f"{POWERS[r - 1]}_change[{m}]" for r in form.powers if r for m in knots]
    jumps = [None if m - 1 in held else f"jump[{m}]" for m in knots if form.jump]
    switches = [f"jump[{m}]:{name}" for name in settings.switch or () for m in knots]
    return [*first, *changes, *jumps, *switches]


class Parameters:
    """`params` has the linear terms, then for each index beta (less its 1), slopes and knots.

    Groups have their slopes and knots in turn, and any knots that they share come last.
    `order` gives the positions in theta, which is laid out as `layout` says. There each group
    has its own copy of what they share.
    """

    def __init__(self, sample: Sample, settings: Sequence[Settings], counts: Sequence[int]) -> None:
        self.counts, self._sample, self._settings = list(counts), sample, settings
        shapes = zip(sample.curves, counts, settings, strict=True)
        self.layout = layout_for(
            len(sample.linear_names),
            *(
                Shape(sample.widths[curve.position], k, options.form)
                for curve, k, options in shapes
            ),
        )
        self.names, self.places = list(sample.linear_names), list[Places]()
        self._blank = np.zeros(self.layout.size)
        self._source = np.full(self.layout.size, -1)  # of each entry of theta, in `params`
        self._source[self.layout.linear] = range(len(self.names))
        for position in range(len(sample.indices)):
            self._add_index(
                [j for j, curve in enumerate(sample.curves) if curve.position == position]
            )
        self.order = np.unique(self._source, return_index=True)[1][-len(self.names) :]
        self._copies = np.setdiff1d(np.flatnonzero(self._source >= 0), self.order)
        self.is_knot = np.zeros(len(self.order), bool)
        for places in self.places:
            self.is_knot[places.knots] = True

    def _add_index(self, positions: list[int]) -> None:
        sample, lead, each = self._sample, self._sample.curves[positions[0]], []
        shared = f"{sample.indices[lead.position].name}." * (len(sample.curves) > 1)
        betas = self._add(shared, [f"beta[{name}]" for name in sample.index_names[lead.span][1:]])
        for j in positions:
            settings, count = self._settings[j], self.counts[j]
            prefix = shared if lead.level is None else f"{sample.curves[j].name}."
            slopes = self._add(prefix, [name for name in _coefficients(settings, count) if name])
            names = [f"knot[{m}]" for m in range(1, count + 1)]
            knots = self._add(prefix, [] if settings.share else names)
            each.append(Places(prefix, betas, slopes, knots, shared, prefix))
        if settings.share:
            knots = self._add(shared, names)
            each = [places._replace(knots=knots, knot_prefix=shared) for places in each]
        every = np.arange(len(self.names))
        for j, places in zip(positions, each, strict=True):
            block, lay = self.layout.parts[j]
            shown = [bool(name) for name in _coefficients(self._settings[j], lay.n_knots)]
            source = self._source[block]
            source[lay.slopes][shown], source[lay.knots] = every[places.slopes], every[places.knots]
            source[lay.direction][1:], self._blank[block][lay.direction.start] = every[betas], 1
        self.places += each

    def _add(self, prefix: str, names: list[str]) -> slice:
        self.names += [prefix + name for name in names]
        return slice(len(self.names) - len(names), len(self.names))

    @classmethod
    def matching(
        cls,
        sample: Sample,
        settings: Sequence[Settings],
        params: Any,
        argument: str = "params",
        counts: Sequence[int] | None = None,
    ) -> "Parameters":
        """Infer the numbers of knots from a parameter vector.

        With one curve its length tells. With several, its labels must, or `counts`, or
        the settings.
        """
        straight = cls(sample, settings, [0] * len(settings))
        if len(settings) == 1 and not (counts and settings[0].continuous(counts[0])):
            counts = [max(np.size(params) - len(straight.names), 0) // settings[0].form.per_knot]
        elif isinstance(params, pd.Series) and set(straight.names) <= set(params.index):
            labels = [str(label) for label in params.index]
            starts = [f"{places.knot_prefix}knot[" for places in straight.places]
            counts = [sum(label.startswith(start) for label in labels) for start in starts]
        elif counts is None:
            counts = [options.n_knots or 0 for options in settings]
        found = cls(sample, settings, counts)
        if np.shape(params) != (len(found.names),):
            message = (
                f"{argument} must hold {straight.names}, with each index's slope changes and then "
                f"its knots after its slope, but its shape is {np.shape(params)}."
            )
            if len(settings) > 1:
                message += " With several indices or groups, pass a Series labelled as params is."
            raise ValueError(message)
        return found

    def theta(self, params: Any) -> Array:
        """Rearrange `params` into the layout of the numerical core."""
        theta, values = self._blank.copy(), np.asarray(params, dtype=float)
        theta[self.order], theta[self._copies] = values, values[self._source[self._copies]]
        return theta

    def gathered(self, gradients: Array) -> Array:
        """Turn gradients in theta, along the last axis, into those in `params`."""
        found = gradients.take(self.order, axis=-1)
        if len(self._copies):
            np.add.at(found.T, self._source[self._copies], gradients[..., self._copies].T)
        return found

    def design(
        self, columns: Array, members: Sequence[Array | None], origin: Array | None = None
    ) -> Design:
        """Return the predictor on rows that are laid out like a sample's columns and `members`."""
        sample, curves = self._sample, list[Curve]()
        variables, linear = np.split(columns, [sample.d])
        if origin is not None and origin.any():
            variables = variables - origin[:, None]
        for j, (index, span, options) in enumerate(
            zip(sample.indices, sample.spans, sample.switches, strict=True)
        ):
            curve = Curve(variables[span], multipliers=columns[options] if options else None)
            curves += (
                [curve] if index.by is None else curve.by_groups(members[j], len(index.by.levels))
            )
        shaped = (
            replace(c, form=options.form, closed_left=options.closed == "left")
            for c, options in zip(curves, self._settings, strict=True)
        )
        return Design(linear, tuple(shaped), tuple(self.counts))
