"""The formula syntax of other packages, and how lsir writes the same."""

import re

from .._checks import warn

# Functions of R's survival, mgcv and stats, and terms of linearmodels.
_CURES = {
    "Surv": "Put the time alone on the left, as in CoxLSIR.from_formula('time ~ index(x)', data, "
    "status='event'), with entry= for a start time.",
    "strata": "Pass the factor to CoxLSIR.from_formula as strata=.",
    "cluster": "Pass cov_type='cluster' and cov_kwds={'groups': ...} to fit().",
    "offset": "Pass it to from_formula as offset=.",
    "cbind": "Write successes + failures on the left.",
    "factor": "Write C(...).",
    "s": "Write index(...) for a variable that may bend.",
    "EntityEffects": "Pass the column of units to from_formula as absorb=.",
    "TimeEffects": "Pass the column of periods to from_formula as absorb=.",
}
_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
_INSTRUMENTED = re.compile(r"\[([^\[\]~]*[\w)]\s*)~([^\[\]]+)\]")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


def foreign_name(name: str) -> str | None:
    """Say what to write for an undefined name that another package provides."""
    return f"{name} is another package's syntax. {_CURES[name]}" if name in _CURES else None


def refuse_brackets(formula: str) -> None:
    """Point linearmodels' [d ~ z] to the keyword."""
    if found := _INSTRUMENTED.search(_TEXT.sub("''", formula)):
        left, right = (side.strip() for side in found.groups())
        raise ValueError(
            f"[{left} ~ {right}] is linearmodels' syntax. Write {left} in the formula, and pass "
            f"instruments='{left} ~ {right}' to LSIR.from_formula."
        )


def warn_of_operators(code: str) -> None:
    """Warn of operators that mean one thing in R's formulas, and in Python act on bits."""
    bare = _TEXT.sub("", code)
    if bare.startswith("index(") and bare.endswith(")"):
        bare = bare.removeprefix("index(").removesuffix(")")
    if re.search(r"\^\s*[\d.]", bare):
        warn(f"In the term {code!r}, ^ is Python's exclusive or. For a power, write I(x ** 2).")
    while _BRACKETS.search(bare):
        bare = _BRACKETS.sub("", bare)
    if "|" in bare:
        warn(
            f"In the term {code!r}, | is Python's bitwise or, not a random or fixed effect. For "
            "random effects, use MixedLSIR.from_formula with groups= and re_formula=. For a fixed "
            "effect of each level, pass absorb=. If an or is meant, wrap the term in I(...)."
        )
