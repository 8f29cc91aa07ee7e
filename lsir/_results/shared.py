"""What the results of every model can do beyond those of statsmodels."""

import copy
import pickle
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from .._analysis.allowances import work_out_all
from .._analysis.curve import FittedCurve, curves_of
from .._analysis.estimation import with_covariance
from .._analysis.fit import Fit
from .._checks import flag
from .base import BaseResults
from .bootstrap import BootstrapResults, bootstrap
from .files import load, write
from .indices import AboutIndices, IndexResults
from .influence import Influence
from .margins import MarginalEffects, margins
from .quantities.comparison import compare
from .quantities.first_stage import first_stage_table
from .quantities.group_tests import compare_groups, groups_of, knot_differences
from .quantities.knot_limits import knot_limits, usual_interval
from .quantities.ratios import events_by_segment, ratio_table
from .quantities.segments import moves_all, warn_of_gaps
from .specification import SpecificationTestResults, specification_test
from .tables.evidence import evidence_lines
from .tables.summary import Report
from .tables.text import FrameSummary, Summary
from .wrapper import wrap

Self = TypeVar("Self", bound="SharedResults")


class SharedResults(AboutIndices, BaseResults):
    """The results that all models share."""

    @property
    def _curves(self) -> list[FittedCurve]:
        return curves_of(self._fit)

    @property
    def indices(self) -> dict[str, IndexResults]:
        """Each index by name, with its own knots, slopes, intervals, test and plots.

        With ``by=``, each group has an entry, such as ``"x[a]"``.
        """
        return {curve.name: IndexResults(curve) for curve in self._curves}

    @property
    def formula(self) -> str | None:
        """The formula of this fit, or None for arrays. After `fit_structure`, the chosen one."""
        search, formula = self._fit.record.search, self._fit.analysis.inputs.formula
        if search is not None:
            return str(search["formula"])
        return None if formula is None else formula.text

    @property
    def steps(self) -> pd.DataFrame | None:
        """What `fit_structure` did to the indices, in order; None for any other fit.

        Each ``action`` on some ``variables`` has the ``gain`` that it made and the ``charge`` that
        it had to beat, in chi-squared units. Both are negative where something was taken out.
        """
        if (search := self._fit.record.search) is None:
            return None
        table = pd.DataFrame(search["steps"])
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="step"))

    def wald_test_beta(self, terms: str | Sequence[str] | None = None) -> ContrastResults:
        """Test that coefficients of the index are zero, with the paper's chi-squared test.

        Parameters
        ----------
        terms : str or sequence of str, optional
            Index terms or columns, such as ``"x2"``. By default, all but each index's first.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        every, fit = np.arange(len(self.params)), self._fit
        labelled = self._terms() | {name: [j] for j, name in enumerate(fit.parameters.names)}
        known: dict[str, list[int]] = {}
        for curve in self._leads:
            betas, start = (
                every[curve.places.betas].tolist(),
                len(curve.places.beta_prefix + "beta["),
            )
            for label, found in labelled.items():
                if found[0] in betas:  # a bare name stands for that term in every index
                    known[label[start:-1]] = [*known.get(label[start:-1], []), *found]
        if not known:
            raise ValueError(
                "The index has one variable, whose coefficient is fixed at 1, so there is no "
                "beta to test."
            )
        names = list(known) if terms is None else [terms] if isinstance(terms, str) else terms
        short = [name if name in known else name.partition("beta[")[2][:-1] for name in names]
        if not short or not set(short) <= set(known):
            firsts = ", ".join(repr(curve.variables[0]) for curve in self._leads)
            raise ValueError(
                f"terms must name index variables among {list(known)}, not {terms!r}. The "
                f"coefficient of {firsts} is fixed at 1."
            )
        each = (
            known[name] if name == label else labelled.get(name, known[label])
            for name, label in zip(names, short, strict=True)
        )
        places = sorted({place for found in each for place in found})
        if terms is None:
            places = [place for place in places if place not in fit.held] or places
        return self.wald_test(np.eye(len(self.params))[places], use_f=fit.is_survey)

    def ratios(
        self, per: Any = 1, alpha: float = 0.05, *, along: str | None = None
    ) -> pd.DataFrame:
        """Return odds, rate or hazard ratios: of each linear term and jump, and by segment.

        Parameters
        ----------
        per : float or dict
            The rise that each ratio is for. A number serves the indices and the linear terms,
            except those that are 0 or 1. A dict gives it by name, and leaves the others at 1.
        alpha : float
            One minus the confidence level.
        along : {"all"}, optional
            As in `slopes`.

        Returns
        -------
        pandas.DataFrame
            Columns ``ratio``, ``lower``, ``upper`` and ``pvalue``, and for a segment its ``rows``
            and ``events``.
        """
        warn_of_gaps(curves := self._curves)
        return ratio_table(curves, self.bse, per, alpha, moves_all(curves, along))

    def compare_groups(self, index: str | None = None) -> pd.DataFrame:
        """Test whether the groups of ``by=`` have the same knots, parallel curves, or one curve.

        These are Wald tests under the fit's `cov_type`, which allow for the knots' uncertain
        places. They take the numbers of knots as given. Where those differ, "same knots" compares
        the groups with equal numbers, and the other two tests come from a refit in which all
        groups share the largest number. A group is compared only where it has rows.

        Parameters
        ----------
        index : str, optional
            The name of the index, if several have groups.

        Returns
        -------
        pandas.DataFrame
            The rows ``"same knots"``, ``"parallel"`` and ``"same curve"``, with Wald's
            ``statistic``, its ``df``, the ``pvalue`` of its F form, and in words what was
            ``compared``. A test with nothing to compare has NaN.
        """
        return compare_groups(groups_of(self._curves, index))

    def knot_differences(self, alpha: float = 0.05, *, index: str | None = None) -> pd.DataFrame:
        """Return the difference in each knot between each pair of groups with equal counts.

        The intervals combine those of `knot_conf_int`, and make no allowance for their number.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        index : str, optional
            The name of the index, if several have groups.

        Returns
        -------
        pandas.DataFrame
            For each ``first`` and ``second`` group and ``knot``: the first's knot less the
            second's as ``difference``, with ``lower`` and ``upper``.
        """
        return knot_differences(groups_of(self._curves, index), alpha)

    def specification_test(self, *, n_boot: int = 1000, rng: Any = 0) -> SpecificationTestResults:
        """Test whether some variable bends on its own, beyond this fit.

        This is the sup-score test for a knot in any one column of the design, inside or
        outside an index. It follows the fit's weights and `cov_type`.

        Parameters
        ----------
        n_boot : int
            Number of multiplier draws, at most 1,000,000.
        rng : int, numpy.random.Generator or None

        Returns
        -------
        SpecificationTestResults
            With the ``pvalue``, the ``variable`` that bends most, and a ``formula`` for it.
        """
        return specification_test(self._fit, n_boot, rng)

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
            Resample rows; flip the signs of residuals (least squares only; by cluster or
            block if the fit has those); resample clusters; or resample blocks of
            ``maxlags + 1`` rows. By default "cluster" if there are groups, "block" under
            HAC, and otherwise "pairs", except that a small stratum, or a small level of
            the widest absorbed factor, is drawn whole. A survey's clusters are its PSUs,
            which are drawn within strata.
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

        If this fit has more estimated knots, the ratio is not chi-squared. The statistic and
        the p-value are then those of a sup-score test for a further knot in `restricted`, under
        this fit's `cov_type`, and the two fits must differ in nothing else.

        Parameters
        ----------
        restricted : results
            On the same rows: of lsir, or unless this fit is mixed or "negbin", of statsmodels.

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
        return []

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        controls: bool | Sequence[str] = True,
    ) -> Summary:
        """Summarise the fit: facts, coefficients, knots and segment slopes.

        Parameters
        ----------
        yname, xname, title : optional
            Replacements for the response's name, the parameters' names and the title.
        alpha : float
            One minus the confidence level.
        controls : bool or list of str
            Whether to show the linear terms, or which of them. A note counts those left out.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        report = Report(self, self._fit, self._headline(), alpha, yname, xname, title, controls)
        return report.summary()

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        controls: bool | Sequence[str] = True,
    ) -> FrameSummary:
        """Return `summary` with its ``tables`` as DataFrames, printed with `float_format`."""
        report = Report(self, self._fit, self._headline(), alpha, yname, xname, title, controls)
        return report.summary2(float_format)

    def remove_data(self) -> None:
        """Discard everything that has one value for each row.

        Prediction, Wald tests, slopes and the summary at the 95% level still work.
        """
        for curve in self._curves if self._fit.dependence is not None else ():
            usual = usual_interval(curve)[0]
            others = [("score", False)] * (not curve.steps.any())
            for method, at_means in (usual, True), (usual, False), *others:
                knot_limits(curve, method, at_means, 0.05)
            events_by_segment(curve)
        work_out_all(self._fit)
        first_stage_table(self._fit)
        evidence_lines(self._fit)  # which keeps its figures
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
            By default as in these results, or True for a survey.
        **cov_kwds
            The options of that covariance, such as ``groups`` or ``maxlags``.

        Returns
        -------
        results
            New results; these are unchanged.
        """
        self._fit.require_data("get_robustcov_results")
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


def _fit_of(results: Any) -> Fit | None:
    return results._fit if isinstance(results, SharedResults) else None
