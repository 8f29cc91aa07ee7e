"""What any statsmodels results can do: covariance, tests, prediction and saving."""

import copy
import os
import pickle
import shutil
import uuid
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._analysis.record import Parameters, Record, Uncertainty
from .._checks import flag, number
from .._formula.parse import linear_constraint
from .._inference.dependence import Dependence
from .._inference.fitted import Fitted
from .._problem.smoothing import EXACT, Smoothing
from .._problem.spline import Design, blocks
from .._types import Array
from .prediction import PredictionResults


class StandardResults(LikelihoodModelResults):
    """Results that own a copy of their model, so that no other fit can relabel them."""

    model: Any

    def __init__(
        self, model: Any, record: Record, uncertainty: Uncertainty, dependence: Dependence | None
    ) -> None:
        self._record, self._uncertainty, self._dependence = record, uncertainty, dependence
        self._parameters = Parameters(model._sample, record.n_knots)
        self._theta = self._parameters.theta(record.params)
        self._intervals: dict[tuple[str, float], Array] = {}
        jacobian = record.jacobian.copy()
        jacobian[self._held()] = 0
        self._jacobian = jacobian
        cov = jacobian @ uncertainty.cov @ jacobian.T
        self.cov_params_default = (cov + cov.T) / 2
        normalized = self.cov_params_default / (uncertainty.scale or 1)
        super().__init__(
            model._for_results(record),
            record.params.copy(),
            normalized,
            uncertainty.scale,
            use_t=uncertainty.use_t,
        )
        self.cov_type, self.cov_kwds = (
            uncertainty.cov_type,
            {"description": uncertainty.description},
        )
        self.nobs, self.k_constant = float(record.nobs), int(record.has_constant)
        self.df_resid, self.df_model = (
            self.nobs - record.n_free,
            float(record.n_free - self.k_constant),
        )
        self.df_resid_inference = float(uncertainty.df)
        self.converged = record.converged
        self.mle_retvals = {"converged": record.converged, "iterations": record.iterations}
        self.n_dropped = model._sample.n_missing + model._sample.n_zero_weight
        self.__dict__.update(record.statistics)
        self.aic = -2 * self.llf + 2 * record.n_free
        self.bic = -2 * self.llf + np.log(record.nobs) * record.n_free

    def _held(self) -> list[int]:
        """Return the positions of the parameters that were not estimated."""
        settings, names = self._record.settings, self._parameters.names
        held = self._parameters.knot_names * bool(settings.knots) + ["slope[0]"] * (
            settings.flat in ("first", "both")
        )
        return [names.index(name) for name in held]

    @property
    def llf(self) -> float:
        """The log-likelihood, with the exact hinge."""
        return self._record.statistics["llf"]

    @property
    def tvalues(self) -> Array:
        """Estimates over their standard errors; NaN for a parameter that is held fixed."""
        return np.divide(
            self.params, self.bse, out=np.full(len(self.params), np.nan), where=self.bse > 0
        )

    @property
    def _df(self) -> float | None:
        return self.df_resid_inference if self.use_t else None

    def _require_data(self, what: str) -> None:
        if not self.model._sample.n:
            raise ValueError(
                f"{what} needs the data, which remove_data() has discarded. Refit, or save with "
                "the data."
            )

    @cached_property
    def _fitted(self) -> Fitted:
        return self.model._restore(self._record)

    def _errors(self, gradients: Array) -> Array:
        """Return standard errors of functions of theta, given their gradients in rows."""
        mapped = gradients[..., self._parameters.order] @ self._jacobian
        with np.errstate(
            invalid="ignore", over="ignore"
        ):  # two-way clustering can give a negative variance
            return np.sqrt(((mapped @ self._uncertainty.cov) * mapped).sum(axis=-1))

    @cached_property
    def fittedvalues(self) -> Array:
        """The fitted mean, or quantile, at each row."""
        self._require_data("fittedvalues")
        return self.model._mean(self.model._user_predictor(self._fitted))

    @cached_property
    def resid(self) -> Array:
        """The response less the fitted values."""
        return self.model._sample.y - self.fittedvalues

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return Wald intervals at level 1 - `alpha`. For knots, prefer `knot_conf_int`."""
        return super().conf_int(number("alpha", alpha, 0, 1))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Any:
        """Return the same estimate with another covariance.

        Parameters
        ----------
        cov_type : str
            As in `fit`.
        use_t : bool, optional
            By default, as in these results.
        **cov_kwds
            The options of that covariance, such as ``groups`` or ``maxlags``.

        Returns
        -------
        results
            New results; these are unchanged.
        """
        self._require_data("get_robustcov_results")
        use_t = self.use_t if use_t is None else flag("use_t", use_t)
        return self.model._results(
            self._record, self._fitted, self.model._dependence(cov_type, cov_kwds), use_t
        )

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, given as in statsmodels: ``"knot[1] = 0.5"``."""
        return super().t_test(self._hypothesis(r_matrix), cov_p=cov_p, use_t=use_t)

    def _hypothesis(self, r_matrix: Any) -> tuple[Array, Array]:
        rows, values = linear_constraint(self._parameters.names, r_matrix)
        mapped, sizes = rows @ self._jacobian, np.abs(rows) @ self.bse
        variances = np.abs(((mapped @ self._uncertainty.cov) * mapped).sum(axis=1))
        constrained = (
            self._record.settings.flat is not None or self._record.settings.knots is not None
        )
        if constrained and (variances <= 1e-14 * sizes**2).any():
            raise ValueError(
                "The hypothesis is about something that flat= or knots= holds fixed. Refit "
                "without that constraint."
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
        """Test linear hypotheses jointly. The arguments are statsmodels'."""
        rows, values = self._hypothesis(r_matrix)
        if invcov is None:
            # On a common scale, no constraint is lost for having small units.
            errors = np.sqrt(np.abs(np.diag(self.cov_params(r_matrix=rows, cov_p=cov_p))))
            errors[errors == 0] = 1
            rows, values = rows / errors[:, None], values / errors
        return super().wald_test(
            (rows, values),
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def _terms(self) -> dict[str, list[int]]:
        """Return the positions in `params` of each term's estimated parameters."""
        sample, names = self.model._sample, self._parameters.names
        p, terms = len(sample.linear_names), {}
        for term, columns in sorted(sample.terms.items(), key=lambda item: item[1][0] < sample.d):
            if columns[0] >= sample.d:
                terms[term] = [j - sample.d for j in columns]
            elif columns[0]:
                terms[f"beta[{term}]"] = [p + j - 1 for j in columns]
        return terms | {
            names[j]: [j] for j in range(len(sample.names) - 1, len(names)) if j not in self._held()
        }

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

    def _predict(
        self, exog: Any, exog_linear: Any, transform: bool, link: Any, **row_arguments: Any
    ) -> Any:
        design, offset, labels = self.model._new_rows(exog, exog_linear, transform, row_arguments)
        eta = self._eta(design, offset)
        mean = eta if link is None else self.model._mean(eta)
        return mean if labels is None else pd.Series(mean, labels)

    def _eta(self, design: Design, offset: Array | None) -> Array:
        return design.fitted(self._theta, EXACT) + (0 if offset is None else offset)

    def _prediction(
        self, design: Design, offset: Array | None, labels: Any, link: Any, noise: Array | None
    ) -> PredictionResults:
        # All but exact, so that a row on a knot gets the same error whatever the rounding.
        errors, sharp = np.empty(design.n), Smoothing(1e-3 * self._record.bandwidth)
        for rows in blocks(design.n, min(len(self._theta), 32)) if design.n else ():
            errors[rows] = self._errors(design.jacobian(self._theta, sharp, rows).T)
        eta = self._eta(design, offset)
        return PredictionResults(
            eta, np.where(np.isnan(eta), np.nan, errors), link, noise, self._df, labels
        )

    def predict(self, exog: Any = None, exog_linear: Any = None, *, transform: bool = True) -> Any:
        """Predict at new rows, with the exact hinge. The end segments extend as straight lines.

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
        return self._predict(exog, exog_linear, transform, None)

    def get_prediction(
        self, exog: Any = None, exog_linear: Any = None, *, transform: bool = True
    ) -> PredictionResults:
        """Predict with standard errors and intervals. The arguments are those of `predict`."""
        design, offset, labels = self.model._new_rows(exog, exog_linear, transform, {})
        return self._prediction(design, offset, labels, None, None)

    def remove_data(self) -> None:
        """Discard everything that has one value for each row. Prediction and tests still work."""
        self.model = self.model._without_data()._for_results(self._record)
        self._dependence = None
        for name in ("_fitted", "fittedvalues", "resid", "index_values"):
            self.__dict__.pop(name, None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results. If saving fails, an existing file is left as it was.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Whether to leave the data out of the file. These results keep theirs.
        """
        results = self
        if flag("remove_data", remove_data):
            results = copy.copy(self)
            results.remove_data()
        content = pickle.dumps(ResultsWrapper(results), protocol=4)
        if hasattr(fname, "write"):
            fname.write(content)
            return
        target = Path(fname).resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Load saved results. Loading runs code, so open only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
        """
        try:
            loaded = pickle.loads(
                fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
            )
        except (pickle.UnpicklingError, EOFError) as error:
            raise ValueError(f"{fname} is damaged, or is not a saved fit: {error}") from error
        if not isinstance(loaded, ResultsWrapper):
            raise ValueError(f"{fname} holds a {type(loaded).__name__}, not results saved by lsir.")
        return loaded


class ResultsWrapper(LikelihoodResultsWrapper):
    """Labels arrays with pandas indexes, as statsmodels does for its own results."""

    _wrap_attrs = LikelihoodResultsWrapper._wrap_attrs | {
        "index_values": "rows",
        "beta": ("generic_columns", "index_names"),
    }
    _wrap_methods = LikelihoodResultsWrapper._wrap_methods

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> Any:
        return StandardResults.load(fname)

    def __repr__(self) -> str:
        results = self._results
        return (
            f"<{type(results).__name__}: {results.n_knots} knot(s), {results.nobs:.0f} rows; see "
            "summary()>"
        )

    def _repr_html_(self) -> str:
        return str(self._results.summary().as_html())

    save.__doc__, load.__func__.__doc__ = StandardResults.save.__doc__, StandardResults.load.__doc__  # type: ignore[attr-defined]


wrapper.populate_wrapper(ResultsWrapper, StandardResults)
