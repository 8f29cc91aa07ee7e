"""Plots."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import FORMULA, KINDS, two_knot_model
from matplotlib import pyplot
from numpy.testing import assert_allclose

from lsir import LSIR, GeneralizedLSIR
from lsir.datasets import simulate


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


def test_a_large_scatter_becomes_a_density():
    figure = LSIR.from_formula(FORMULA, simulate(2, 30_000)).fit().plot_fit()
    assert figure.axes[0].collections[0].get_array().sum() > 29_900
    pyplot.close(figure)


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
