"""Sizes beyond which a request is refused before anything large is allocated."""

import numpy as np

from ._types import Array

MAX_KNOTS = 50
MAX_INDICES = 20
MAX_SWITCH_CELLS = 8_000  # switching columns times the places at which a knot is tried
MAX_GROUPS = 500
MAX_CANDIDATES = 100
MAX_INDEX_COLUMNS = 200
MAX_COLUMNS = 2_000
MAX_TERMS = 10_000
MAX_CELLS = 1_000_000_000
MAX_LAMBDAS = 1_000
MAX_GRID = 2_000
MAX_TEST_DRAWS = 1_000_000
MAX_CLASSICAL_CELLS = 20_000_000  # rows times places times columns of a knot
MAX_RESAMPLES = 100_000
_MOST_PLACES, _PLACES_OF_AN_INDEX = 160, 64  # along one variable, and along several


def check_switches(count: int, variables: Array) -> None:
    """Refuse to search along these index variables with so many switching columns."""
    if count * _MOST_PLACES <= MAX_SWITCH_CELLS:
        return
    places = _PLACES_OF_AN_INDEX if len(variables) > 1 else len(np.unique(variables))
    if count > (limit := MAX_SWITCH_CELLS // min(places, _MOST_PLACES)):
        raise ValueError(
            f"switch= has {count} columns; the limit is {limit}, along this index. Merge levels, "
            "fix the knots with knots=, or give each level its own curve with by=."
        )


def check_width(n_rows: int, n_index: int, n_columns: int, culprit: str) -> None:
    """Refuse a design that is too wide. `culprit` names what adds the most columns."""
    if n_index > MAX_INDEX_COLUMNS:
        problem = f"There would be {n_index:,} index columns; the limit is {MAX_INDEX_COLUMNS}."
    elif n_columns > MAX_COLUMNS:
        problem = f"The design would have {n_columns:,} columns; the limit is {MAX_COLUMNS:,}."
    elif n_rows * n_columns > MAX_CELLS:
        problem = (
            f"The design would have {n_rows:,} x {n_columns:,} cells; the limit is {MAX_CELLS:,}."
        )
    else:
        return
    raise ValueError(
        f"{problem} The widest part is {culprit}: leave it out, merge levels, or for fixed "
        "effects pass the factor as absorb=."
    )
