"""A formula bound to data: its design columns now, and for new rows later.

Patsy names the columns and chooses the contrasts. The result is kept as plain
values, because patsy's own design objects cannot be saved.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._checks import warn
from .._data.columns import is_missing, require_finite, to_numpy_type
from .._data.groups import Grouping
from .._data.rows import RowArguments, complete_rows
from .._data.sample import Auxiliary, IndexTerm, Sample, positions_of
from .._data.user_frame import UserFrame, align, select_rows
from .._limits import MAX_GROUPS, check_width
from .._types import Array
from .factors import Categories, Factor
from .parse import IndexCall, Term, Terms, as_factor, parse

# by= looks continuous with more values than this that are not whole, or fewer rows for each.
_MOST_FRACTIONS, _FEWEST_EACH = 20, 3


class Block(NamedTuple):
    """Design columns that are products of factors; a categorical one has its contrasts.

    One without factors is the intercept, or a control function's column, which is 0 in new rows.
    """

    term: str
    names: list[str]
    factors: list[tuple[str, Array | None]]


class Variables(NamedTuple):
    """The data behind the terms, at these input `rows`. Plain columns are not repeated."""

    columns: dict[str, pd.Series]
    rows: Array


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the names visible to whoever called this function's caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int | patsy.EvalEnvironment):
        raise TypeError(
            f"eval_env must be an integer, a dict or a patsy.EvalEnvironment, not {eval_env!r}."
        )
    return {} if eval_env == -1 else patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


@dataclass
class Formula:
    text: str
    factors: dict[str, Factor]
    blocks: list[Block]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Formula":
        return self  # nothing changes it once it is bound, and it may refer to modules

    def of_columns(self, text: str, picks: list[int]) -> "Formula":
        """Return the formula with this text, whose columns are whole terms of this one's."""
        starts = np.cumsum([0, *(len(block.names) for block in self.blocks)]).tolist()
        by_start = dict(zip(starts, self.blocks, strict=False))
        blocks = [by_start[j] for j in picks if j in by_start]
        codes = [code for block in blocks for code, _ in block.factors]
        return Formula(text, {code: self.factors[code] for code in codes}, blocks)

    def _build(self, values: dict[str, Array], n: int) -> Array:
        out = np.empty((sum(len(block.names) for block in self.blocks), n))
        start = 0
        for block in self.blocks:
            product = None
            for code, contrasts in block.factors:
                part = values[code] if contrasts is None else contrasts.T.take(values[code], axis=1)
                product = part if product is None else (part[:, None] * product).reshape(-1, n)
            out[start : start + len(block.names)] = (
                block.term == "Intercept" if product is None else product
            )
            start += len(block.names)
        return out

    def new_columns(self, table: UserFrame) -> tuple[Array, dict[str, Array]]:
        """Return the design for new rows, with NaN throughout a row that has a gap.

        The second value has each categorical factor's positions among its levels, -1 for a gap.
        """
        raw = {
            name: table.column(name)
            for factor in self.factors.values()
            for name in factor.columns.values()
        }
        gaps = [np.zeros(len(table), bool), *map(is_missing, raw.values())]
        rows = np.flatnonzero(~np.logical_or.reduce(gaps))
        out = np.full((sum(len(block.names) for block in self.blocks), len(table)), np.nan)
        for code in (code for code, factor in self.factors.items() if not factor.row_wise):
            warn(
                f"The term {code!r} depends on other rows, and is computed from the new rows "
                "alone, so predictions may be wrong. Use center() or standardize(), which "
                "remember the fit's data, or compute the term as a column."
            )
        levels = {
            code: np.full(len(table), -1) for code, factor in self.factors.items() if factor.levels
        }
        if len(rows):
            columns = _clean(raw, rows)
            values = {
                code: factor.encode(factor.evaluate(columns, len(rows)))
                for code, factor in self.factors.items()
            }
            out[:, rows] = self._build(values, len(rows))
            for value in values.values():
                out[:, rows[value < 0 if value.ndim == 1 else np.isnan(value).any(axis=0)]] = np.nan
            for code, positions in levels.items():
                positions[rows] = values[code]
        return out, levels


def linear_order(formula: Formula, terms: list[str]) -> list[str]:
    """Return linear terms as patsy orders them: by their numeric factors, then by degree."""
    factors = {block.term: block.factors for block in formula.blocks}
    numeric = {term: {code for code, coding in factors[term] if coding is None} for term in terms}
    kinds = [set(), *numeric.values()]
    return sorted(terms, key=lambda term: (kinds.index(numeric[term]), len(factors[term])))


def _clean(raw: dict[str, pd.Series], rows: Array) -> dict[str, pd.Series]:
    columns = {}
    for name, series in raw.items():
        columns[name] = to_numpy_type(
            series if len(rows) == len(series) else series.iloc[rows].reset_index(drop=True)
        )
        if columns[name].dtype.kind == "f":
            require_finite(columns[name].to_numpy(), name)
    return columns


def _code(
    terms: Terms, examples: dict[str, Any], widths: dict[str, int], n: int
) -> tuple[list[list[Block]], list[Block]]:
    """Have patsy code each index and the linear terms, given one example row of each factor."""
    sizes = {term: math.prod(widths[code] for code in term) for term in terms.inner + terms.linear}
    widest = ":".join(max(sizes, key=lambda term: sizes[term]))
    check_width(n, sum(sizes[term] for term in terms.inner), sum(sizes.values()), repr(widest))

    def as_patsy(term: Term) -> patsy.Term:
        return patsy.Term([patsy.LookupFactor(code) for code in term])

    # Each side is coded knowing what the other spans, so that x in the index and
    # x:g outside it, or C(g) inside and an intercept outside, do not overlap.
    numeric = [
        term for term in terms.inner if all(isinstance(examples[code], np.ndarray) for code in term)
    ]
    sides = [*([(), *index.terms] for index in terms.indices), terms.linear + numeric]
    lists = [list(dict.fromkeys(map(as_patsy, side))) for side in sides]
    try:
        *inner, outer = patsy.design_matrix_builders(
            lists, lambda: iter([examples]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot code the formula's categories. {error}") from error

    def blocks(info: patsy.DesignInfo, wanted: list[patsy.Term]) -> list[Block]:
        found = []
        for term in wanted:
            names = info.column_names[info.term_slices[term]]
            for part in info.term_codings[term]:
                contrasts = {
                    factor: coding.matrix for factor, coding in part.contrast_matrices.items()
                }
                factors = [(factor.name(), contrasts.get(factor)) for factor in part.factors]
                found.append(Block(term.name(), names[: part.num_columns], factors))
                names = names[part.num_columns :]
        return found

    for info, (_, first, *_) in zip(inner, lists, strict=False):
        if (width := len(info.column_names[info.term_slices[first]])) != 1:
            raise ValueError(
                f"The first index term, {first.name()!r}, has {width} columns, but its "
                "coefficient is fixed at 1. Write a single numeric variable first."
            )
    indices = [blocks(info, wanted[1:]) for info, wanted in zip(inner, lists, strict=False)]
    linear = [term for term in outer.terms if term in lists[-1][: len(terms.linear)]]
    return indices, blocks(outer, linear)


def _index_term(
    call: IndexCall, blocks: list[Block], linear: list[Block], namespace: Mapping[str, Any]
) -> IndexTerm:
    """Evaluate the options inside index(...), where the formula's other names are found."""
    options, scope = {}, patsy.EvalEnvironment([namespace, {"np": np}])
    for name, code in call.options.items():
        try:
            options[name] = scope.eval(code)
        except (NameError, SyntaxError) as error:
            raise ValueError(
                f"Cannot read {name}={code} inside index(...): {error}. Put quotes around text."
            ) from None
    if call.switch:
        options["switch"] = tuple(
            name
            for term in call.switch
            for block in linear
            if block.term in map(":".join, permutations(term))
            for name in block.names
        )
    name = options.pop("name", blocks[0].names[0])
    if not (isinstance(name, str) and name):
        raise ValueError(f"The name of an index must be text, not {name!r}.")
    return IndexTerm(name, sum(len(block.names) for block in blocks), options)


def _check_groups(by: str, value: Array | Categories) -> None:
    assert isinstance(value, Categories)
    labels = value.values
    count, fractions = labels.nunique(), labels.dtype.kind == "f" and (labels % 1).any()
    if (fractions and count > _MOST_FRACTIONS) or count * _FEWEST_EACH > len(labels):
        raise ValueError(
            f"by={by} has {count:,} values in {len(labels):,} rows, so it looks continuous, or "
            "like an ID. Cut it into a few groups with pd.qcut, or put it inside the index."
        )
    if count > MAX_GROUPS:
        raise ValueError(
            f"by={by} has {count:,} groups; the limit is {MAX_GROUPS}. Merge some, or fit them in "
            "batches."
        )
    if count < 2:
        raise ValueError(f"by={by} has one group only. Check any subset, or leave by out.")


def _groups(
    by: str | None, factors: dict[str, Factor], encoded: dict[str, Array]
) -> Grouping | None:
    if by is None:
        return None
    levels = pd.Index(factors[as_factor(by)].levels, tupleize_cols=False)
    return Grouping(by, encoded[as_factor(by)], levels).compact()


def _response(terms: Terms, values: dict[str, Array | Categories]) -> Array:
    parts = []
    for term in terms.response:
        value = values[term[0]]
        if isinstance(value, Categories) and value.values.dtype.kind == "b":
            value = value.values.to_numpy(dtype=float)[None]
        if isinstance(value, Categories) or len(term) > 1:
            raise ValueError(
                f"The response {':'.join(term)!r} must be numeric. Convert it with pd.to_numeric, "
                "or for two categories write a comparison such as I(y == 'yes')."
            )
        parts.append(value)
    y = np.vstack(parts).T
    return y[:, 0] if y.shape[1] == 1 else y


def bind(
    text: str,
    table: UserFrame,
    namespace: Mapping[str, Any],
    subset: Any,
    row_arguments: dict[str, Any],
    missing: str,
    levelled: bool,
    auxiliary: Sequence[Term] = (),
) -> tuple[Formula, Sample, Variables, Formula | None]:
    """Evaluate a formula on the complete rows of a table.

    If `levelled`, the model has a level of its own: the terms are coded as beside an
    intercept, which is then left out. Any `auxiliary` terms have the last formula to themselves.
    """
    terms = parse(text)
    if levelled and () not in terms.linear:
        terms.linear.insert(0, ())
    rows = select_rows(table.labels, subset)
    if not len(rows):
        raise ValueError("There are no rows to fit. Check data and subset.")
    factors, raw = {}, {}
    every = terms.response + terms.inner + terms.linear + terms.groupings
    for code in dict.fromkeys(code for term in [*every, *auxiliary] for code in term):
        factors[code], borrowed = Factor.locate(code, table, namespace)
        for name in factors[code].columns.values():
            if name in borrowed or subset is not None:
                raw[name] = align(
                    borrowed.get(name, name), name, table, table.labels, len(table), rows
                )
            else:
                raw[name] = table.column(name)
    extras = RowArguments(row_arguments, table, table.labels, len(table), rows)
    # Rows go before any transform sees them: one NaN would spoil standardize().
    complete = complete_rows(
        {name: is_missing(series) for name, series in raw.items()} | extras.gaps(), missing
    )
    kept = np.flatnonzero(complete & ~extras.zero_weight)
    n_zero_weight = int(complete.sum()) - len(kept)
    columns = _clean(raw, kept)
    values = {
        code: factor.evaluate(columns, len(kept), dates=terms.stands_alone(code))
        for code, factor in factors.items()
    }

    gaps: dict[str, Any] = {
        code: is_missing(value.values)
        if isinstance(value, Categories)
        else np.isnan(value).any(axis=0)
        for code, value in values.items()
    }
    if not (defined := complete_rows(gaps, missing)).all():
        codes = ", ".join(repr(code) for code, mask in gaps.items() if mask.any())
        warn(
            f"{codes} gave NaN in {int((~defined).sum())} complete row(s), which were dropped. "
            "Check the values it is applied to."
        )
        kept = kept[defined]
        for code, value in values.items():
            if isinstance(value, Categories):
                value.values = value.values[defined]
            else:
                values[code] = value[:, defined]

    y = np.array(_response(terms, values))
    right = every[len(terms.response) :]
    factors = {code: factors[code] for term in [*right, *auxiliary] for code in term}
    for by in (call.by for call in terms.indices if call.by is not None):
        _check_groups(by, values[as_factor(by)])
    examples, widths = {}, {}
    for code, factor in factors.items():
        if isinstance(value := values[code], Categories):
            levels = factor.learn_levels(value)
            examples[code] = patsy.builtins.C(
                pd.Series(levels[:1], dtype=object), value.contrast, levels
            )
            widths[code] = len(levels)
        else:
            examples[code], widths[code] = np.zeros((1, len(value))), len(value)
    indices, linear = _code(terms, examples, widths, len(kept))
    linear = [block for block in linear if block.factors or not levelled]
    index = [block for blocks in indices for block in blocks]
    encoded = {code: factor.encode(values[code]) for code, factor in factors.items()}
    if not defined.all():
        columns = {name: series[defined] for name, series in columns.items()}
    for code, factor in factors.items():
        factor.check_row_wise(columns, encoded[code])
    second, beside = None, None
    if auxiliary:
        blocks = _code(Terms([], [], list(auxiliary)), examples, widths, len(kept))[1]
        second = Formula("", {code: factors[code] for term in auxiliary for code in term}, blocks)
        names = [name for block in blocks for name in block.names]
        beside = Auxiliary(names, second._build(encoded, len(kept)))
    factors = {code: factors[code] for term in right for code in term}
    formula = Formula(text, factors, index + linear)
    owners = [block.term for block in formula.blocks for _ in block.names]
    sample = Sample(
        y=y,
        columns=formula._build(encoded, len(kept)),
        response=" + ".join(term[0] for term in terms.response),
        indices=[
            _index_term(call, blocks, linear, namespace)._replace(
                clock=factors[call.terms[0][0]].clock, by=_groups(call.by, factors, encoded)
            )
            for call, blocks in zip(terms.indices, indices, strict=True)
        ],
        index_names=[name for block in index for name in block.names],
        linear_names=[name for block in linear for name in block.names],
        terms=positions_of(owners),
        rows=rows[kept],
        n_input=len(table),
        input_labels=table.labels,
        n_missing=len(rows) - len(kept) - n_zero_weight,
        n_zero_weight=n_zero_weight,
        incomplete=rows[~complete & ~extras.zero_weight],
        auxiliary=beside,
        **extras.fields(kept),
    ).repeated(extras.column("freq_weights", kept))
    alone = {
        code for code, factor in factors.items() if code in factor.columns and factor.levels is None
    }
    needed = {
        name
        for code, factor in factors.items()
        if code not in alone
        for name in factor.columns.values()
    }
    needed |= {code for code in alone if code not in sample.names}
    behind = {
        name: values.reset_index(drop=True).copy()
        for name, values in columns.items()
        if name in needed
    }
    return formula, sample, Variables(behind, rows[kept]), second
