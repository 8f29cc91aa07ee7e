"""How much each row matters to a fit."""

import numpy as np
import pandas as pd
from scipy import stats

from .._analysis.curve import curves_of
from .._analysis.fit import Fit
from .._solvers.solution import restricted_inverse
from .._types import TINY, Array
from .quantities.knot_limits import other_means

_LEAST_ROOM = 1e-12  # of one minus a leverage, for a row that has a parameter to itself


class Influence:
    """Measures of influence from `get_influence`, by one Newton step away from each row.

    They are exact for least squares without estimated knots or index weights. The names
    are statsmodels'. Absorbed effects count as their dummies would.

    Attributes
    ----------
    hat_matrix_diag, resid_studentized, dffits_internal : numpy.ndarray
    cooks_distance : tuple of numpy.ndarray
        The distances, and their tail areas under F.
    dfbeta, d_params : numpy.ndarray
        Two names for the estimates less those without the row, as (rows, parameters).
    dfbetas : numpy.ndarray
        The same in standard errors. For least squares these leave the row out too.
    knot_pull : pandas.DataFrame
        How far each row moves each knot, read at the means as in `summary`.
    resid_studentized_internal, resid_studentized_external, dffits, cov_ratio
        For least squares only.
    """

    def __init__(self, fit: Fit, observed: bool) -> None:
        fit.require_data("get_influence")
        if fit.sample.roles is not None:
            raise ValueError(
                "A fit with instruments has no leverages. For outliers, look at resid."
            )
        fitted, sample, df = fit.fitted, fit.sample, fit.df_resid
        problem, rows = fitted.problem, sample.once(np.arange(sample.n))
        k = fit.record.n_free + fit.record.n_absorbed
        curvature, inverse = _information(fit, observed)
        jacobian, curvature = fitted.jacobian(rows), curvature[rows]
        towards = inverse @ jacobian
        shared = np.broadcast_to(fitted.local.leverage(), sample.n)[rows]
        self.hat_matrix_diag = leverage = curvature * (jacobian * towards).sum(axis=0) + shared
        room, dispersion = np.maximum(1 - leverage, _LEAST_ROOM), fitted.dispersion + TINY

        scores = fitted.terms[0][rows]
        if (variance := problem.loss.score_variance) is not None:
            plain = scores / (
                np.sqrt(variance) * (1 if problem.weights is None else problem.weights[rows])
            )
        else:
            pearson = scores / np.sqrt(_information(fit, False)[0][rows] + TINY)
            scores, plain = np.sqrt(curvature) * pearson, pearson / np.sqrt(dispersion)
        self.resid_studentized = plain / np.sqrt(room)
        moves = towards * scores / room
        of_effects = shared / (curvature + TINY)  # their variance at each row, over the dispersion
        shifts = (jacobian * moves).sum(axis=0) + of_effects * scores / room  # of its own predictor
        distance = shifts * scores / (room * k * dispersion)
        self.cooks_distance = distance, stats.f.sf(distance, k, df)
        self.dfbeta = self.d_params = (fit.lift @ moves).T

        least_squares = fit.outcome.link is None and problem.loss.quadratic
        cov = dispersion * inverse if least_squares else fit.uncertainty.cov
        errors = np.sqrt(((fit.lift @ cov) * fit.lift).sum(axis=1))
        self.dfbetas = self.dfbeta / np.where(errors > 0, errors, np.nan)
        variances = (jacobian * (cov @ jacobian)).sum(axis=0) + dispersion * of_effects
        self.dffits_internal = shifts / np.sqrt(variances + TINY)
        if least_squares:
            # The ratio of the residual variance without each row to that with it.
            ratio = np.maximum(df - self.resid_studentized**2, TINY) / max(df - 1, 1)
            self.resid_studentized_internal = self.resid_studentized
            self.resid_studentized_external = self.resid_studentized / np.sqrt(ratio)
            self.dfbetas = self.dfbetas / np.sqrt(ratio)[:, None]
            self.dffits = self.dffits_internal / np.sqrt(ratio), 2 * np.sqrt(k / sample.n)
            self.cov_ratio = ratio**k / room

        parameters, labels = fit.parameters, sample.distinct.labels
        pulls: dict[str, Array] = {}
        for curve in curves_of(fit):
            turned = self.dfbeta[:, curve.places.betas] @ other_means(curve)[1:]
            moves = self.dfbeta[:, curve.places.knots].T - turned
            pulls |= dict(zip(curve.knot_names, moves, strict=True))
        self.knot_pull = pd.DataFrame(pulls, pd.RangeIndex(len(rows)) if labels is None else labels)
        self._names = parameters.names

    def summary_frame(self) -> pd.DataFrame:
        """Return the measures by row, under statsmodels' column names, then the pull on knots."""
        columns = {
            f"dfb_{name}": values for name, values in zip(self._names, self.dfbetas.T, strict=True)
        }
        columns |= {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.dffits_internal,
        }
        if hasattr(self, "dffits"):
            columns |= {"student_resid": self.resid_studentized_external, "dffits": self.dffits[0]}
        columns |= {f"pull_{name}": pull.to_numpy() for name, pull in self.knot_pull.items()}
        return pd.DataFrame(columns, self.knot_pull.index)


def _information(fit: Fit, observed: bool) -> tuple[Array, Array]:
    """Return each row's curvature, and the inverse of the information that they add up to."""
    fitted, problem = fit.fitted, fit.fitted.problem
    if observed and not problem.loss.quadratic and problem.coupling is None:
        curvature = problem.weigh(
            fitted.eta, problem.loss.second_derivative(problem.y, fitted.eta)
        )[1]
        if curvature is not None and (curvature >= 0).all():
            return curvature, restricted_inverse(fitted.gram(curvature), fitted.basis)[0]
    expected = fitted.terms[1]
    return np.ones(problem.n) if expected is None else expected, fitted.inverse[0]
