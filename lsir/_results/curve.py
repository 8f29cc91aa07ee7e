"""What a fit says about its index, knots and segments."""

import copy
import pickle
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from .._analysis.estimation import with_covariance
from .._analysis.fit import Fit
from .._checks import choice, flag, integer, number, warn
from .._types import Array, Labelled
from . import figures
from .base import BaseResults
from .bootstrap import BootstrapResults, bootstrap, percentiles
from .comparison import compare
from .files import load, write
from .influence import Influence
from .knot_limits import TESTS, knot_limits, other_means, usual_interval
from .knot_test import KnotTestResults, run_knot_test
from .margins import MarginalEffects, margins
from .summary import Report, unbounded_message
from .tables import FrameSummary, Summary
from .wald import wald_columns
from .wrapper import wrap

Self = TypeVar("Self", bound="CurveResults")


class CurveResults(BaseResults):
    """The results that all three models share."""

    @property
    def n_knots(self) -> int:
        """The number of knots."""
        return self._fit.record.n_knots

    @property
    def knots(self) -> Array:
        """The knots, ascending, in the units of the index."""
        return self._fit.knots

    @property
    def beta(self) -> Labelled:
        """The coefficients of the index, with the leading 1."""
        return self._fit.beta

    @property
    def bandwidth(self) -> float:
        """The bandwidth that smoothed the hinges, in the units of the index."""
        return self._fit.record.bandwidth

    @property
    def lam(self) -> float | None:
        """The chosen lambda, or None if the number of knots was given."""
        return self._fit.record.lam

    @property
    def selection(self) -> pd.DataFrame:
        """Each fit that was tried, and how it fared.

        The columns are ``lam``, ``n_knots``, the loss and the paper's ``bic``; then the
        larger count that beats this one, or comes closest (``rival``), its ``gain`` after
        division by ``inflation``, and the ``charge`` that the gain must exceed. The fewest
        knots that no rival beats are ``chosen``.
        """
        return pd.DataFrame(self._fit.record.selection)

    @cached_property
    def index_values(self) -> Labelled:
        """The index at each row."""
        self._fit.require_data("index_values")
        return self.beta @ self._fit.sample.distinct.design.index

    def slopes(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the slope of each segment.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            For each segment: ``start``, ``end``, ``rows``, ``slope``, ``std_err``,
            ``pvalue``, ``lower`` and ``upper``.
        """
        lay, record = self._fit.parameters.layout, self._fit.record
        gradients = np.zeros((lay.n_knots + 1, lay.size))
        gradients[:, lay.slopes] = np.tri(lay.n_knots + 1)
        if record.settings.flat in ("last", "both"):
            gradients[-1] = 0
        slopes, edges = (
            gradients @ self._fit.theta,
            [record.index_range[0], *self.knots, record.index_range[1]],
        )
        columns = {
            "start": edges[:-1],
            "end": edges[1:],
            "rows": record.segment_rows,
            "slope": slopes,
        }
        return pd.DataFrame(
            columns | wald_columns(slopes, self._fit.errors(gradients), alpha, self._fit.df)
        ).rename_axis("segment")

    def wald_test_beta(self, terms: str | Sequence[str] | None = None) -> ContrastResults:
        """Test that coefficients of the index are zero, with the paper's chi-squared test.

        Parameters
        ----------
        terms : str or sequence of str, optional
            Index terms or columns, such as ``"x2"``. By default, all but the first.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        sample, betas = self._fit.sample, self._fit.parameters.betas
        places = list(range(betas.start, betas.stop))
        if not places:
            raise ValueError(
                "The index has one variable, whose coefficient is fixed at 1, so there is no "
                "beta to test."
            )
        if terms is not None:
            known = {
                f"beta[{name}]": [place]
                for name, place in zip(sample.index_names[1:], places, strict=True)
            }
            known |= {name: found for name, found in self._terms().items() if found[0] in places}
            names = [
                name if name in known else f"beta[{name}]"
                for name in ([terms] if isinstance(terms, str) else terms)
            ]
            if not names or not set(names) <= set(known):
                raise ValueError(
                    f"terms must name index variables among {[name[5:-1] for name in known]}, not "
                    f"{terms!r}. The coefficient of {sample.index_names[0]!r} is fixed at 1."
                )
            places = sorted({place for name in names for place in known[name]})
        return self.wald_test(np.eye(len(self.params))[places], use_f=False)

    def knot_conf_int(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        at: str | None = None,
        **bootstrap_options: Any,
    ) -> pd.DataFrame:
        """Return a confidence interval for each knot, under the fit's weights and `cov_type`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"calibrated", "trimmed", "score", "profile", "wald", "bootstrap"}, optional
            "calibrated", the default for one index variable, inverts a likelihood-ratio test
            whose cutoff is simulated for each place; "profile" uses the usual cutoff. "score"
            inverts a smoothed score test. "trimmed", the default for several variables, is
            that interval cut by a stricter calibrated one. "wald" is the paper's estimate plus
            or minus standard errors, which under-covers. "bootstrap" takes percentiles.
        at : {"means"}, optional
            Read each knot on the first index variable, with the others at their means, as
            the summary does. By default the intervals are for `knots`, which has them at zero.
        **bootstrap_options
            For "bootstrap" only: ``n_boot``, ``n_jobs``, ``rng`` and ``progress``.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``. Where the data do not bound a knot, the limit
            is infinite and a warning says so.
        """
        fit, alpha = self._fit, number("alpha", alpha, 0, 1)
        method = usual_interval(fit)[0] if method is None else method
        method, names = (
            choice("method", method, (*TESTS, "wald", "bootstrap")),
            fit.parameters.knot_names,
        )
        at_means = at is not None and bool(choice("at", at, ["means"]))
        allowed = {"n_boot", "n_jobs", "rng", "progress"} if method == "bootstrap" else set()
        if unknown := set(bootstrap_options) - allowed:
            raise TypeError(f"knot_conf_int(method={method!r}) takes no keyword {min(unknown)!r}.")
        if method == "bootstrap" and fit.has_free_knots:
            draws, parameters = self.bootstrap(**bootstrap_options).params, fit.parameters
            knots = draws[names]
            if at_means:
                knots = knots.sub(draws.iloc[:, parameters.betas] @ other_means(fit)[1:], axis=0)
            return percentiles(knots, alpha)
        limits = knot_limits(fit, method, at_means, alpha)
        for name, (low, high) in zip(names, limits, strict=True):
            if np.isinf([low, high]).any():
                warn(unbounded_message(name, low, high))
        return pd.DataFrame(limits, names, ["lower", "upper"])

    def knot_test(
        self, direction: str = "linear", grid: Any = None, n_boot: int = 1000, rng: Any = 0
    ) -> KnotTestResults:
        """Test a straight line against at least one knot, under the fit's weights and clusters.

        The arguments and the result are those of the model's `knot_test`.
        """
        fit = self._fit
        dependence, fitted = fit.require_data("knot_test"), fit.fitted
        along = fitted.theta[fitted.layout.direction]
        return run_knot_test(
            fit.analysis, fit.record.settings, dependence, direction, grid, n_boot, rng, along
        )

    def bootstrap(
        self,
        n_boot: int = 500,
        *,
        method: str | None = None,
        reselect: bool = False,
        n_jobs: int | None = None,
        rng: Any = 0,
        groups: Any = None,
        progress: bool = True,
    ) -> BootstrapResults:
        """Refit on resamples of the data.

        Parameters
        ----------
        n_boot : int
            Number of resamples, at most 100,000.
        method : {"pairs", "wild", "cluster", "block"}, optional
            Resample rows; flip the signs of residuals (least squares only; by cluster if
            there are groups); resample clusters; or resample blocks of ``maxlags + 1``
            rows. By default "cluster" if there are groups, "block" under HAC, and
            otherwise "pairs".
        reselect : bool
            Whether to choose the number of knots anew in each resample.
        n_jobs : int, optional
            Number of joblib workers. The draws do not depend on it.
        rng : int, numpy.random.Generator or None
        groups : array_like or str, optional
            Clusters, if not those of the fit.
        progress : bool
            Whether a long run shows its progress: as a bar, if tqdm is installed.

        Returns
        -------
        BootstrapResults
        """
        return bootstrap(self._fit, n_boot, method, reselect, n_jobs, rng, groups, progress)

    def get_margeff(self, at: str | None = None, *, dummy: bool = False) -> MarginalEffects:
        """Return marginal effects.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}, optional
            As in statsmodels: a row for every column of the design, averaged over the rows
            or taken at that point. By default, each index variable's effect, slope times
            beta, by segment and on average.
        dummy : bool
            Give a 0/1 column the change from 0 to 1, not a derivative. Implies "overall".

        Returns
        -------
        MarginalEffects
        """
        return margins(self._fit, None, at, dummy)

    def get_influence(self) -> Influence:
        """Return each row's leverage, studentised residual and pull on the estimates."""
        return Influence(self._fit, observed=False)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float]:
        """Test a nested fit against this one, by the likelihood ratio.

        If this fit has more estimated knots, the ratio is not chi-squared. The p-value is
        then that of a sup-score test for a further knot in `restricted`, under this fit's
        `cov_type`, and the two fits must differ in nothing else.

        Parameters
        ----------
        restricted : results
            Of lsir or statsmodels, on the same rows.

        Returns
        -------
        statistic, pvalue, df_diff : float
        """
        return compare(self, self._fit, restricted, _fit_of(restricted), use_f=False)

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """Test a nested fit against this one, by the F ratio. See `compare_lr_test`."""
        return compare(self, self._fit, restricted, _fit_of(restricted), use_f=True)

    def _headline(self) -> list[tuple[str, str]]:
        """Return the fit statistics that head the summary."""
        raise NotImplementedError

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit: facts, coefficients, knots and segment slopes.

        Parameters
        ----------
        yname, xname, title : optional
            Replacements for the response's name, the parameters' names and the title.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return Report(self, self._fit, self._headline(), alpha, yname, xname, title).summary()

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """Return `summary` with its ``tables`` as DataFrames, printed with `float_format`."""
        report = Report(self, self._fit, self._headline(), alpha, yname, xname, title)
        return report.summary2(float_format)

    def remove_data(self) -> None:
        """Discard everything that has one value for each row.

        Prediction, Wald tests, slopes and the summary at the 95% level still work.
        """
        if self._fit.dependence is not None:
            usual = usual_interval(self._fit)[0]
            for method, at_means in (usual, True), (usual, False), ("score", False):
                knot_limits(self._fit, method, at_means, 0.05)
        super().remove_data()

    def get_robustcov_results(
        self: Self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Self:
        """Return the same estimate with another covariance.

        If the count was chosen, this warns when a knot would not survive that covariance.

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
        self._fit.require_data("get_robustcov_results")
        use_t = self.use_t if use_t is None else flag("use_t", use_t)
        fit = with_covariance(self._fit, cov_type, cov_kwds, use_t)
        return wrap(type(self)(self.model, fit, self._describing))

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
        write(pickle.dumps(wrap(results), protocol=4), fname)

    @classmethod
    def load(cls: type[Self], fname: Any) -> Self:
        """Load saved results. Loading runs code, so open only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file
        """
        return load(fname)

    def plot_fit(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Plot partial residuals against the index, with the fitted line and its uncertainty.

        The axis is the first index variable with the others at their means, so the knots
        and their shaded intervals are those of `summary`. The linear terms are at their means.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float
            One minus the confidence level of the band and the knot intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.fit_figure(self._fit, ax, alpha)

    def plot_selection(self, ax: Any = None) -> Any:
        """Plot what chose the number of knots.

        Under "robust", that is each count's gain and charge against its strongest larger
        rival. Under "bic", it is BIC.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        if self.lam is None:
            raise ValueError(
                "The number of knots was given, so there is no selection to plot. Fit without "
                "n_knots or knots."
            )
        return figures.selection_figure(self._fit, ax)

    def plot_knot_profile(
        self,
        ax: Any = None,
        *,
        knot: int | None = None,
        method: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Plot the test statistic for each place of a knot. Its interval lies below the cutoff.

        Places are read as in `summary` and `plot_fit`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        knot : int, optional
            Which knot, counting from 1. By default, all.
        method : {"calibrated", "trimmed", "score", "profile"}, optional
            The test, as in `knot_conf_int`, and with the same default.
        alpha : float
            One minus the confidence level of the cutoff.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not self._fit.has_free_knots:
            raise ValueError(
                "This fit has no estimated knot to profile. Fit with n_knots=1 or more."
            )
        which = (
            range(self.n_knots) if knot is None else [integer("knot", knot, 1, self.n_knots) - 1]
        )
        method = usual_interval(self._fit)[0] if method is None else choice("method", method, TESTS)
        return figures.profile_figure(self._fit, ax, which, method, number("alpha", alpha, 0, 1))


def _fit_of(results: Any) -> Fit | None:
    return results._fit if isinstance(results, CurveResults) else None
