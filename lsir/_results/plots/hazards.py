"""The plot of scaled Schoenfeld residuals."""

from typing import Any

import numpy as np

from ..quantities.hazards import HazardCheck
from . import drawing
from .canvas import axes_for, label_axes, one_legend
from .labels import plain

_TICKS = 5


def schoenfeld_figure(check: HazardCheck, ax: Any, terms: Any, alpha: float) -> Any:
    """Draw each coefficient against transformed time, on an axis that is labelled with times."""
    drifts, names = check.drifts(alpha), check.fit.parameters.names
    known = {name: [name] for name in drifts}
    known |= {term: [names[j] for j in places] for term, places in check.terms.items()}
    wanted = list(drifts) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not wanted or not set(wanted) <= set(known):
        raise ValueError(f"terms must be among {list(known)}, not {terms!r}.")
    shown = list(dict.fromkeys(name for term in wanted for name in known[term]))
    times = np.unique(check.sets.slot_times)
    places = check.scale(times)
    ticks = np.interp(np.linspace(places[0], places[-1], _TICKS), places, times)
    units = 10 ** np.floor(np.log10(np.gradient(ticks) / 2))  # round each as its neighbours allow
    ticks = np.clip(np.rint(ticks / units), np.ceil(times[0] / units), times[-1] // units) * units
    axes = axes_for(ax, len(shown))
    for name, panel in zip(shown, axes, strict=True):
        drawing.drift(panel, *drifts[name], 1 - alpha)
        panel.set_xticks(check.scale(ticks), [f"{tick:.10g}" for tick in ticks])
        label_axes(panel, plain(check.fit.sample.response), f"coefficient of {plain(name)}")
    one_legend(axes, made_here=ax is None)
    return axes[0].figure
