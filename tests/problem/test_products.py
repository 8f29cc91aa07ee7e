"""Sparse products of many dummies, against NumPy's dense ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lsir._problem.products import mean_and_cov, transformed


@pytest.fixture(params=[0, 3], ids=["only dummies", "mixed"])
def columns(request):
    rng, n = np.random.default_rng(0), 6_000
    dummies = (rng.integers(80, size=n) == np.arange(81)[:, None]).astype(float)
    dummies[:10] *= rng.normal(5, size=n)  # interactions; the last dummy is all zero
    dense = np.array([np.ones(n), rng.normal(2000, size=n), rng.normal(size=n)])
    return rng.permutation(np.vstack([dummies, dense[: request.param]]))


@pytest.mark.parametrize("weighted", [False, True])
def test_moments_equal_numpys(columns, weighted):
    weights = np.random.default_rng(1).lognormal(size=columns.shape[1]) if weighted else None
    before = columns.copy()
    mean, cov = mean_and_cov(columns, weights)
    assert_allclose(mean, np.average(columns, axis=1, weights=weights), atol=1e-13)
    assert_allclose(cov, np.cov(columns, aweights=weights, ddof=0), atol=1e-12)
    assert np.array_equal(cov.diagonal() == 0, np.ptp(columns, axis=1) == 0)
    assert np.array_equal(columns, before)


def test_transform_equals_the_dense_product(columns):
    mean, matrix = columns.mean(axis=1), np.random.default_rng(1).normal(size=(len(columns),) * 2)
    expected = matrix.T @ (columns - mean[:, None])
    assert_allclose(transformed(columns, mean, matrix), expected, atol=1e-12)
