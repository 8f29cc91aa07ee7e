"""Sizes beyond which a request is refused before anything large is allocated."""

MAX_KNOTS = 50
MAX_INDICES = 20
MAX_SWITCHES = 50  # columns, whose products at every place take time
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
