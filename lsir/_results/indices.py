"""What results say of their indices: of one of them, or of all side by side."""

from typing import Any

import numpy as np
import pandas as pd

from .._analysis.allowances import slope_errors
from .._analysis.curve import FittedCurve
from .._checks import choice, flag, number, warn
from .._types import Array, Labelled
from .bootstrap import bootstrap, percentiles
from .knot_test import KnotTestResults, run_knot_test
from .plots import figures
from .quantities.contrasts import curve_table
from .quantities.knot_limits import ALL, TESTS, Reading, checked_method, knot_limits, line_of
from .quantities.segments import moves_all, regime_table, segment_table, warn_of_gaps
from .quantities.verdicts import count_table
from .quantities.wald import wald_columns
from .smooth import SmoothComparisonResults, smooth_comparison
from .tables.curve_summary import index_equation, unbounded_message


class AboutIndices:
    """The knots, slopes and plots of some curves of a fit."""

    @property
    def _curves(self) -> list[FittedCurve]:
        raise NotImplementedError

    @property
    def _leads(self) -> list[FittedCurve]:
        """The first of these curves on each index."""
        return list({curve.index_name: curve for curve in self._curves[::-1]}.values())[::-1]

    @property
    def _with_knots(self) -> list[FittedCurve]:
        """The curves, with one for all the groups that share their knots."""
        leads = [curve.position for curve in self._leads]
        return [
            curve for curve in self._curves if curve.position in leads or not curve.settings.share
        ]

    def _each(self, values: list[Any]) -> Any:
        """Return the value of the only index, or those of several under their names."""
        if len(values) == 1:
            return values[0]
        named = {curve.name: value for curve, value in zip(self._curves, values, strict=True)}
        if isinstance(values[0], pd.DataFrame):
            return pd.concat(named, names=["index"])
        return pd.Series(named, dtype=float)

    @property
    def n_knots(self) -> int:
        """The number of knots. With several curves their total, with a shared one counted once."""
        return sum(curve.n_knots for curve in self._with_knots)

    @property
    def knots(self) -> Array:
        """The knots in the units of the index, ascending; with several curves, in turn."""
        return np.concatenate([curve.knots for curve in self._with_knots])

    @property
    def beta(self) -> Labelled:
        """The coefficients of the index variables, with each index's leading 1."""
        return np.concatenate([curve.beta for curve in self._leads])

    @property
    def bandwidth(self) -> Any:
        """The bandwidth that smoothed the hinges, in the units of each index."""
        return self._each([curve.record.bandwidth for curve in self._curves])

    @property
    def lam(self) -> Any:
        """The chosen lambda of each index, or None if no penalty chose its knots."""
        return self._each([curve.record.lam for curve in self._curves])

    @property
    def selection(self) -> pd.DataFrame:
        """Each fit that was tried, and how it fared.

        The columns are ``lam``, ``n_knots``, the loss and the paper's ``bic``; then the
        larger count that beats this one, or comes closest (``rival``), its ``gain`` after
        division by ``inflation``, and the ``charge`` that the gain must exceed. The test for
        one more knot can veto a narrow gain, or make up for one that falls short. Its ``pvalue``
        is NaN where it was not needed. The fewest knots that stand are ``chosen``.
        With several indices, each loss is given the other curves as they stood when this
        count was chosen.
        """
        return self._each([pd.DataFrame(curve.record.selection) for curve in self._curves])

    @property
    def index_values(self) -> Labelled:
        """The index at each row. With several, a frame with a column for each."""
        fit = self._curves[0].fit
        fit.require_data("index_values")
        sample = fit.sample.distinct
        values = {curve.index_name: curve.index(sample.columns) for curve in self._leads}
        if len(values) > 1:
            return pd.DataFrame(values, sample.labels)
        (index,) = values.values()
        return index if sample.labels is None else pd.Series(index, sample.labels)

    def slopes(
        self, alpha: float = 0.05, *, percent: bool = False, along: str | None = None
    ) -> pd.DataFrame:
        """Return the slope of each segment.

        It includes other terms that are straight in the index's first variable, such as
        ``g:x``. For the effect with curved ones too, see `curve`.

        Its error allows for the uncertainty in the knots' places, and so is a little larger than
        the paper's, which `bse` and `t_test` have. A slope that a shape holds at zero has no
        error, and an interval from the error that it would have without the shape.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        percent : bool
            For a response in logs, or a log link: give each slope and its limits as the
            percent change per unit, ``100 * (exp(slope) - 1)``, and add a row ``"average"``
            for the whole range. Per year, these are Joinpoint's APC and AAPC.
        along : {"all"}, optional
            Give every variable of the index the same value, and measure in their common unit.

        Returns
        -------
        pandas.DataFrame
            For each segment: ``start``, ``end``, ``rows``, ``slope``, ``std_err``,
            ``pvalue``, ``lower``, ``upper``, and its ``intercept``, to which any terms without
            the variable add. Polynomial segments have the slope and its test at both ends, as in
            ``slope_start`` and ``slope_end``, and the coefficients ``linear``, ``quadratic``
            and ``cubic`` of their equations.
        """
        percent, together = flag("percent", percent), moves_all(self._curves, along)
        warn_of_gaps(self._curves)
        curved = any(curve.settings.degree > 1 for curve in self._curves)
        return self._each(
            [segment_table(curve, alpha, percent, curved, together) for curve in self._curves]
        )

    def regimes(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the level, and each coefficient that switches, in each segment.

        The level is the segment's intercept, with the other terms at zero. Where effects or a
        baseline hazard take the place of an intercept, it is measured from the first segment's.
        A coefficient includes its variable's interactions, in the curve's group and at the means.
        One that a segment's rows cannot estimate, as for a level that they lack, is NaN.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each segment and term, the first of which is ``"level"``, with ``start``,
            ``end``, ``rows``, ``estimate``, ``std_err``, ``pvalue``, ``lower`` and ``upper``.
        """
        warn_of_gaps(self._curves)
        return self._each(
            [curve.dated(regime_table(curve, alpha), "start", "end") for curve in self._curves]
        )

    def curve(
        self,
        at: Any = None,
        reference: Any = None,
        alpha: float = 0.05,
        *,
        along: str | None = None,
    ) -> pd.DataFrame:
        """Return the fit at values of one variable, or compare those with a reference.

        That variable moves in every term that is made from it. All other columns are at their
        means, absorbed effects at their average, and any offset is left out. If the number of
        knots was chosen, the intervals allow for one that was missed.

        Parameters
        ----------
        at : float, date or array_like, optional
            By default, 50 values over the range of the data, and the knots. With several indices,
            a dict by name, for those that are wanted.
        reference : float, date, "knot" or dict, optional
            Without one, the estimate is the mean response. With one, it is the difference from
            there: under a log or logit link the rate or odds ratio, and for a Cox model the hazard
            ratio, by default against the median. Each group is compared with itself. "knot" is
            the first knot, taken as a fixed place.
        alpha : float
            One minus the confidence level.
        along : str, optional
            Any variable of the formula, or "all" to give every variable of the index the same
            value. By default the first variable of each index.

        Returns
        -------
        pandas.DataFrame
            For each value: ``estimate``, ``lower`` and ``upper``.
        """
        return curve_table(self._curves, at, reference, alpha, along)

    def beta_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a confidence interval for each estimated weight of an index.

        These allow for the uncertainty in the knots' places, as `slopes` does. The intervals of
        `conf_int` are the paper's, and cover a few points less.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, with a row for each ``beta[...]`` of `params`.
        """
        fit = self._curves[0].fit
        every = np.arange(len(fit.record.params))
        places = np.concatenate([every[curve.places.betas] for curve in self._leads])
        errors = slope_errors(fit, np.eye(len(fit.theta))[fit.parameters.order[places]])
        limits = wald_columns(fit.record.params[places], errors, alpha, fit.df)
        return pd.DataFrame(limits, [fit.parameters.names[j] for j in places])[["lower", "upper"]]

    def knot_conf_int(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        at: str | None = None,
        along: str | None = None,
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
            that interval cut by a stricter calibrated one. Polynomial segments default to
            "profile" if smooth, and otherwise to "score". "wald" is the paper's estimate plus
            or minus standard errors, which under-covers. "bootstrap" takes percentiles.
            A jump or a switch has one method: "profile", with Hansen's cutoff, along one
            variable, and "wald" for the smoothed estimate along several. Groups default to
            "calibrated", or to "profile" if they share their knots.
        at : {"means"}, optional
            Read each knot on the first index variable, with the others at their means, as
            the summary does. By default the intervals are for `knots`, which has them at zero.
        along : {"all"}, optional
            Read each knot as the value that all the index's variables then have.
        **bootstrap_options
            For "bootstrap" only: ``n_boot``, ``n_jobs``, ``rng`` and ``progress``.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``. Where the data do not bound a knot, the limit
            is infinite, or for dates NaT, and a warning says so.
        """
        alpha = number("alpha", alpha, 0, 1)
        if method is not None:
            method = choice("method", method, (*TESTS, "wald", "bootstrap"))
        reading: Reading = at is not None and bool(choice("at", at, ["means"]))
        if moves_all(self._curves, along):
            if reading:
                raise ValueError("at='means' holds the variables that along='all' moves. Use one.")
            reading = ALL
        allowed = {"n_boot", "n_jobs", "rng", "progress"} if method == "bootstrap" else set()
        if unknown := set(bootstrap_options) - allowed:
            raise TypeError(f"knot_conf_int(method={method!r}) takes no keyword {min(unknown)!r}.")
        methods = [checked_method(curve, method) for curve in self._with_knots]
        draws, tables = None, []
        if method == "bootstrap" and any(curve.has_free_knots for curve in self._curves):
            draws = bootstrap(self._curves[0].fit, **bootstrap_options).params
        for curve, chosen in zip(self._with_knots, methods, strict=True):
            if draws is None:
                limits = knot_limits(curve, chosen, reading, alpha)
                table = pd.DataFrame(limits, curve.knot_names, ["lower", "upper"])
            else:
                table = percentiles(_knots_in(draws, curve, reading), alpha)
            for name, low, high in table[np.isinf(table).any(axis=1)].itertuples():
                warn(unbounded_message(name, low, high))
            tables.append(curve.dated(table, "lower", "upper"))
        return pd.concat([table for table in tables if len(table)] or tables)

    def knot_test(
        self, direction: str = "linear", grid: Any = None, n_boot: int = 1000, rng: Any = 0
    ) -> KnotTestResults:
        """Test a straight line against at least one knot, under the fit's weights and clusters.

        The arguments and the result are those of the model's `knot_test`. With several
        indices or groups, call this on one of ``indices``, to test it given the others.
        """
        curve, *others = self._curves
        analysis, dependence = curve.fit.analysis, curve.fit.require_data("knot_test")
        along = None if others else curve
        return run_knot_test(
            analysis, curve.settings, dependence, direction, grid, n_boot, rng, along
        )

    def count_tests(
        self, method: str | None = None, n_boot: int = 1000, rng: Any = 0
    ) -> pd.DataFrame:
        """Test 0 knots against 1, 1 against 2, and so on, up to this fit's against one more.

        Each smaller count is fitted anew, with its knots free. With several index variables the
        first test searches over directions, and the others look along the fitted index.

        Parameters
        ----------
        method : {"F"}, optional
            By default the sup-score test of `knot_test`, under the fit's `cov_type`. "F" is the
            classical sup-F test of Hansen and of Bai and Perron, for least squares with
            independent errors of equal variance. It tries every place that `min_segment` allows.
        n_boot : int
            Number of draws for each p-value, at most 1,000,000.
        rng : int, numpy.random.Generator or None

        Returns
        -------
        pandas.DataFrame
            For each count k under the null, the ``statistic`` and ``pvalue`` of k knots against
            k + 1. Both are NaN where the rows leave no room for that knot.
        """
        return self._each([count_table(curve, method, n_boot, rng) for curve in self._curves])

    def compare_smooth(self) -> SmoothComparisonResults:
        """Tell a corner from a curve: compare the knots with the best smooth curve, by AIC.

        The rivals are a line, a parabola, a cubic, exponentials, logarithms and natural splines,
        with no more parameters than the knots have. Each gets its own direction of the index.
        With several indices or groups, call this on one of ``indices``.

        Returns
        -------
        SmoothComparisonResults
            With the ``verdict``, the best ``rival`` and the knots' ``lead`` over it.
        """
        curve, *others = self._curves
        if others:
            raise ValueError(
                "With several indices or groups, each is compared given the fit of the others. Use "
                f"indices[{curve.name!r}].compare_smooth()."
            )
        return smooth_comparison(curve)

    def plot_fit(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        reference: Any = None,
        along: str | None = None,
    ) -> Any:
        """Plot the fitted line and its uncertainty against the index, with the data.

        Those are partial residuals, or with many rows or a discrete outcome their binned means.
        The axis is the first index variable with the others at their means, so the knots
        and their shaded intervals are those of `summary`. The other terms are at their means.
        If the number of knots was chosen, the band allows for one that was missed.

        A variable that other terms hold too is shown with its whole effect. With ``switch=``,
        each coefficient that switches gets a panel, unless `reference` or `along` is given.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            With several indices, one for each. Up to six groups are overlaid, and more get a
            panel each. Pass one axes, or one for each group, to choose.
        alpha : float
            One minus the confidence level of the band and the knot intervals.
        reference : float, date, "knot" or dict, optional
            A place on the axis, or with several indices a dict of them by name. The plot is then
            of what `curve` gives against it. A Cox model's is by default the median.
        along : str, optional
            The variable on the axis, as in `curve`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.fit_figure(self._curves, ax, alpha, reference, along)

    def plot_selection(self, ax: Any = None) -> Any:
        """Plot what chose the number of knots.

        Under "robust", that is each count's gain and charge against its strongest larger
        rival. Under "bic", it is BIC, and under "test" the p-values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.selection_figure(self._with_knots, ax)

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
        return figures.profile_figure(self._with_knots, ax, knot, method, alpha)


def _knots_in(draws: pd.DataFrame, curve: FittedCurve, reading: Reading) -> pd.DataFrame:
    (base, ray), betas = line_of(curve, reading), draws.iloc[:, curve.places.betas]
    if not reading:
        return draws[curve.knot_names]
    return (
        draws[curve.knot_names].sub(betas @ base[1:], axis=0).div(ray[0] + betas @ ray[1:], axis=0)
    )


class IndexResults(AboutIndices):
    """One index of a fit, or one group's curve along it, from ``results.indices[name]``.

    Its intervals and tests allow for the uncertainty in the other indices.

    Attributes
    ----------
    name : str
    n_knots, knots, beta, index_values, bandwidth, lam, selection
    """

    def __init__(self, curve: FittedCurve) -> None:
        self._curve, self.name = curve, curve.name

    @property
    def _curves(self) -> list[FittedCurve]:
        return [self._curve]

    @property
    def beta(self) -> Labelled:
        """The coefficients of the index, with the leading 1."""
        curve = self._curve
        unlabelled = curve.fit.sample.input_labels is None
        return curve.beta if unlabelled else pd.Series(curve.beta, curve.variables)

    def __repr__(self) -> str:
        equation = index_equation(self._curve.variables, self._curve.beta)
        return f"<IndexResults {self.name!r}: {equation}, with {self.n_knots} knot(s)>"
