"""The saved format: every key, written and read by name.

Only the keys of the options and of an outcome follow from the fields of a class, so the other
classes can change freely. To change a key or its meaning, raise FORMAT and add a step to
`migrations`.
"""

from operator import itemgetter
from typing import Any

import pandas as pd

from .._analysis.analysis import Analysis
from .._analysis.fit import Fit
from .._analysis.inputs import Inputs
from .._analysis.record import CurveRecord, Record, Shifted, Uncertainty
from .._data.columns import ColumnType
from .._data.dates import Clock
from .._data.groups import Grouping
from .._data.sample import Auxiliary, IndexTerm, Sample
from .._formula.factors import Factor
from .._formula.formula import Block, Formula, Variables
from .._models.base import MODELS
from .._options import OPTIONS, Settings
from .._outcomes.base import Outcome
from .._problem.dependence import Dependence
from .._problem.first_stage import Roles
from .._problem.survey import SurveyDesign
from .._version import __version__
from .plain import decode, encode, encode_outside

FORMAT = 10
State = dict[str, Any]

# For each part, its keys. Each is also the name of the attribute that holds it today;
# when an attribute is renamed, map the key to it in `_write` and `_read`.
_KEYS = {
    Sample: "y columns response index_names linear_names terms rows n_input input_labels "
    "n_missing n_zero_weight weights offset sources firsts n_singletons n_all_zero "
    "status entry incomplete",
    Settings: " ".join(OPTIONS),
    Clock: "kind whole_days",
    Grouping: "name codes levels",
    Roles: "endogenous explained controls",
    Auxiliary: "names columns",
    IndexTerm: "name width options",
    CurveRecord: "n_knots bandwidth lam floors selection index_range segment_rows "
    "linear_values skipped",
    Record: "params jacobian n_free nobs has_constant converged iterations statistics tuning "
    "means notes equalities binding "
    "n_absorbed effects absorbed_variables baseline random_effects",
    Shifted: "origin params jacobian",
    Uncertainty: "cov scale use_t df cov_type description makes_allowances lags extra",
    Dependence: "kind groups lag_weights use_correction df_correction absorbed",
    SurveyDesign: "strata sizes fractions df",
    Block: "term names factors",
    Factor: "code columns levels row_wise",
    ColumnType: "kind categories ordered",
}
_SAMPLE_PARTS = {"strata": Grouping, "subjects": Grouping, "auxiliary": Auxiliary, "roles": Roles}
_INTERVAL_KEYS = "index", "method", "at_means", "alpha"


def _write(part: Any) -> State:
    return {key: encode(getattr(part, key)) for key in _KEYS[type(part)].split()}


def _read(kind: Any, state: State, **more: Any) -> Any:
    return kind(**{key: decode(state[key]) for key in _KEYS[kind].split()}, **more)


def _write_any(part: Any) -> State | None:
    return None if part is None else _write(part)


def _read_any(kind: Any, state: State | None) -> Any:
    return None if state is None else _read(kind, state)


def _write_clock(clock: Clock | None) -> State:
    return {"clock": _write_any(clock)}


def _read_clock(state: State) -> Clock | None:
    return _read_any(Clock, state.get("clock"))


def _write_index(index: IndexTerm) -> State:
    return _write(index) | _write_clock(index.clock) | {"by": _write_any(index.by)}


def _read_index(state: State) -> IndexTerm:
    return _read(IndexTerm, state, clock=_read_clock(state), by=_read_any(Grouping, state["by"]))


def _write_dependence(dependence: Dependence | None) -> State | None:
    if dependence is None:
        return None
    return _write(dependence) | {"design": _write_any(dependence.design)}


def _read_dependence(state: State | None) -> Dependence | None:
    if state is None:
        return None
    return _read(Dependence, state, design=_read_any(SurveyDesign, state["design"]))


def _write_variables(variables: Variables | None) -> State | None:
    """Write numbers as they are, and anything else as its distinct values and each row's code."""
    if variables is None:
        return None
    columns = {
        name: series.to_numpy() if series.dtype.kind in "biuf" else pd.factorize(series)
        for name, series in variables.columns.items()
    }
    return {"columns": encode(columns), "rows": encode(variables.rows)}


def _read_variables(state: State | None) -> Variables | None:
    if state is None:
        return None
    columns = {
        name: pd.Series(series[1].take(series[0]) if isinstance(series, tuple) else series)
        for name, series in decode(state["columns"]).items()
    }
    return Variables(columns, decode(state["rows"]))


def write(fit: Fit) -> State:
    """Return a fit as built-in values."""
    formula, second = fit.analysis.inputs.formula, fit.analysis.inputs.auxiliary
    return {
        "format": FORMAT,
        "version": __version__,
        "outcome": _write_outcome(fit.outcome),
        "sample": _write(fit.sample),
        "formula": None if formula is None else write_formula(formula),
        "groups": list(map(_write, fit.sample.groups)),
        **{name: _write_any(getattr(fit.sample, name)) for name in _SAMPLE_PARTS},
        "auxiliary_formula": None if second is None else write_formula(second),
        "indices": list(map(_write_index, fit.sample.indices)),
        "curves": [
            _write(curve) | {"settings": _write(curve.settings)} for curve in fit.record.curves
        ],
        "estimate": _write(fit.record),
        "shifted": _write_any(fit.record.shifted),
        "uncertainty": _write(fit.uncertainty),
        "dependence": _write_dependence(fit.dependence),
        "knot_intervals": [
            dict(zip(_INTERVAL_KEYS, key, strict=True), limits=encode(limits))
            for key, limits in fit.intervals.items()
        ],
        "allowances": encode(fit.allowances),
        "search": encode(fit.record.search),
        "variables": _write_variables(fit.analysis.inputs.variables),
        "given_names": encode(fit.analysis.inputs.given_names),
    }


def read(state: State) -> Fit:
    """Invert `write`."""
    formula, second = (
        None if state[key] is None else read_formula(state[key])
        for key in ("formula", "auxiliary_formula")
    )
    indices = list(map(_read_index, state["indices"]))
    groups = [_read(Grouping, group) for group in state["groups"]]
    parts = {name: _read_any(kind, state[name]) for name, kind in _SAMPLE_PARTS.items()}
    curves = [
        _read(CurveRecord, curve, settings=Settings(**decode(curve["settings"])))
        for curve in state["curves"]
    ]
    shifted = _read_any(Shifted, state["shifted"])
    sample = _read(Sample, state["sample"], indices=indices, groups=groups, **parts)
    inputs = Inputs(
        sample,
        formula,
        None,
        decode(state["given_names"]),
        _read_variables(state["variables"]),
        second,
    )
    return Fit(
        Analysis.of(inputs, _read_outcome(state["outcome"])),
        _read(
            Record,
            state["estimate"],
            curves=curves,
            shifted=shifted,
            search=decode(state["search"]),
        ),
        _read(Uncertainty, state["uncertainty"]),
        _read_dependence(state["dependence"]),
        {
            itemgetter(*_INTERVAL_KEYS)(kept): decode(kept["limits"])
            for kept in state["knot_intervals"]
        },
        decode(state["allowances"]),
    )


def model_class(kind: str) -> Any:
    if kind not in MODELS:
        raise ValueError(
            f"No model has an _outcome_class that is saved as {kind!r}. Upgrade lsir, or import "
            "the module that defines that model."
        )
    return MODELS[kind]


def _write_outcome(outcome: Outcome) -> State:
    model_class(outcome.saved_as)  # so that no file is written that cannot be read
    return {"kind": outcome.saved_as} | outcome.to_saved()


def _read_outcome(state: State) -> Outcome:
    return model_class(state["kind"])._outcome_class.from_saved(state)


def write_formula(formula: Formula) -> State:
    factors = [_write_factor(factor) for factor in formula.factors.values()]
    return {"text": formula.text, "factors": factors, "blocks": list(map(_write, formula.blocks))}


def read_formula(state: State) -> Formula:
    factors = {factor["code"]: _read_factor(factor) for factor in state["factors"]}
    return Formula(state["text"], factors, [_read(Block, block) for block in state["blocks"]])


def _write_factor(factor: Factor) -> State:
    """Write a factor. What it uses that has no plain form is listed as lost."""
    outside, lost = {}, list(factor.lost)
    for name, value in factor.outside.items():
        try:
            outside[name] = encode_outside(value)
        except TypeError:
            lost.append(name)
    try:
        memory = encode(factor.memory)
    except TypeError:
        memory, lost = [], [*lost, "a custom stateful transform"]
    types = {name: _write(kind) for name, kind in factor.types.items()}
    rest = {"types": types, "outside": outside, "memory": memory, "lost": lost}
    return _write(factor) | _write_clock(factor.clock) | rest


def _read_factor(state: State) -> Factor:
    types = {name: _read(ColumnType, kind) for name, kind in state["types"].items()}
    rest = {key: decode(state[key]) for key in ("outside", "memory", "lost")}
    return _read(Factor, state, types=types, clock=_read_clock(state), **rest)
