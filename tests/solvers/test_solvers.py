"""Newton steps and ADMM."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
    PENALTY_SLOPES,
    jacobian,
    objective,
)
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lsir import LSIR
from lsir.datasets import simulate


@pytest.mark.parametrize("penalty", PENALTY_SLOPES)
@pytest.mark.parametrize("solver", ["newton", "admm"])
def test_middling_lambda_shrinks_to_a_stationary_point(penalty, solver):
    data = simulate(1, 600, rng=3)
    model = LSIR.from_formula(FORMULA, data)
    res = model.fit(lam=0.22, penalty=penalty, bandwidth=0.05, solver=solver)
    assert 0 < res.params["slope_change[1]"] < 0.9 * model.fit(n_knots=1).params["slope_change[1]"]
    assert (
        np.abs(jacobian(lambda p: objective(p, data, penalty, 0.22, 0.05), res.params)).max() < 2e-5
    )
    assert model.fit(lam=5, penalty=penalty, solver=solver).n_knots == 0


def test_solvers_agree_from_the_same_start(data):
    model, start = LSIR.from_formula(FORMULA, data), [0, 0.5, -1, 1, -2, 2, -1, 1]
    newton, admm = (
        model.fit(start, lam=0.04, bandwidth=0.2, solver=solver) for solver in ("newton", "admm")
    )
    assert admm.converged
    assert (np.abs(newton.params - admm.params) / newton.bse).max() < 0.02
    assert model.fit(solver="admm").n_knots == 2
    assert model.fit(solver="admm", n_knots=2).ssr == pytest.approx(newton.ssr, rel=2e-3)


@pytest.mark.parametrize("solver", ["newton", "admm"])
def test_says_when_it_has_not_converged(data, solver):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        res = LSIR.from_formula(FORMULA, data).fit(
            [0, 0, -0.5, 1, -1, 1, -2, 2], n_knots=2, maxiter=1, solver=solver
        )
    assert not res.converged
    assert "did not converge" in str(res.summary())
