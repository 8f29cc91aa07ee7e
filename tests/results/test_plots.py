"""Plots."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import KINDS, quiet, two_knot_model
from matplotlib import pyplot
from numpy.testing import assert_allclose

from lsir import LSIR, GeneralizedLSIR, QuantileLSIR


@pytest.mark.parametrize("kind", KINDS)
def test_plots(kind):
    model, data = two_knot_model(kind)
    res = model.fit()
    figure, axes = pyplot.subplots(4)
    for plot, ax in zip(
        [res.plot_fit, res.plot_selection, res.plot_knot_profile, res.knot_test().plot],
        axes,
        strict=True,
    ):
        assert plot(ax=ax) is figure
        assert ax.lines
    figure.canvas.draw()
    x, y = axes[0].lines[0].get_data()
    assert_allclose(np.polyfit(x[:5], y[:5], 1)[0], res.params["slope[0]"])
    shift = res.beta["x2"] * data.x2.mean()
    if kind not in ("logit", "poisson"):
        assert_allclose(axes[0].collections[0].get_offsets()[:, 0], res.index_values - shift)
    limits = res.knot_conf_int(at="means")
    x, statistic = axes[2].lines[0].get_data()
    assert_allclose(np.interp(limits.iloc[0], x, statistic), 3.85, rtol=0.01)
    for ax in axes[0], axes[2]:
        assert_allclose([(p.get_x(), p.get_x() + p.get_width()) for p in ax.patches], limits)
    pyplot.close(figure)


def test_many_rows_become_binned_means():
    rng = np.random.default_rng(0)
    x, weights = rng.integers(0, 20, 3000), rng.uniform(0.5, 2, 3000)
    y = np.abs(x - 8) + rng.standard_normal(3000)
    figure = LSIR(y, x, np.ones(3000), weights=weights).fit().plot_fit()
    expected = [[at, np.average(y[x == at], weights=weights[x == at])] for at in range(20)]
    assert_allclose(figure.axes[0].collections[0].get_offsets(), expected, atol=1e-6)
    pyplot.close(figure)


def test_a_knot_cuts_no_sliver_off_a_bin():
    x = np.linspace(0, 1, 5001)
    y = np.abs(x - 0.5) + np.random.default_rng(0).standard_normal(5001) / 10
    figure = LSIR(y, x, np.ones(5001)).fit(knots=0.5003).plot_fit()
    places = figure.axes[0].collections[0].get_offsets()[:, 0]
    assert_allclose(np.diff(places[abs(places - 0.5) < 0.2]), 0.02, atol=0.001)
    pyplot.close(figure)


def test_a_quantile_fit_gets_binned_quantiles():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 10, 3000)
    y = np.abs(x - 4) + rng.exponential(size=3000)
    figure = QuantileLSIR(y, x, np.ones(3000)).fit(q=0.9).plot_fit()
    expected = [[at, np.quantile(y[x == at], 0.9, method="hazen")] for at in range(10)]
    assert_allclose(figure.axes[0].collections[0].get_offsets(), expected, atol=1e-6)
    pyplot.close(figure)


@quiet
@pytest.mark.parametrize(
    "terms", ["index(x1 + x2)", "index(x1 + x2, by=g)", "index(x1) + index(x2)"]
)
@pytest.mark.parametrize("plot", ["plot_fit", "plot_selection", "plot_knot_profile"])
def test_a_legend_covers_no_axes_and_no_title(data, terms, plot):
    figure = getattr(LSIR.from_formula(f"y ~ {terms}", data).fit(), plot)()
    figure.axes[0].set_title("Set afterwards")
    figure.canvas.draw()
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    assert legends
    for legend, ax in product(legends, figure.axes):
        box = legend.get_window_extent().padded(-1)
        assert not box.overlaps(ax.bbox) and not box.overlaps(ax.title.get_window_extent())
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    pyplot.close(figure)


def test_the_axes_are_in_the_users_words(data):
    data = data.assign(y=np.exp(data.y), high=data.y > 0).rename(columns={"x1": "dose (mg)"})
    right = "~ index(Q('dose (mg)') + x2)"
    (ax,) = LSIR.from_formula(f"np.log(y) {right}", data).fit().plot_fit().axes
    assert ax.get_xlabel() == "index as dose (mg), with x2 at its mean"
    assert ax.get_ylabel() == "log(y)"
    logit = GeneralizedLSIR.from_formula(f"high {right}", data, family=sm.families.Binomial())
    assert logit.fit().plot_fit().axes[0].get_ylabel() == "log odds of high"
    pyplot.close("all")


@pytest.mark.parametrize("which", ["linear", "mean"])
def test_binary_outcomes_are_drawn_as_binned_means(which):
    dose = np.repeat(np.arange(9), 60)
    y = np.random.default_rng(0).binomial(1, 0.2 + 0.15 * np.maximum(dose - 4, 0))
    family = sm.families.Binomial()
    figure = GeneralizedLSIR(y, dose, np.ones(540), family=family).fit().plot_fit(which=which)
    shares = y.reshape(9, 60).mean(axis=1)
    expected = np.column_stack([range(9), shares if which == "mean" else family.link(shares)])
    assert_allclose(figure.axes[0].collections[0].get_offsets(), expected, atol=1e-9)
    pyplot.close(figure)


def test_a_short_series_of_counts_keeps_its_points():
    t = np.arange(60.0)
    d = pd.DataFrame({"t": t, "y": np.random.default_rng(0).poisson(40 + 30 * (t >= 30))})
    res = GeneralizedLSIR.from_formula("y ~ index(t)", d, family=sm.families.Poisson()).fit(
        degree=0, knots=30, closed="left"
    )
    ax = res.plot_fit(which="mean").axes[0]
    assert_allclose(ax.collections[0].get_offsets(), d)
    (line,) = (own.get_xydata() for own in ax.lines if own.get_label() == "fit")
    assert_allclose(line[line[:, 0] == 30, 1], res.fittedvalues[30])


def test_every_group_is_in_the_legend(data):
    res = LSIR.from_formula("y ~ index(x1, by=g)", data.assign(g="_" + data.g)).fit(n_knots=0)
    texts = [own.get_text()[-2:] for own in res.plot_fit().axes[0].get_legend().get_texts()]
    assert texts == ["_a", "_b", "_c"]
