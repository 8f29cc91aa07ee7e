"""Independent computations that the tests compare against."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import strategies as st
from scipy import integrate, stats

from lsir import LSIR, GeneralizedLSIR, QuantileLSIR
from lsir.datasets import simulate

FORMULA = "y ~ index(x1 + x2) + z1"
quiet = pytest.mark.filterwarnings("ignore::lsir.LSIRWarning")
no_warnings = pytest.mark.filterwarnings("error")
seeds = st.integers(0, 10_000)
REFERENCE = Path(__file__).parent / "reference"
KINDS = ["least squares", "logit", "poisson", "gamma", "quantile"]


def hinge(x, width=0):
    """The exact hinge, or the paper's formula for the uniform kernel."""
    if not width:
        return np.maximum(x, 0)
    return np.where(x > width, x, (x + width) ** 2 * (np.abs(x) <= width) / (4 * width))


def curve(params, data, width=0):
    """The predictor of FORMULA, from a parameter vector."""
    intercept, gamma, beta, slope, *rest = np.asarray(params)
    index, k = (data.x1 + beta * data.x2).to_numpy(), len(rest) // 2
    bends = sum(a * hinge(index - t, width) for a, t in zip(rest[:k], rest[k:], strict=True))
    return intercept + gamma * data.z1.to_numpy() + slope * index + bends


def jacobian(function, point, step=1e-6):
    point = np.asarray(point, dtype=float)
    moves = step * np.eye(len(point))
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    ).T


def smoothed_cov(res, data, meat=None):
    """The sandwich of FORMULA with a normal kernel of twice each knot's standard error."""
    params, k = res.params.to_numpy(), res.n_knots
    cov, sides = res.cov_params().to_numpy(), data[["x1", "x2"]].to_numpy()

    def places(p):  # of the knots, from the index's mean, in its standard deviations
        index = sides @ [1, p[2]]
        return (p[-k:] - index.mean()) / index.std()

    gradients = jacobian(places, params)
    widths = 2 * np.sqrt(np.diag(gradients @ cov @ gradients.T))

    def mean(p):
        index = sides @ [1, p[2]]
        sd = widths * index.std()
        u = (index[:, None] - p[-k:]) / sd
        hinges = sd * (u * stats.norm.cdf(u) + stats.norm.pdf(u))
        return p[0] + p[1] * data.z1.to_numpy() + p[3] * index + hinges @ p[4:-k]

    design = jacobian(mean, params)
    bread = np.linalg.inv(design.T @ design)
    return res.scale * bread if meat is None else bread @ meat(design) @ bread


def assert_like_errors(boot, res):
    """The draws centre on the estimates, and spread as the sandwich says: closely on average."""
    free = res.bse > 0
    ratios = (boot.bse / res.bse)[free & res.pvalues.notna()]  # a knot's draws have long tails
    assert ratios.between(0.75, 1.35).all() and 0.9 < ratios.mean() < 1.2, ratios
    assert ((boot.params.median() - res.params).abs() < 0.5 * res.bse)[free].all()
    assert (boot.bse[~free] < 1e-9).all()


def ssr_at(y, *columns):
    design = np.column_stack(columns)
    return float(((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2).sum())


def two_knot_model(kind, n=800, seed=0, **options):
    """Return a model of each kind on data with knots at -1 and 1, and the data."""
    data, rng = simulate(2, n, rng=seed), np.random.default_rng([seed, 1])
    eta = curve([2, 0.5, -1, 1, -2, 2, -1, 1], data)
    if kind in ("least squares", "quantile"):
        return (LSIR if kind == "least squares" else QuantileLSIR).from_formula(
            FORMULA, data, **options
        ), data
    data["y"], family = {
        "logit": (rng.binomial(1, 1 / (1 + np.exp(-1.5 * eta))), sm.families.Binomial()),
        "poisson": (rng.poisson(np.exp(1 + eta / 2)), sm.families.Poisson()),
        "gamma": (rng.gamma(8, np.exp(eta / 2) / 8), sm.families.Gamma(sm.families.links.Log())),
    }[kind]
    return GeneralizedLSIR.from_formula(FORMULA, data, family=family, **options), data


# The integrands in the paper's definitions of the penalties.
PENALTY_SLOPES = {
    "scad": lambda x, lam: lam * min(1, max(3.7 - x / lam, 0) / 2.7),
    "mcp": lambda x, lam: lam * max(1 - x / (3 * lam), 0),
}


def penalty_value(name, u, lam):
    return integrate.quad(
        PENALTY_SLOPES[name], 0, u, (lam,), points=[min(c * lam, u) for c in (1, 3, 3.7)]
    )[0]


def objective(params, data, name, lam, width):
    """Equation (4) over n, on the documented scale."""
    params, sd_y = np.asarray(params), data.y.std(ddof=0)
    sd_index = (data.x1 + params[2] * data.x2).std(ddof=0)
    sizes = np.abs(params[4 : 4 + (len(params) - 4) // 2]) * sd_index / (4 * sd_y)
    width = width or sd_index * (np.log(5) / len(data)) ** 0.8
    return np.mean((data.y - curve(params, data, width)) ** 2) / (2 * sd_y**2) + sum(
        penalty_value(name, u, lam) for u in sizes
    )


def fit_xy(x, y, **options):
    return LSIR(y, x, np.ones(len(y))).fit(**options)
