"""The log-likelihood and its derivatives."""

import numpy as np
import pytest
from helpers import (
    KINDS,
    jacobian,
    two_knot_model,
)
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel

from lsir._problem.smoothing import KERNELS


@pytest.mark.parametrize(
    ("kind", "kernel"),
    [(kind, "gaussian") for kind in KINDS[1:]] + [(KINDS[0], k) for k in KERNELS],
)
def test_score_and_hessian_are_the_derivatives(kind, kernel):
    model, _ = two_knot_model(kind, weights=1 + np.arange(800) % 3)
    res = model.fit(n_knots=2, kernel=kernel, bandwidth=0.3)
    point = res.params.to_numpy() + 0.03
    for fitted in (res.model, model):
        assert isinstance(fitted, LikelihoodModel)
        assert_allclose(fitted.score(point), jacobian(fitted.loglike, point), rtol=1e-5, atol=1e-4)
        assert_allclose(
            fitted.hessian(point), jacobian(fitted.score, point, 1e-8), rtol=1e-4, atol=1e-2
        )
        assert_allclose(fitted.score_obs(point).sum(axis=0), fitted.score(point))
    if kind != "quantile":
        assert np.abs(res.model.score(res.params) * res.bse).max() < 1e-4
