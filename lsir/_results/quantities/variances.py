"""The variances of a mixed model."""

import numpy as np
import pandas as pd

from ..._analysis.fit import Fit
from ..._outcomes.mixed import Mixed


def random_covariance(fit: Fit) -> pd.DataFrame:
    """Return that of a group's effects. As in statsmodels, its intercept has the groups' name."""
    outcome, sample = fit.outcome, fit.sample
    assert isinstance(outcome, Mixed)
    assert sample.auxiliary is not None
    assert sample.subjects is not None
    group = "Group" if sample.subjects.name == "groups[0]" else sample.subjects.name
    names = [group if name == "Intercept" else name for name in sample.auxiliary.names]
    return pd.DataFrame(np.array(outcome.relative_cov) * fit.uncertainty.scale, names, names)


def variance_table(fit: Fit) -> pd.DataFrame | None:
    """Return each effect's variance, standard deviation and correlations, and the errors'."""
    if fit.sample.subjects is None:
        return None
    assert fit.sample.auxiliary is not None
    names = fit.sample.auxiliary.names
    cov = random_covariance(fit).set_axis(names).set_axis(names, axis=1)
    variances = np.append(np.diag(cov), fit.uncertainty.scale)
    table = pd.DataFrame(
        {"variance": variances, "std dev": np.sqrt(variances)}, [*cov.index, "Residual"]
    )
    sizes = np.sqrt(np.where(variances > 0, variances, np.nan))[:-1]
    for j, name in enumerate(cov.columns[:-1]):
        below = (cov.to_numpy()[:, j] / sizes / sizes[j])[j + 1 :]
        table[f"corr. with {name}"] = np.pad(below, (j + 1, 1), constant_values=np.nan)
    return table
