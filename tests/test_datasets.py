"""The paper's simulation designs."""

import numpy as np
from helpers import (
    curve,
)
from numpy.testing import assert_allclose
from scipy import stats

from lsir.datasets import simulate, true_params


def test_simulated_cases_follow_the_paper():
    data = simulate(5, 200_000, "chi2", slope_change=0.2)
    noise = data.y - curve([0, *true_params(5, slope_change=0.2)], data)
    assert_allclose([noise.mean(), noise.std(), stats.skew(noise)], [0, 1, 2], atol=0.05)
    latent = stats.norm.ppf(data.x2 / 7 + 0.5)
    assert_allclose(np.cov([data.x1, latent, data.z1]), 0.5 + 0.5 * np.eye(3), atol=0.02)
    heavy = simulate(4, 50_000, "t")
    assert stats.kstest(heavy.y - curve([0, *true_params(4)], heavy), stats.t(4).cdf).pvalue > 0.001
