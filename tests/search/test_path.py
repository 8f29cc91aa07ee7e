"""The lambda path."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
    jacobian,
    objective,
)
from numpy.testing import assert_allclose

from lsir import LSIR
from lsir.datasets import simulate


def test_a_knot_worth_only_a_shrunk_slope_change_is_found():
    # In this sample ADMM keeps such a knot, which no unpenalised fit has.
    data = simulate(1, 1000, rng=[0, 1524603763, 77])
    model = LSIR.from_formula(FORMULA + " - 1", data)
    lam = model.fit().lam
    fits = [model.fit(lam=lam, bandwidth=0.01, solver=solver) for solver in ("newton", "admm")]
    newton, admm = (objective([0, *fit.params], data, "scad", lam, 0.01) for fit in fits)
    assert fits[1].n_knots == 2
    assert newton <= admm + 1e-9


def test_default_path(res):
    data, path = simulate(2, 500, rng=1), res.selection
    assert_allclose(
        path.bic,
        np.log(path.ssr / 500) + (2 * path.n_knots + 5) * np.log(np.log(500)) * np.log(500) / 1000,
    )
    chosen = path.loc[path.bic.idxmin()]
    assert (chosen.n_knots, chosen.lam) == (res.n_knots, res.lam)
    assert chosen.ssr == pytest.approx(res.ssr)
    assert path.lam.is_monotonic_decreasing
    assert res.bandwidth == pytest.approx(res.index_values.std(ddof=0) * (np.log(5) / 500) ** 0.8)
    assert (
        np.abs(jacobian(lambda p: objective(p, data, "scad", res.lam, None), res.params)).max()
        < 1e-7
    )
    model = LSIR.from_formula(FORMULA, data)
    for other in (model.fit(lam=res.lam), model.fit(lam=[2, res.lam, 0.01]), model.fit(n_knots=2)):
        assert_allclose(other.params, res.params, atol=1e-5)


def test_warns_at_max_knots(data):
    with pytest.warns(UserWarning, match="reached max_knots=1"):
        assert LSIR.from_formula(FORMULA, data).fit(max_knots=1).bandwidth > 0
