"""What stargazer and maketables need to show a fit beside statsmodels' own."""

import contextlib
import re
import sys
from typing import Any

import numpy as np
import pandas as pd

_OF_A_CURVE = re.compile(r"(.+\.)?(beta|knot|jump|(slope|quadratic|cubic)(_change)?)\[")
_MAKETABLES_STATISTICS = {
    "r2": "rsquared",
    "r2_within": "rsquared_within",
    "adj_r2": "rsquared_adj",
    "pseudo_r2": "prsquared",
    "ll": "llf",
    **{
        name: name
        for name in ("aic", "bic", "deviance", "df_model", "df_resid", "fvalue", "f_pvalue")
    },
}


def coefficient_table(results: Any) -> pd.DataFrame:
    """Return estimates and tests by name, with NaN for the error of a held parameter."""
    errors = np.where(results.bse > 0, results.bse, np.nan)
    columns = {"b": results.params, "se": errors, "t": results.tvalues, "p": results.pvalues}
    for level, alpha in (95, 0.05), (90, 0.1):
        columns[f"ci{level}l"], columns[f"ci{level}u"] = np.asarray(results.conf_int(alpha)).T
    return pd.DataFrame(
        {name: np.asarray(values) for name, values in columns.items()}, results.model.exog_names
    )


def _unbracketed(name: str) -> str:
    """Rename a parameter of a curve, which maketables would take for the level of a factor."""
    return name.replace("[", "(").replace("]", ")") if _OF_A_CURVE.match(name) else name


class MaketablesPlugin:
    """The attributes of maketables' plug-in format, for results."""

    model: Any
    _fit: Any
    nobs: float
    cov_type: str

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return coefficient_table(self).rename(index=_unbracketed)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return {key: name for name in self.model.exog_names if (key := _unbracketed(name)) != name}

    @property
    def __maketables_depvar__(self) -> str:
        return str(self.model.endog_names)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": None}

    def __maketables_stat__(self, key: str) -> Any:
        facts: dict[str, Any] = {"N": int(self.nobs), "se_type": self.cov_type}
        facts |= dict.fromkeys(["ll", "aic", "bic"] * bool(self._fit.without_likelihood))
        return (
            facts[key] if key in facts else getattr(self, _MAKETABLES_STATISTICS.get(key, ""), None)
        )


def prefer_maketables_plugins() -> None:
    """If maketables is in use, have it try a plug-in before it takes a fit for statsmodels'."""
    extractors = sys.modules.get("maketables.extractors")
    registry, plugin = (
        getattr(extractors, name, None) for name in ("_EXTRACTOR_REGISTRY", "PluginExtractor")
    )
    if registry and plugin and not any(isinstance(entry, plugin) for entry in registry):
        registry.insert(0, plugin())


def _for_stargazer(results: Any) -> dict[str, Any]:
    # Stargazer prints NaN and gives it three stars, but leaves None blank.
    table = coefficient_table(results).astype(object)
    table = table.where(table.notna(), None)
    statistics = {
        "r2": "rsquared",
        "r2_adj": "rsquared_adj",
        "pseudo_r2": "prsquared",
        "f_statistic": "fvalue",
        "f_p_value": "f_pvalue",
        "degree_freedom": "df_model",
        "degree_freedom_resid": "df_resid",
        "nobs": "nobs",
    }
    variance = getattr(results, "mse_resid", None)
    return {key: getattr(results, name, None) for key, name in statistics.items()} | {
        "dependent_variable": results.model.endog_names,
        "cov_names": table.index.to_numpy(),
        "cov_values": table["b"],
        "cov_std_err": table["se"],
        "p_values": table["p"],
        "conf_int_low_values": table["ci95l"],
        "conf_int_high_values": table["ci95u"],
        "resid_std_err": None if variance is None else variance**0.5,
    }


def register_with_stargazer(wrapper: type) -> None:
    with contextlib.suppress(ImportError):
        from stargazer.stargazer import RESULTS_CLASSES

        RESULTS_CLASSES[wrapper] = _for_stargazer
