"""The bootstrap."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
)
from numpy.testing import assert_allclose

from lsir import LSIR


@pytest.mark.parametrize(
    ("method", "cov_type", "cov_kwds"),
    [
        ("pairs", "HC0", {}),
        ("wild", "HC0", {}),
        (None, "cluster", {"groups": "firm"}),
        ("wild", "cluster", {"groups": "firm"}),
        (None, "HAC", {"maxlags": 12}),
    ],
)
def test_bootstrap_errors_match_the_sandwich(data, method, cov_type, cov_kwds):
    shared = np.random.default_rng(0).normal(size=(2, 50))[:, data.firm]
    data = data.assign(z1=data.z1 + shared[0], y=data.y + data.x1 + shared[1])
    res = LSIR.from_formula(FORMULA, data, weights="w").fit(
        n_knots=0, cov_type=cov_type, cov_kwds=cov_kwds
    )
    assert_allclose(res.bootstrap(300, method=method).bse[:2], res.bse[:2], rtol=0.15)


def test_bootstrap_does_not_depend_on_workers(res):
    serial, parallel = (res.bootstrap(12, reselect=True, n_jobs=n_jobs, rng=3) for n_jobs in (1, 2))
    assert_allclose(serial.params, parallel.params, rtol=1e-9)
    assert serial.knot_counts.sum() == 12
    assert serial.knot_counts[2] == len(serial.params)
    limits = res.knot_conf_int(method="bootstrap", n_boot=20)
    assert ((limits.lower < res.knots) & (res.knots < limits.upper)).all()


def test_failed_resamples_are_counted(data):
    res = LSIR.from_formula("y ~ index(x1) + rare", data.assign(rare=data.index == 0)).fit(
        n_knots=0
    )
    with pytest.warns(UserWarning, match="resamples failed"):
        boot = res.bootstrap(100)
    assert boot.n_failed == boot.failures["collinear columns"] == 100 - len(boot.params)
    assert 20 < boot.n_failed < 55  # a row is left out of 37% of resamples
    assert f"Failed resamples: {boot.n_failed}" in str(boot.summary())
