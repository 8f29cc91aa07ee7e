"""Reading a survey's design. It has all the rows of the data, whichever of them a fit uses."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._data.columns import as_floats, is_missing
from .._data.groups import Grouping
from .._data.sample import Sample
from .._problem.dependence import Dependence
from .._problem.survey import SurveyDesign
from .._types import Array
from .grouping import listed
from .inputs import Inputs

_SAME = 1e-6  # relative rounding in a stratum's fpc


def _column(inputs: Inputs, value: Any, name: str) -> pd.Series:
    """Return a design variable for every row of the data."""
    several = isinstance(value, list | tuple) and len(value) != inputs.sample.n_input
    if several and all(isinstance(item, str) for item in value):
        raise ValueError(
            f"{name} must be one column. Of a multistage design, give the first stage. Join "
            "several columns of strata into one."
        )
    try:
        values = inputs.per_input_row(value, name)
    except ValueError as error:
        raise ValueError(f"{error} A design needs the rows outside the fit too.") from None
    if count := int(is_missing(values).sum()):
        raise ValueError(
            f"{name} is missing in {count} row(s) of the data, all of which belong to the design. "
            "Fill it, or drop those rows from the data."
        )
    return values


def _fractions(inputs: Inputs, fpc: Any, strata: Grouping, sizes: Array) -> Array:
    """Return each stratum's sampling fraction, from that or from its population of PSUs."""
    if fpc is None:
        return np.zeros(len(sizes))
    if np.ndim(fpc) == 0 and not isinstance(fpc, str):
        fpc = np.full(len(strata.codes), fpc)
    values, given = as_floats(_column(inputs, fpc, "fpc"), "fpc"), np.empty(len(sizes))
    given[strata.codes] = values
    if (varies := ~np.isclose(values, given[strata.codes], _SAME, 0)).any():
        raise ValueError(
            f"fpc varies within the stratum {strata.levels.tolist()[strata.codes[varies][0]]!r}. "
            "Give each stratum one value: its number of PSUs in the population, or the share of "
            "them that was sampled."
        )
    fractions = given if given.max() <= 1 else sizes / np.where(given > 0, given, np.nan)
    if (bad := ~((fractions >= 0) & (fractions <= 1))).any():
        raise ValueError(
            f"fpc is {given[bad][0]:g} in a stratum with {sizes[bad][0]} sampled PSUs. Give every "
            "stratum its number of PSUs in the population, or every one a share from 0 to 1."
        )
    if inputs.sample.weights is None and not np.allclose(fractions, fractions[0]):
        warn("fpc gives the strata unequal sampling fractions, but the model has no weights=.")
    return fractions


def _of_the_domain(whole: SurveyDesign, psus: Array, sample: Sample) -> Dependence:
    """Return the dependence of the fit's rows, given the PSU of each row of the data."""
    present, codes = np.unique(psus[sample.rows], return_inverse=True)
    if (design := whole.of_psus(present)).df < 1:
        raise ValueError(
            "No stratum has rows of the fit in two PSUs, so the design has no degrees of freedom "
            "here. Widen the subset, or merge strata."
        )
    # As in R's degf, rows with gaps belong to the domain. A stratum of nothing else tells nothing.
    gaps = psus[:0] if sample.incomplete is None else psus[sample.incomplete]
    domain = np.union1d(present, gaps[np.isin(whole.strata[gaps], design.strata)])
    return Dependence("survey", codes[None], design=replace(design, df=whole.of_psus(domain).df))


def survey_dependence(inputs: Inputs, options: Mapping[str, Any]) -> Dependence:
    """Without `strata` there is one stratum, and without `psu` each row is a PSU."""
    sample, n = inputs.sample, inputs.sample.n_input
    if sample.firsts is not None:
        raise ValueError(
            "freq_weights repeat rows, and a survey's weights do not. Pass them as weights=."
        )
    strata, labels = (
        Grouping(name, default, pd.Index(["all"]))
        if options.get(name) is None
        else Grouping.of(name, _column(inputs, options[name], name))
        for name, default in [("strata", np.zeros(n, np.intp)), ("psu", np.arange(n))]
    )
    # The same label in two strata stands for two PSUs.
    keys, psus = np.unique(strata.codes.astype(np.int64) * n + labels.codes, return_inverse=True)
    sizes = np.bincount(keys // n)
    fractions = _fractions(inputs, options.get("fpc"), strata, sizes)
    if (lonely := (sizes == 1) & (fractions < 1)).any():
        if len(sizes) == 1:
            raise ValueError("psu has one value only, so there is no variance. Check the column.")
        raise ValueError(
            f"There is only one PSU in the stratum {listed(strata.levels[lonely].tolist())}, so "
            "its variance is unknown. If you filtered the data, pass all rows and use subset= "
            "instead. Otherwise merge it with a similar stratum, keeping their PSUs' labels apart."
        )
    design = SurveyDesign(keys // n, sizes, fractions, len(keys) - len(sizes))
    if not design.factors.any():
        raise ValueError("fpc says that every PSU was sampled, so there is no variance. Drop fpc.")
    return _of_the_domain(design, psus, sample)
