"""Saved results: a pickle that calls `restore` on a dict of built-in values.

The name `lsir._storage.restore` and the keys of each format are permanent. When a
class that is saved field by field changes, raise FORMAT and add a migration.
"""

import copyreg
from dataclasses import asdict, fields
from typing import Any

from statsmodels.genmod import families

from .. import _plain
from .._analysis.record import Record, Uncertainty
from .._data.sample import Sample
from .._formula.formula import Formula
from .._inference.dependence import Dependence
from .._models.generalized import GeneralizedLSIR
from .._models.least_squares import LSIR
from .._models.quantile import QuantileLSIR
from .._results.base import ResultsWrapper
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
    model, record, dependence = results.model, results._record, results._dependence
    kind = next(name for name, cls in _MODELS.items() if isinstance(model, cls))
    state = _plain.encode(
        {
            "format": FORMAT,
            "model": kind,
            "sample": _fields(model._sample),
            "record": _fields(record) | {"settings": asdict(record.settings)},
            "uncertainty": _fields(results._uncertainty),
            "dependence": None if dependence is None else _fields(dependence),
            "knot_intervals": results._intervals,
        }
    )
    state["formula"] = None if model._formula is None else model._formula.state()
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
    model = object.__new__(_MODELS[state["model"]])
    if state["model"] == "generalized":
        model._set_family(_family(state["family"]))
    elif state["model"] == "quantile":
        model = model._at(record.statistics["q"])
    model._setup(Sample(**state["sample"]), formula)
    dependence = None if state["dependence"] is None else Dependence(**state["dependence"])
    results = model._results_class(model, record, Uncertainty(**state["uncertainty"]), dependence)
    results._intervals = state["knot_intervals"]
    return ResultsWrapper(results)


copyreg.pickle(ResultsWrapper, _reduce)
