"""The table of a first stage, and what the summary says of the method."""

import pandas as pd
from scipy import stats

from ..._analysis.fit import Fit
from ..._analysis.grouping import listed
from ..._inference.instruments import strengths
from ..._problem.dependence import Dependence
from ..._types import Array


def first_stage_table(fit: Fit) -> pd.DataFrame | None:
    if (roles := fit.sample.roles) is None:
        return None

    def work(dependence: Dependence) -> list[Array]:
        assert fit.fitted.first_stage is not None
        return [strengths(fit.fitted, fit.fitted.first_stage, dependence)]

    f, df, share, conditional = fit.kept("first stage", work)[0].T
    table = pd.DataFrame(
        {"F": f, "df": df.astype(int), "pvalue": stats.f.sf(f, df, fit.uncertainty.df)},
        [fit.sample.names[j] for j in roles.explained],
    ).assign(partial_rsquared=share)
    return table.assign(conditional_F=conditional) if len(table) > 1 else table


def method_note(fit: Fit) -> str | None:
    sample = fit.sample
    if sample.roles is None or sample.auxiliary is None:
        return None
    explained = ", ".join(sample.names[j] for j in sample.roles.explained)
    given = f"Instruments for {explained}: {listed(sample.auxiliary.names)}."
    if sample.roles.controls:
        return (
            f"{given} An index variable is endogenous, so the fit has a control function. That "
            "assumes the error's mean is linear in the first stage's residuals, whatever the "
            "instruments. The test of each control is a test of exogeneity."
        )
    split = any(j in sample.roles.explained for columns in sample.switches for j in columns)
    split &= any(fit.record.counts)
    return f"{given} The fit is two-stage least squares{', with them split at the knots' * split}."
