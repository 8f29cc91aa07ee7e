"""What any statsmodels results can do: hypothesis tests, prediction and remove_data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._analysis.curve import curves_of
from .._analysis.fit import Fit
from .._analysis.record import without_round_off
from .._checks import number, warn
from .._formula.parse import linear_constraint
from .._types import Array, Labelled
from .prediction import PredictionResults, predict, prediction
from .quantities.wald import adjusted_f, check_design_df, wald_columns
from .tables.packages import MaketablesPlugin


class _SeesThroughWrappers(type):
    """Makes `isinstance(model.fit(), LSIRResults)` true, though `fit` returns a wrapper."""

    def __instancecheck__(cls, instance: Any) -> bool:
        return super().__instancecheck__(
            instance._results if isinstance(instance, ResultsWrapper) else instance
        )


class BaseResults(LikelihoodModelResults, MaketablesPlugin, metaclass=_SeesThroughWrappers):
    """Statsmodels results around a `Fit`. `describing(model, fit)` gives them their own model."""

    model: Any

    params: Labelled
    normalized_cov_params: Labelled
    scale: float
    use_t: bool

    def __init__(self, model: Any, fit: Fit, describing: Callable[[Any, Fit], Any]) -> None:
        self._fit, self._describing = fit, describing
        record, uncertainty, sample = fit.record, fit.uncertainty, fit.sample
        self.cov_params_default = fit.cov_params
        super().__init__(
            describing(model, fit),
            fit.params,
            self.cov_params_default / (uncertainty.scale or 1),
            uncertainty.scale,
            use_t=uncertainty.use_t,
        )
        self.cov_type = uncertainty.cov_type
        self.cov_kwds: dict[str, Any] = {"description": uncertainty.description}
        if uncertainty.lags is not None:
            self.cov_kwds["maxlags"] = uncertainty.lags
        self.nobs, self.k_constant = float(record.nobs), int(record.has_constant)
        self.df_resid = float(fit.df_resid)
        self.df_model = float(record.n_free - self.k_constant)
        self.df_resid_inference = float(uncertainty.df)
        self.converged = record.converged
        self.mle_retvals = {"converged": record.converged, "iterations": record.iterations}
        self.n_dropped = sample.n_dropped
        self.__dict__.update(record.statistics)

    @property
    def llf(self) -> float:
        """The log-likelihood, with the exact hinge."""
        return self._fit.record.statistics["llf"]

    @property
    def df_design(self) -> int | None:
        """A survey's PSUs less its strata, of those with rows in the domain. Otherwise None."""
        return self._fit.uncertainty.df if self._fit.is_survey else None

    def _penalised(self, name: str, penalty: float) -> float:
        record = self._fit.record
        if kind := self._fit.without_likelihood:
            warn(
                f"{kind} has no likelihood, so {name} cannot compare fits. Use wald_test() or "
                "count_tests()."
            )
        elif self._fit.outcome.is_quasi:
            warn(
                f"With an estimated scale there is no likelihood, and each fit's {name} has its "
                "own scale, so it cannot compare fits. Use count_tests() or compare_f_test(), or "
                "give both fits one number as scale=."
            )
        nuisance = self._fit.outcome.n_nuisance(self._fit.sample)
        return -2 * self.llf + penalty * (record.n_free + record.n_absorbed + nuisance)

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts each knot's place as a parameter."""
        return self._penalised("aic", 2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion. For survival times, the size of the sample is the events."""
        size = self._fit.record.statistics.get("n_events", self.nobs)
        return self._penalised("bic", np.log(size))

    @property
    def bse(self) -> Labelled:
        """The standard errors. The place of a jump along one variable has none, and gets NaN."""
        with np.errstate(invalid="ignore"):  # two-way variances can be negative
            errors = np.sqrt(self.cov_params_default.diagonal())
        of_curve, extra = np.split(errors, [len(self._fit.lift)])
        errors = np.append(
            without_round_off(of_curve, self._fit.lift), np.where(extra, extra, np.nan)
        )
        for curve in curves_of(self._fit):
            errors[curve.places.knots][curve.sharp_knots] = np.nan
        return errors

    @property
    def tvalues(self) -> Labelled:
        """Estimates over their standard errors; NaN for a parameter that is held fixed."""
        return np.divide(
            self.params, self.bse, out=np.full(len(self.params), np.nan), where=self.bse > 0
        )

    @property
    def pvalues(self) -> Labelled:
        """Two-sided p-values. A knot has none, as a place of zero is no hypothesis of interest.

        Nor has a negative binomial's alpha, for which zero is the edge of its range.
        """
        pvalues = wald_columns(self.params, self.bse, 0.05, self._fit.df)["pvalue"]
        pvalues[np.flatnonzero(self._fit.parameters.is_knot)] = np.nan
        pvalues[len(self._fit.lift) :] = np.nan
        return pvalues

    def _statistic(self, name: str) -> float:
        """Return one of `_late_statistics`, which remove_data() keeps."""
        if f"_{name}" not in (kept := self._fit.record.statistics):
            self._fit.require_data(name)
            kept = self._late_statistics
        return kept[f"_{name}"]

    @cached_property
    def _late_statistics(self) -> dict[str, float]:
        """Statistics that are worked out only when asked for."""
        return {}

    @cached_property
    def fittedvalues(self) -> Labelled:
        """The fitted mean, or quantile, at each row, with any random effects of its group."""
        fit = self._fit
        fit.require_data("fittedvalues")
        eta = fit.fitted.structural.user_predictor(fit.sample.offset)
        return fit.outcome.mean(fit.sample.once(eta))

    @cached_property
    def resid(self) -> Labelled:
        """The response less the fitted values."""
        return self._fit.sample.distinct.y - self.fittedvalues

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The estimated effects of each absorbed factor, by level.

        The first factor's include the intercept. The others' are relative to their first level.
        """
        return {
            group.name: pd.Series(effects, group.levels.rename(group.name), copy=True)
            for group, effects in zip(self._fit.sample.groups, self._fit.effects, strict=False)
        }

    def conf_int(self, alpha: float = 0.05) -> Labelled:
        """Return the paper's Wald intervals at level 1 - `alpha`.

        `beta_conf_int`, `slopes` and `knot_conf_int` hold their level better. A negative
        binomial's alpha has a lower limit of at least 0.
        """
        limits, extra = super().conf_int(number("alpha", alpha, 0, 1)), len(self._fit.lift)
        limits[extra:] = np.maximum(limits[extra:], 0)
        return limits

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, given as in statsmodels: ``"knot[1] = 0.5"``."""
        return super().t_test(self._hypothesis(r_matrix), cov_p=cov_p, use_t=use_t)

    def _hypothesis(self, r_matrix: Any) -> tuple[Array, Array]:
        rows, values = linear_constraint(self._fit.names, r_matrix)
        (of_curve, extra), size = np.hsplit(rows, [len(self._fit.lift)]), len(self._fit.lift)
        if of_curve[:, np.isnan(self.bse[:size]) & self._fit.parameters.is_knot].any():
            raise ValueError("The place of a jump has no Wald test. Use knot_conf_int().")
        if extra[:, np.isnan(self.bse[size:])].any():
            raise ValueError("alpha is 0, on the edge of its range, and has no Wald test.")
        if (self._fit.holds(of_curve) & ~extra.any(axis=1)).any():
            raise ValueError(
                "The hypothesis is about something that flat=, shape= or knots= holds fixed, or "
                "that is held because other terms span it. Refit without that constraint."
            )
        return rows, values

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly. The arguments are statsmodels'.

        For a survey, F is the adjusted Wald test, with d - q + 1 degrees of freedom for q
        hypotheses and a design with d.
        """
        rows, values = self._hypothesis(r_matrix)
        count = df_constraints or int(np.linalg.matrix_rank(rows))
        check_design_df(self._fit, count)
        if invcov is None:
            # On a common scale, no constraint is lost for having small units.
            errors = np.sqrt(np.abs(np.diag(self.cov_params(r_matrix=rows, cov_p=cov_p))))
            errors[errors == 0] = 1
            rows, values = rows / errors[:, None], values / errors
        test = super().wald_test(
            (rows, values),
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )
        if not (self._fit.is_survey and test.distribution == "F"):
            return test
        count = int(test.df_num)
        statistic, spare = adjusted_f(test.fvalue * count, count, self._fit.uncertainty.df)
        return ContrastResults(F=statistic, df_denom=float(spare), df_num=count)

    def _terms(self) -> dict[str, list[int]]:
        """Return the positions in `params` of each term's estimated parameters."""
        sample, parameters = self._fit.sample, self._fit.parameters
        terms = {
            term: [j - sample.d for j in places] for term, places in sample.linear_terms.items()
        }
        for (*_, span, _), places in zip(sample.curves, parameters.places, strict=True):
            shift = places.betas.start - span.start - 1
            terms |= {
                f"{places.beta_prefix}beta[{term}]": [j + shift for j in columns]
                for term, columns in sample.terms_in(span).items()
                if columns[0] > span.start
            }
            terms |= {parameters.names[j]: [j] for j in np.r_[places.slopes, places.knots].tolist()}
        free = {
            term: [j for j in places if j not in self._fit.held] for term, places in terms.items()
        }
        return {term: places for term, places in free.items() if places}

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term, with all its columns together. The arguments are statsmodels'."""
        terms, identity = self._terms(), np.eye(len(self.params))
        tests = [
            (name, identity[places])
            for name, places in terms.items()
            if len(places) > 1 or not skip_single
        ]
        for part in combine_terms or ():
            if not (places := [j for name in terms if part in name for j in terms[name]]):
                raise ValueError(
                    f"combine_terms: no term contains {part!r}. The terms are {list(terms)}."
                )
            tests.append((part, identity[places]))
        tests += extra_constraints or []
        rows = []
        for _, hypothesis in tests:
            test = self.wald_test(hypothesis, scalar=scalar)
            rows.append(
                [
                    test.statistic,
                    test.pvalue,
                    *([int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]),
                ]
            )
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not available; write each contrast out for `t_test`."""
        raise NotImplementedError(
            "t_test_pairwise is not available. Pass the contrasts to t_test, as in 'C(g)[T.b] = "
            "C(g)[T.c]'."
        )

    def predict(
        self, exog: Any = None, exog_linear: Any = None, *, transform: bool = True
    ) -> Labelled:
        """Predict at new rows, with the exact hinge. The end segments extend beyond the data.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array_like, optional
            With a formula: its variables, by name; a Series or a dict of scalars is one
            row. With arrays: the index columns, then the linear ones. By default, the
            rows of the fit.
        exog_linear : array_like, optional
            For a model from arrays: the linear columns, if `exog` has only the index ones.
        transform : bool
            If False, `exog` holds design columns even though the model has a formula.

        Returns
        -------
        pandas.Series or numpy.ndarray
            A prediction for each row, NaN where a value is missing.
        """
        rows = self._fit.new_rows(exog, exog_linear, transform)
        return predict(self._fit, rows)

    def get_prediction(
        self, exog: Any = None, exog_linear: Any = None, *, transform: bool = True
    ) -> PredictionResults:
        """Predict with standard errors and intervals. The arguments are those of `predict`."""
        rows = self._fit.new_rows(exog, exog_linear, transform)
        return prediction(self._fit, rows)

    def remove_data(self) -> None:
        """Discard everything that has one value for each row. Prediction and tests still work."""
        if self._fit.dependence is not None:
            record = self._fit.record
            record = replace(record, statistics=record.statistics | self._late_statistics)
            self._fit = replace(self._fit, record=record).without_data()
        self.model = self._describing(self.model, self._fit)
        for name in list(self.__dict__):
            if isinstance(getattr(type(self), name, None), cached_property):
                del self.__dict__[name]
