"""Samples and prediction inputs from arrays, without a formula."""

from typing import Any

import numpy as np
import pandas as pd

from .._limits import check_width
from .._types import Array
from .columns import as_floats
from .dates import Clock
from .rows import RowArguments, complete_rows
from .sample import Auxiliary, IndexTerm, Sample, positions_of
from .user_frame import UserFrame, from_polars, is_polars


def _shape(data: Any, argument: str) -> tuple[int, int]:
    shape = np.shape(data)
    if len(shape) not in (1, 2):
        raise ValueError(f"{argument} must have one or two dimensions, but its shape is {shape}.")
    return shape[0], shape[1] if len(shape) == 2 else 1


def _variables(
    data: Any, argument: str, clock: Clock | None = None
) -> list[tuple[str | None, Array]]:
    """Split an array or frame into named float columns. The first may be dates of a `clock`."""
    return [
        (name, _floats(column, name or f"{argument}[:, {j}]", None if j else clock))
        for j, (name, column) in enumerate(_split(data, argument))
    ]


def _floats(column: Any, name: str, clock: Clock | None) -> Array:
    """Numbers are taken to be in the clock's unit, as in a model's own design columns."""
    if clock is None or pd.Series(column).dtype.kind in "iuf":
        return as_floats(column, name)
    return clock.numbers(column, name)


def _split(data: Any, argument: str) -> list[tuple[str | None, Any]]:
    if is_polars(data):
        columns = data.get_columns() if hasattr(data, "columns") else [data]
        parts = [(column.name or None, from_polars(column)) for column in columns]
    elif isinstance(data, pd.Series | pd.DataFrame):
        parts = [
            (name if isinstance(name, str) else None, column)
            for name, column in pd.DataFrame(data).items()
        ]
    else:
        array = (
            np.where(data.mask, np.nan, data.data) if np.ma.is_masked(data) else np.asarray(data)
        )
        parts = [(None, column) for column in array.reshape(_shape(array, argument)).T]
    return list(parts)


def _shared_labels(inputs: dict[str, Any]) -> pd.Index | None:
    sizes = {name: _shape(data, name)[0] for name, data in inputs.items()}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The inputs must have the same number of rows, but have {sizes}.")
    labels = {
        name: data.index
        for name, data in inputs.items()
        if isinstance(data, pd.Series | pd.DataFrame)
    }
    first = next(iter(labels.values()), None)
    if any(not index.equals(first) for index in labels.values()):
        raise ValueError(
            f"The row labels of {' and '.join(labels)} differ. Align them, for example with "
            "reindex."
        )
    return first


def random_columns(exog_re: Any) -> Auxiliary:
    found = _variables(exog_re, "exog_re")
    names = [name or f"x_re{j}" for j, (name, _) in enumerate(found, 1)]
    return Auxiliary(names, np.array([values for _, values in found]))


def sample_from_arrays(
    endog: Any,
    exog_index: Any,
    exog_linear: Any,
    row_arguments: dict[str, Any],
    missing: str,
    exog_re: Any = None,
) -> Sample:
    inputs = {"endog": endog, "exog_index": exog_index} | (
        {} if exog_linear is None else {"exog_linear": exog_linear}
    )
    labels = _shared_labels(inputs | ({} if exog_re is None else {"exog_re": exog_re}))
    widths = {name: _shape(data, name)[1] for name, data in inputs.items() if name != "endog"}
    n = len(endog)
    if not widths["exog_index"]:
        raise ValueError("exog_index has no columns. The index needs at least one variable.")
    check_width(
        n, widths["exog_index"], sum(widths.values()), max(widths, key=lambda name: widths[name])
    )
    first, *others = _split(exog_index, "exog_index")
    clock = None if others else Clock.of(first[1], first[0] or "exog_index")
    responses, index = _variables(endog, "endog"), _variables(exog_index, "exog_index", clock)
    linear = [] if exog_linear is None else _variables(exog_linear, "exog_linear")

    index_names = [name or f"x{j}" for j, (name, _) in enumerate(index, 1)]
    linear_names: list[str] = []
    for name, values in linear:
        constant = "const" not in linear_names and n > 0 and (values == values[0]).all()
        linear_names.append(
            name or ("const" if constant else f"z{len(set(linear_names) - {'const'}) + 1}")
        )
    response = responses[0][0] or "y"
    y = np.column_stack([values for _, values in responses])
    columns = np.array([values for _, values in index + linear])

    extras = RowArguments(row_arguments, None, labels, n, np.arange(n))
    gaps = {response: np.isnan(y).any(axis=1)} | extras.gaps()
    for name, values in zip(index_names + linear_names, columns, strict=True):
        gaps[name] = gaps.get(name, False) | np.isnan(values)
    random = None if exog_re is None else random_columns(exog_re)
    gaps |= {} if random is None else {"exog_re": np.isnan(random.columns).any(axis=0)}
    complete = complete_rows(gaps, missing)
    rows = np.flatnonzero(complete & ~extras.zero_weight)
    return Sample(
        y=y[rows, 0] if y.shape[1] == 1 else y[rows],
        columns=columns if len(rows) == n else columns.take(rows, axis=1),
        response=response,
        indices=[IndexTerm(index_names[0], len(index_names), {}, clock)],
        index_names=index_names,
        linear_names=linear_names,
        terms=positions_of(index_names + linear_names),
        rows=rows,
        n_input=n,
        input_labels=labels,
        n_missing=int((~complete).sum()),
        incomplete=np.flatnonzero(~complete & ~extras.zero_weight),
        n_zero_weight=int(complete.sum()) - len(rows),
        auxiliary=None if random is None else random.take(rows),
        **extras.fields(rows),
    ).repeated(extras.column("freq_weights", rows))


def new_columns(sample: Sample, exog: Any, exog_linear: Any) -> tuple[Array, pd.Index | None]:
    """Return new rows laid out like `sample.columns`, and their labels.

    Columns are matched by name where the input has names, and otherwise by position.
    """
    parts = [(exog, sample.names, "exog")]
    if exog_linear is not None:
        parts = [
            (exog, sample.index_names, "exog"),
            (exog_linear, sample.linear_names, "exog_linear"),
        ]
    clocks = {
        sample.names[span.start]: index.clock
        for span, index in zip(sample.spans, sample.indices, strict=True)
    }
    blocks: list[Array] = []
    labels = None
    for data, names, argument in parts:
        one_row = isinstance(data, pd.Series) and set(names) <= set(data.index)
        named = hasattr(data, "columns") and any(isinstance(name, str) for name in data.columns)
        if one_row or named or isinstance(data, dict):
            table = UserFrame(data, argument)
            block = np.array(
                [_floats(table.column(name), name, clocks.get(name)) for name in names]
            )
            found = table.labels
        else:
            if np.ndim(data) == 0 or (np.ndim(data) == 1 and len(names) > 1):
                data = np.reshape(np.asarray(data), (1, -1))
            block = np.array(
                [values for _, values in _variables(data, argument, clocks.get(names[0]))]
            )
            found = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
        if len(block) != len(names):
            raise ValueError(
                f"{argument} must have the {len(names)} columns {names}, but has {len(block)}."
            )
        if blocks and (
            block.shape[1] != blocks[0].shape[1]
            or not (labels is None or found is None or labels.equals(found))
        ):
            raise ValueError("exog and exog_linear must have the same rows, in the same order.")
        blocks.append(block)
        labels = found if labels is None else labels
    return np.vstack(blocks), labels
