"""The test for a knot when the rows are a time series.

A break makes the null fit's residuals look persistent. A variance from those would grow with the
break, and hide it. So the variance comes from residuals that have the breaks taken out.
"""

from functools import partial

import numpy as np
from scipy import stats

from .._problem.autoregression import Autoregression
from .._problem.products import blocks
from .._search.placement import best_sets
from .._types import TINY, Array
from .maxima import Maxima, by_multipliers, signs
from .refitting import KnotRegressions, NullRegression
from .score_process import Null, Places

_LONG = 2_000  # rows, beyond which the error in the variance no longer matters
_MOST_BREAKS = 6  # that are taken out of the residuals
# A break is clear if it gains what noise does this seldom at one place: 12 chi-squared units.
_CLEAR = 5e-4
_SEVERAL = 10  # more such units for several breaks, which imitate any slow drift
# Each stretch has a variance of its own, or a noisy one would seem full of breaks.
_STRETCH_ROWS, _MOST_STRETCHES = 20, 10
_BIAS_DRAWS = 200


def _products(regression: NullRegression, places: Places) -> tuple[Array, Array]:
    """Return the products of the knots' columns, less their projections, and with the errors."""
    null = regression.null
    size = null.width_of(places) * len(places.grid)
    centred = null.local.centred(partial(null.knot_columns, places), size)
    gram, cross = np.zeros((size, size)), np.zeros((size, regression.basis.shape[1] + 1))
    for rows in blocks(null.problem.n, size):
        part = centred.swept(rows) * null.root[rows]
        gram += part @ part.T
        cross += part @ np.column_stack([regression.basis[rows], regression.errors[rows]])
    return gram - cross[:, :-1] @ cross[:, :-1].T, cross[:, -1]


def _without_clear_breaks(regression: NullRegression, places: Places) -> tuple[Array, int]:
    """Return the residuals of the knots that beat a first-order autoregression, and their count."""
    null, errors = regression.null, regression.errors
    width, n = null.width_of(places), len(errors)
    found = [(errors, 0)]
    for chosen in best_sets(*_products(regression, places), width, _MOST_BREAKS):
        raw = null.knot_columns(places.take(chosen), slice(None))
        columns = regression.residuals(raw * null.root).T
        left = errors - columns @ np.linalg.lstsq(columns, errors, rcond=None)[0]
        found.append((left, len(chosen)))
    penalty = stats.chi2.isf(_CLEAR, width)

    def criterion(fit: tuple[Array, int]) -> float:
        left, count = fit
        squares = Autoregression.fit(left, 1).innovations(left) ** 2
        stretches = np.array_split(squares, np.clip(n // _STRETCH_ROWS, 1, _MOST_STRETCHES))
        misfit = sum(len(stretch) * np.log(stretch.mean() + TINY) for stretch in stretches)
        return misfit + count * penalty + _SEVERAL * (count > 1)

    return min((fit for fit in found if 2 * fit[1] * width < n - null.k), key=criterion)


def _uncorrelated(columns: Array) -> Array:
    """Turn each place's columns so that they are uncorrelated at lag 1 too."""
    lagged = columns[..., 1:] @ columns[..., :-1].transpose(0, 2, 1)
    vectors = np.linalg.eigh(lagged + lagged.transpose(0, 2, 1))[1]
    return vectors.transpose(0, 2, 1) @ columns


def series_test(null: Null, places: Places, count: int, rng: np.random.Generator) -> Maxima:
    """Test a short series by an autoregressive bootstrap, and a long one by multipliers."""
    regression, dependence = NullRegression(null), null.dependence
    errors, (unbroken, n_breaks) = regression.errors, _without_clear_breaks(regression, places)
    if len(errors) > _LONG:
        return by_multipliers(null.anywhere(places, unbroken), count, rng)
    knots = KnotRegressions(regression, places)
    knots.columns = _uncorrelated(knots.columns)
    variances = dependence.stationary_variances(knots.columns)

    def statistics(drawn: Array, left: Array | None = None) -> Array:
        scores = knots.scores(drawn)
        left = knots.at_best_place(drawn, scores) if left is None else left
        return (scores**2 / (variances(left) + TINY)).sum(axis=2)

    # The sizes of the innovations are the null's, as a knot shrinks those of its own rows.
    sizes = Autoregression.fit(errors, dependence.lags).innovations(errors)

    def draw(model: Autoregression, size: int) -> Array:
        lead = model.memory(len(sizes))
        shocks = np.pad(sizes, (lead, 0), "symmetric")
        return model.errors(shocks * signs(rng, (size, len(shocks))))[:, lead:]

    model = Autoregression.fit(unbroken, dependence.lags)
    trial = regression.residuals(draw(model, _BIAS_DRAWS))
    if n_breaks:
        trial = knots.at_best_place(trial, knots.scores(trial))
    process = statistics(errors[None], unbroken[None] if n_breaks > 1 else None)[0]
    return knots.calibrated(process, statistics, partial(draw, model.without_bias(trial)), count)
