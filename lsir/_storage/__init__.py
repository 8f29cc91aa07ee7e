"""Saved results: a pickle that calls `restore` on a dict of built-in values.

The name `lsir._storage.restore` and the keys of each format are permanent. When a
class that is saved field by field changes, raise FORMAT and add a migration.
"""

import copyreg
from dataclasses import asdict, fields
from typing import Any

from statsmodels.genmod import families

from .. import _plain
from .._analysis.fit import Fit
from .._analysis.inputs import Inputs
from .._analysis.record import Record, Uncertainty
from .._data.sample import Sample
from .._formula.formula import Formula
from .._inference.dependence import Dependence
from .._models.generalized import GeneralizedLSIR
from .._models.least_squares import LSIR
from .._models.quantile import QuantileLSIR
from .._outcomes.base import Outcome
from .._outcomes.generalized import Generalized, own_copy
from .._outcomes.least_squares import LeastSquares
from .._outcomes.quantile import Quantile
from .._results.wrapper import ResultsWrapper
from .._search.settings import Settings

FORMAT = 1
_MODELS: dict[str, Any] = {
    "least_squares": LSIR,
    "generalized": GeneralizedLSIR,
    "quantile": QuantileLSIR,
}


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _family_state(family: Any) -> dict[str, Any]:
    link, name = family.link, type(family.link).__name__
    options = {
        key: float(getattr(link, key))
        for kind, key in (("Power", "power"), ("NegativeBinomial", "alpha"))
        if name == kind
    }
    named = getattr(families.links, name, None) is type(link) and name != "CDFLink"
    return {
        "name": type(family).__name__,
        "options": {"alpha": float(family.alpha)} if hasattr(family, "alpha") else {},
        # A link of the user's own has no plain form, and is pickled as it is.
        "link": {"name": name, "options": options} if named else link,
    }


def _family(state: dict[str, Any]) -> Any:
    link = state["link"]
    if isinstance(link, dict):
        link = getattr(families.links, link["name"])(**link["options"])
    return getattr(families, state["name"])(link=link, check_link=False, **state["options"])


def _reduce(wrapper: Any) -> tuple[Any, ...]:
    results = wrapper._results
    model, fit = results.model, results._fit
    record, dependence, formula = fit.record, fit.dependence, fit.analysis.inputs.formula
    kind = next(name for name, cls in _MODELS.items() if isinstance(model, cls))
    state = _plain.encode(
        {
            "format": FORMAT,
            "model": kind,
            "sample": _fields(fit.sample),
            "record": _fields(record) | {"settings": asdict(record.settings)},
            "uncertainty": _fields(fit.uncertainty),
            "dependence": None if dependence is None else _fields(dependence),
            "knot_intervals": fit.intervals,
        }
    )
    state["formula"] = None if formula is None else formula.state()
    state["family"] = _family_state(model.family) if kind == "generalized" else None
    return restore, (state,)


def restore(state: dict[str, Any]) -> Any:
    """Rebuild results from their saved state."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This fit was saved in format {state['format']}, but this lsir reads up to format "
            f"{FORMAT}. Upgrade lsir."
        )
    formula = None if state["formula"] is None else Formula.from_state(state["formula"])
    state = _plain.decode(state)
    record = Record(
        **state["record"]
        | {"settings": Settings(**{"criterion": "bic"} | state["record"]["settings"])}
    )
    outcome: Outcome = LeastSquares()
    if state["model"] == "generalized":
        outcome = Generalized(own_copy(_family(state["family"])))
    elif state["model"] == "quantile":
        outcome = Quantile(record.statistics["q"])
    model = _MODELS[state["model"]]._of(Inputs(Sample(**state["sample"]), formula), outcome)
    dependence = None if state["dependence"] is None else Dependence(**state["dependence"])
    uncertainty = Uncertainty(**state["uncertainty"])
    return model._results_of(
        Fit(model._analysis, record, uncertainty, dependence, state["knot_intervals"])
    )


copyreg.pickle(ResultsWrapper, _reduce)
