"""Tests of one fit against a larger one."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._analysis.curve import FittedCurve, curves_of
from ..._analysis.fit import Fit
from ..._analysis.nulls import with_count, without_knots
from ..._checks import warn
from ..._inference.knot_test import KnotTest, SupScore
from ..._problem.dependence import Dependence
from ..._progress import reporting

_LOSSES = "ssr", "deviance", "check_loss"
_SLACK = 1.0  # chi-squared units by which a search may fall short of a fit that it contains


def compare(
    larger: Any, fit: Fit, smaller: Any, restricted: Fit | None, *, use_f: bool
) -> tuple[float, float, float]:
    """Compare two results, given their fits. Statsmodels' results have none."""
    dependence = fit.require_data("Comparing fits")
    by_likelihood = fit.fitted.problem.nuisance is not None
    name = "llf" if by_likelihood else next(name for name in _LOSSES if hasattr(larger, name))
    _check_rows(larger, smaller)
    if not hasattr(smaller, name):
        raise ValueError(f"restricted has no {name}, so it is another kind of model than this fit.")
    if by_likelihood and restricted is None:
        raise ValueError("restricted must be a fit of lsir, by the same model as this one.")
    ours, theirs = _loss_of(larger.model, fit), _loss_of(smaller.model, restricted)
    differences = [key for key in ours if _differs(ours[key], theirs.get(key, ours[key]))]
    if by_likelihood and {"family", "random effects"} & {*differences}:
        raise ValueError(
            f"restricted differs in its {' and '.join(differences)}. A variance or alpha of 0 lies "
            "on the edge of its range, where the ratio is not chi-squared. Compare their aic."
        )
    df = _nesting(larger, smaller)
    if differences:
        raise ValueError(
            f"restricted differs in its {' and '.join(differences)}, so the two losses cannot be "
            "compared. Fit both alike."
        )
    fitted, fall = fit.fitted, getattr(smaller, name) - getattr(larger, name)
    unit = fit.outcome.loss_factor(fit.sample, fitted) * fitted.dispersion / 2
    statistic = -2 * fall if by_likelihood else fall / unit
    if statistic < -_SLACK and fit.sample.roles is None:
        warn("restricted fits better than this fit, so it is not nested in it and p is not valid.")
    if use_f:
        statistic /= df
    elif (
        not by_likelihood
        and fitted.problem.loss.quadratic
        and fitted.problem.loss.dispersion is None
    ):
        statistic = larger.nobs * np.log1p(fall / getattr(larger, name))
    if further := [pair for pair in _paired(fit, restricted) if pair.extra_knots > 0]:
        test = _further_knot(further, dependence, df)
        return test.statistic, test.pvalue, df
    if any(pair.changes_steps for pair in _paired(fit, restricted)):
        raise ValueError(
            "The fits differ in what jumps or switches at estimated knots, for which there is no "
            "valid p-value. Fix the knots in both, or use jump='auto'."
        )
    if kind := fit.without_likelihood or (restricted and restricted.without_likelihood):
        raise ValueError(f"{kind} has no likelihood ratio. Test the terms with wald_test.")
    if any(each is not None and len(each.record.binding) for each in (fit, restricted)):
        warn("A constraint binds, so the statistic has no usual distribution and p is rough.")
    if dependence.kind != "nonrobust":
        warn("This test assumes independent errors, whatever cov_type says. Use wald_test.")
    pvalue = stats.f.sf(statistic, df, larger.df_resid) if use_f else stats.chi2.sf(statistic, df)
    return float(statistic), float(pvalue), df


def _check_rows(larger: Any, smaller: Any) -> None:
    ours, theirs = larger.model.endog, smaller.model.endog
    if theirs is not None and not (
        np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs)
    ):
        raise ValueError(
            "restricted has other rows or another response. Fit both to the same rows."
        )


def _nesting(larger: Any, smaller: Any) -> float:
    """Return the difference in degrees of freedom, if the fits can be nested."""
    df = float(smaller.df_resid - larger.df_resid)
    if df <= 0 or getattr(smaller, "n_knots", 0) > larger.n_knots:
        raise ValueError("restricted must be the fit with fewer parameters, and no more knots.")
    if getattr(smaller, "q", None) != getattr(larger, "q", None):
        raise ValueError("restricted is a fit of another quantile. Use the same q for both.")
    return df


def _loss_of(model: Any, fit: Fit | None) -> dict[str, Any]:
    """Return what defines a fit's loss, beside its response. Statsmodels' results have no `fit`."""
    found: dict[str, Any] = {}
    if (family := getattr(model, "family", None)) is not None:
        found["family"] = f"{type(family).__name__} {getattr(family, 'alpha', '')}"
        found["link"] = f"{type(family.link).__name__} {getattr(family.link, 'power', '')}"
    if fit is None:
        names = ["var_weights", "freq_weights", "n_trials"] if family else ["weights"]
        parts = [getattr(model, name, 1) for name in names]
        return found if model.endog is None else found | {"weights": math.prod(parts)}
    sample = fit.sample
    found["ties"] = getattr(fit.outcome, "ties", "")
    if fit.outcome.extra_params:
        found["family"] = "negbin"
    found["instruments"] = found["random effects"] = ""
    if sample.roles is not None and sample.auxiliary is not None:
        found["instruments"] = str(sample.auxiliary.names)
    if sample.subjects is not None and sample.auxiliary is not None:
        found["random effects"] = f"{sample.auxiliary.names} {len(sample.subjects.levels)}"
    if not sample.n:
        return found
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    return found | {
        "weights": sample.totals(weights),
        "status": 1 if sample.status is None else sample.status,
        "entry": 0 if sample.entry is None else sample.entry,
        "strata": 0 if sample.strata is None else pd.factorize(sample.strata.codes)[0],
    }


def _differs(first: Any, second: Any) -> bool:
    return first != second if isinstance(first, str) else not np.allclose(first, second, atol=0)


class _Pair(NamedTuple):
    """A curve of the larger fit, and the restricted fit's on the same variables, if any."""

    larger: FittedCurve
    smaller: FittedCurve | None

    @property
    def fewer(self) -> int:
        return 0 if self.smaller is None else self.smaller.n_knots

    @property
    def changes_steps(self) -> bool:
        """Whether the larger curve has estimated steps that the restricted one lacks."""
        larger, smaller = self
        if smaller is None or not (larger.has_free_knots and larger.steps.any()):
            return False
        return not (smaller.has_free_knots and np.array_equal(larger.steps, smaller.steps))

    @property
    def extra_knots(self) -> int:
        return (self.larger.n_knots - self.fewer) * self.larger.has_free_knots


def _paired(fit: Fit, restricted: Fit | None) -> list[_Pair]:
    others = [] if restricted is None else curves_of(restricted)
    pairs = []
    for curve in curves_of(fit):
        alike = [other for other in others if set(other.variables) & set(curve.variables)]
        named = [other for other in alike if other.name == curve.name]
        pairs.append(_Pair(curve, next(iter(named + alike), None)))
    return pairs


def _further_knot(pairs: list[_Pair], dependence: Dependence, df: float) -> SupScore:
    """Return the sup-score test for one more knot in the restricted curve."""
    (curve, smaller), count = pairs[0], pairs[0].fewer
    analysis = curve.fit.analysis
    alike = smaller is None or (
        set(smaller.variables) == set(curve.variables)
        and smaller.settings.form == curve.settings.form
        and smaller.settings.switch == curve.settings.switch
        and (smaller.settings.flat == curve.settings.flat if count else not smaller.settings.flat)
    )
    # Without a slope, the first step brings the direction too.
    turning = (curve.d - 1) * (not curve.settings.degree and not count)
    added = curve.settings.form.per_knot * pairs[0].extra_knots + turning
    alike &= smaller is None or smaller.level == curve.level
    if len(pairs) > 1 or not alike or df != added:
        raise ValueError(
            "The fits differ in the number of estimated knots and in something else too, for "
            "which there is no valid p-value. Compare them in two steps."
        )
    with reporting("testing for a knot"):
        if smaller is not None and count:
            smaller.fit.require_data("Comparing fits")
            null = with_count(smaller, count, dependence)
        else:
            null = without_knots(analysis, curve.settings, dependence, curve)
        return KnotTest(curve.settings, analysis.trusts_dispersion(dependence)).one_more(null)
