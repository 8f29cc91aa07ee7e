"""The words on a plot's axes, made from the user's own."""

import re

from statsmodels.genmod.families import links

from ..._analysis.allowances import may_lack_a_knot
from ..._analysis.curve import FittedCurve
from ..quantities.sections import Section


def plain(name: str) -> str:
    """Take out of a term what only the formula language needs: np.log(Q('a b')) is log(a b)."""
    name = re.sub(r"""\bQ\((['"])(.*?)\1\)""", r"\2", name)
    return re.sub(r"^I\(([^()]*)\)$", r"\1", re.sub(r"\b(?:np|numpy)\.(?=\w+\()", "", name))


def axis_label(curve: FittedCurve) -> str:
    first, *others = map(plain, curve.variables)
    if len(others) > 1:
        return f"index as {first}, with {len(others)} other variables at their means"
    return f"index as {first}, with {others[0]} at its mean" if others else first


def section_label(section: Section) -> str:
    if section.is_all:
        return f"{plain(section.curve.variables[0])} and the index's other variables, all equal"
    return axis_label(section.curve) if section.covers_index else plain(section.title)


def response_label(curve: FittedCurve, means: bool) -> str:
    """Name the predictor, or with `means` the response, and what is held."""
    sample, link = curve.fit.sample, curve.fit.outcome.link
    label = plain(sample.response)
    if type(link) is links.Logit and not means:
        label = f"log odds of {label}"
    elif link is not None and not isinstance(link, links.Identity) and not means:
        label = f"{type(link).__name__.lower()} of the mean of {label}"
    label += " without the offset" * (sample.offset is not None)
    intercepts = 1 if curve.by is None else len(curve.by.levels)
    has_others = len(sample.indices) > 1 or sample.groups or len(sample.linear_names) > intercepts
    return label + ", other terms at their means" * bool(has_others)


def band_label(curve: FittedCurve, alpha: float, has_level: bool) -> str:
    label = f"{1 - alpha:.0%} band" + ", allowing for a missed knot" * may_lack_a_knot(curve)
    averaged = has_level and bool(curve.fit.record.effects)
    return label + ",\nat the average of the fixed effects" * averaged
