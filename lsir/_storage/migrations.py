"""Bringing the state of an older format up to the current one, a format at a time."""

import math

import numpy as np

from .._checks import warn
from .._version import __version__
from .plain import decode, encode
from .schema import FORMAT, State

_CANCELLING = 1e11  # terms this many times their sum leave it about five digits


def _factor_from_1(old: State) -> State:
    # Outside C(), format 1 gave a factor's code floats in place of integers.
    kind = {
        "kind": "other" if old["whole_numbers"] else "float",
        "categories": None,
        "ordered": False,
    }
    return old | {"types": dict.fromkeys(old["columns"], kind)}


def _from_1(old: State) -> State:
    record, formula = old["record"], old["formula"]
    outcome = {
        "kind": old["model"],
        "family": old["family"],
        "scale": None,
        "q": record["statistics"].get("q"),
    }
    # Format 1 took the fit with the least BIC, and recorded no contests.
    table, bics = record["selection"], record["selection"]["bic"]
    blanks = {name: [math.nan] * len(bics) for name in ("rival", "gain", "charge", "inflation")}
    chosen = [position == bics.index(min(bics)) for position in range(len(bics))]
    if formula is not None:
        formula = formula | {"factors": list(map(_factor_from_1, formula["factors"].values()))}
    return {
        "format": 2,
        "outcome": outcome,
        "sample": old["sample"] | {"firsts": None},
        "formula": formula,
        "settings": record["settings"] | {"criterion": "bic"},
        "estimate": record | {"selection": table | blanks | {"chosen": chosen}},
        "uncertainty": old["uncertainty"],
        "dependence": old["dependence"],
        "knot_intervals": [
            {"method": method, "at_means": False, "alpha": alpha, "limits": limits}
            for (method, alpha), limits in old["knot_intervals"].items()
        ],
    }


def _constraints_from_2(estimate: State, settings: State) -> State:
    """Format 2 could hold end segments and all knots, which come last in `params`."""
    jacobian, k = decode(estimate["jacobian"]), estimate["n_knots"]
    slopes, knots = jacobian[len(jacobian) - 2 * k - 1 :][: k + 1], jacobian[len(jacobian) - k :]
    rows = [slopes[0]] * (settings["flat"] in ("first", "both"))
    rows += [slopes.sum(axis=0)] * (settings["flat"] in ("last", "both"))
    rows += list(knots) * bool(settings["knots"])
    equalities = np.reshape(rows, (-1, jacobian.shape[1]))
    return {"equalities": encode(equalities), "binding": encode(equalities[:0])}


def _from_2(old: State) -> State:
    names, estimate = old["sample"]["index_names"], old["estimate"]
    settings = old["settings"] | {"degree": 1}
    no_effects = {"n_absorbed": 0, "effects": [], "absorbed_variables": (), "baseline": None}
    return old | {
        "format": 3,
        "sample": old["sample"]
        | {"n_singletons": 0, "n_all_zero": 0, "status": None, "entry": None},
        "groups": [],
        "strata": None,
        "estimate": estimate | no_effects | _constraints_from_2(estimate, settings),
        "dependence": old["dependence"] and old["dependence"] | {"absorbed": 0},
        "indices": [{"name": names[0], "width": len(names), "options": {}}],
        "curves": [estimate | {"settings": settings}],
        "knot_intervals": [kept | {"index": 0} for kept in old["knot_intervals"]],
    }


def _cancels(curve: State) -> bool:
    """Whether rounding shows in a polynomial that has only its coefficients about zero."""
    (low, high), degree = curve["index_range"], curve["settings"]["degree"]
    return degree > 1 and max(abs(low), abs(high)) ** degree > _CANCELLING * (high - low) ** degree


def _from_3(old: State) -> State:
    def untested(table: State) -> State:
        return table | {"pvalue": [math.nan] * len(table["chosen"])}

    if any(map(_cancels, old["curves"])):
        warn(
            "This polynomial lies so far from zero that its saved coefficients have lost "
            "precision, and its predictions are unreliable. Fit it again."
        )
    return old | {
        "format": 4,
        "shifted": None,
        "uncertainty": old["uncertainty"] | {"makes_allowances": False},
        "allowances": {},
        "curves": [curve | {"selection": untested(curve["selection"])} for curve in old["curves"]],
    }


def _from_4(old: State) -> State:
    """Format 5 added jumps, switches and dates, which a fit lacks where their keys are missing."""
    return old | {"format": 5}


def _from_5(old: State) -> State:
    """Format 6 added a curve for each group."""
    return old | {
        "format": 6,
        "indices": [index | {"by": None} for index in old["indices"]],
        "curves": [curve | {"linear_values": None, "skipped": ()} for curve in old["curves"]],
    }


def _from_6(old: State) -> State:
    """Format 7 added what `fit_structure` did, and the version."""
    return old | {"format": 7, "version": "0.1.0", "search": None, "given_names": None}


def _from_7(old: State) -> State:
    """Format 8 added the lags, criterion="test", and the summary's evidence among `allowances`."""
    return old | {"format": 8, "uncertainty": old["uncertainty"] | {"lags": None}}


def _from_8(old: State) -> State:
    """Format 9 added the variables behind the terms, `closed`, and periods without aliases."""
    return old | {"format": 9, "variables": None}


def _from_9(old: State) -> State:
    """Format 10 added survey designs, mixed models, an estimated alpha and instruments."""
    dependence = old["dependence"] and old["dependence"] | {"design": None}
    return old | {
        "format": 10,
        "dependence": dependence,
        "outcome": old["outcome"] | {"estimates_alpha": False},
        "sample": old["sample"] | {"incomplete": None},
        "estimate": old["estimate"] | {"random_effects": None},
        "uncertainty": old["uncertainty"] | {"extra": None},
        **dict.fromkeys(["subjects", "auxiliary", "auxiliary_formula", "roles"]),
    }


_STEPS = dict(
    enumerate([_from_1, _from_2, _from_3, _from_4, _from_5, _from_6, _from_7, _from_8, _from_9], 1)
)


def migrated(state: State) -> State:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This fit was saved by lsir {state['version']}, in format {state['format']}. This is "
            f"lsir {__version__}, which reads up to format {FORMAT}. Upgrade lsir to "
            f"{state['version']} or later."
        )
    while state["format"] < FORMAT:
        state = _STEPS[state["format"]](state)
    return state
