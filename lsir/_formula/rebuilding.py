"""The design's columns with some variables set, on the rows of a fit or averaged over them.

A setting maps names to values. A name is a variable of the data, which moves every factor made from
it; or a factor such as ``np.log(x)``; or else a column, which moves alone.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.groups import Grouping
from .._data.sample import Sample, positions_of
from .._problem.dependence import within_one
from .._types import Array
from .factors import Factor
from .formula import Block, Formula, Variables

Setting = Mapping[str, Any]

_PROBES = np.array([0, 1, 0.13, 0.42, 0.71])  # shares of a range, at which a term must be straight
_ROUNDING = 1e-9
_DIFFERENCE = 1e-5  # standard deviations, for a derivative


class CannotRebuildError(ValueError):
    """A term needs rows or functions that are not at hand, or looks across rows."""


class Group(NamedTuple):
    """One `level` of the groups `by`."""

    by: Grouping
    level: int


def _product(block: Block, parts: Mapping[str, Array]) -> Array:
    """Multiply some factors' columns, with an axis for each factor of the block, and the points."""
    total: Array = np.ones([1] * (len(block.factors) + 1))
    for position, (code, _) in enumerate(block.factors):
        if code in parts:
            shape = [1] * len(block.factors)
            shape[-1 - position] = len(parts[code])  # as in patsy, the first runs fastest
            total = total * parts[code].reshape(*shape, -1)
    return total


def _coded(values: Array, contrasts: Array | None) -> Array:
    """Return a factor's columns, given its numbers or its levels. A level of -1 gets NaN."""
    if contrasts is None:
        return values
    return np.column_stack([contrasts.T, np.full(contrasts.shape[1], np.nan)])[:, values]


def _firsts(by: Grouping) -> Array:
    return np.unique(by.codes, return_index=True)[1]


class Rebuilder:
    """The columns of a `sample`. Without a `formula`, as from arrays, each stands for itself.

    Means are `kept` by name, for when the rows are gone.
    """

    def __init__(
        self,
        sample: Sample,
        formula: Formula | None,
        variables: Variables | None,
        kept: dict[str, list[Array]] | None = None,
    ) -> None:
        self.sample, self._variables, self._kept = sample, variables, {} if kept is None else kept
        self.factors = {} if formula is None else formula.factors
        blocks = [] if formula is None else formula.blocks
        edges = np.cumsum([0, *(len(block.names) for block in blocks)]).tolist()
        self._blocks = [(block, slice(*edges[j : j + 2])) for j, block in enumerate(blocks)]
        self._codes = [[code for code, _ in block.factors] for block in blocks for _ in block.names]
        self.interactions = {block.term for block in blocks if len(block.factors) > 1}
        self._columns = positions_of(sample.names)
        self._used = {code: self.factors[code] for block in blocks for code, _ in block.factors}
        self._on_rows: dict[str, Array] = {}
        self._constants: dict[str, dict[str, pd.Series]] = {}
        self._weights = np.ones(sample.n) if sample.weights is None else sample.weights

    @property
    def variable_names(self) -> list[str]:
        used = self._used.values()
        return list(dict.fromkeys(name for factor in used for name in factor.columns.values()))

    def name_of(self, column: str) -> str:
        """Return the variable that a column merely is, or else the column's name."""
        factor = self.factors.get(column)
        plain = factor is not None and factor.title in factor.columns.values()
        return factor.title if factor is not None and plain else column

    def _positions(self) -> Array:
        if self._variables is None or not self.sample.n:
            raise CannotRebuildError
        positions = np.empty(self.sample.n_input, np.intp)
        positions[self._variables.rows] = np.arange(len(self._variables.rows))
        return positions[self.sample.rows]

    def values(self, name: str) -> pd.Series:
        """Return a variable or a column on the sample's rows. A column has its dates as numbers."""
        names = self.sample.names
        for j in (j for j, column in enumerate(names) if name in (column, self.name_of(column))):
            return pd.Series(self.sample.columns[j])
        return self._raw(name)

    def _raw(self, name: str) -> pd.Series:
        if self._variables is not None and name not in self._variables.columns:
            return self.values(name)
        positions = self._positions()
        assert self._variables is not None
        return self._variables.columns[name].iloc[positions].reset_index(drop=True)

    def _evaluated(self, factor: Factor, data: Mapping[str, pd.Series]) -> Array:
        n = len(next(iter(data.values())))
        return factor.encode(factor.evaluate(data, n))

    def _factor_on_rows(self, code: str) -> Array:
        if code not in self._on_rows:
            factor = self.factors[code]
            data = {name: self._raw(name) for name in factor.columns.values()}
            try:
                self._on_rows[code] = self._evaluated(factor, data)
            except ValueError as error:
                raise CannotRebuildError from error
        return self._on_rows[code]

    def moves(self, code: str, names: Any) -> bool:
        """Whether setting these names changes a factor."""
        return code in names or any(name in names for name in self.factors[code].columns.values())

    def _as_given(self, name: str, values: Any) -> pd.Series:
        """Return set values as the data have them: the numbers of an index of dates as dates."""
        clocks = (
            factor.clock
            for factor in self.factors.values()
            if factor.title == name and factor.clock
        )
        return pd.Series(values if (clock := next(clocks, None)) is None else clock.dates(values))

    def _factor_at(self, code: str, setting: Setting, rest: Callable[[str], pd.Series]) -> Array:
        """Evaluate a moved factor, with NaN or -1 at values for which it has none."""
        factor = self.factors[code]
        if factor.levels is None and (name := self.name_of(code)) in setting:
            return np.asarray(setting[name], dtype=float)[None]
        if factor.lost or not factor.row_wise:
            raise CannotRebuildError
        data = {
            name: self._as_given(name, setting[name]) if name in setting else rest(name)
            for name in factor.columns.values()
        }
        with suppress(ValueError):
            return self._evaluated(factor, data)
        found, size = {}, len(next(iter(data.values())))
        for j in range(size if set(data) <= set(setting) else 0):
            with suppress(ValueError):
                one = {
                    name: series.iloc[[j]].reset_index(drop=True) for name, series in data.items()
                }
                found[j] = self._evaluated(factor, one)
        if not found:
            raise CannotRebuildError
        gap = np.full_like(next(iter(found.values())), np.nan if factor.levels is None else -1)
        return np.concatenate([found.get(j, gap) for j in range(size)], axis=-1)

    def _block_on_rows(self, block: Block, setting: Setting, moved: list[str]) -> Array:
        parts = {
            code: _coded(
                self._factor_at(code, setting, self._raw)
                if code in moved
                else self._factor_on_rows(code),
                contrasts,
            )
            for code, contrasts in block.factors
        }
        return _product(block, parts).reshape(len(block.names), -1)

    def _of_the_group(self, group: Group | None) -> dict[str, Any]:
        """Return the group's value of each variable that has one in every group."""
        if group is None or self._variables is None or not self.sample.n:
            return {}
        if (by := group.by).name not in self._constants:
            raw, firsts = {name: self._raw(name) for name in self._variables.columns}, _firsts(by)
            self._constants[by.name] = {
                name: series.iloc[firsts]
                for name, series in raw.items()
                if within_one(by.codes, pd.factorize(series)[0]).all()
            }
        return {name: series.iloc[group.level] for name, series in self._constants[by.name].items()}

    def _held_mean(self, block: Block, moved: tuple[str, ...], by: Grouping | None) -> Array:
        """Return the mean product of a block's other factors, with the groups on the last axis.

        A factor with one value in each group has that. One nested in the groups is averaged there.
        """
        parts, alone, nested = {}, {}, False
        for code, contrasts in (pair for pair in block.factors if pair[0] not in moved):
            values = self._factor_on_rows(code)
            if by is not None and (values == values[..., _firsts(by)][..., by.codes]).all():
                alone[code] = _coded(values[..., _firsts(by)], contrasts)
                continue
            parts[code] = _coded(values, contrasts)
            if by is not None and contrasts is not None:
                nested |= bool(within_one(values, by.codes)[np.unique(values)].all())
        shares = self._weights[:, None]
        if nested and by is not None:
            shares = shares * (by.codes[:, None] == np.arange(len(by.levels)))
        mean = _product(block, parts) @ (shares / shares.sum(axis=0)) if parts else 1
        return mean * _product(block, alone)

    def _kept_mean(self, block: Block, moved: tuple[str, ...], by: Grouping | None) -> Array:
        if len(moved) == len(block.factors):
            return _product(block, {})
        name = f"mean of {block.names[0]} without {moved} by {by and by.name}"
        if name not in self._kept:
            self._kept[name] = [self._held_mean(block, moved, by)]
        return self._kept[name][0]

    def keep_means(self) -> None:
        """Work out what interactions will need once the rows are gone."""
        for block, _ in self._blocks:
            codes = [code for code, _ in block.factors]
            subsets = (
                subset for size in range(1, len(codes)) for subset in combinations(codes, size)
            )
            for moved in subsets:
                for by in [
                    None,
                    *(index.by for index in self.sample.indices if index.by is not None),
                ]:
                    with suppress(CannotRebuildError):
                        self._kept_mean(block, moved, by)

    def _block_averaged(
        self, block: Block, setting: Setting, moved: list[str], group: Group | None
    ) -> Array:
        fixed = {*setting, *(constants := self._of_the_group(group))}
        sources = [(code, {*self.factors[code].columns.values()}) for code, _ in block.factors]
        if any(
            code not in setting
            and (inputs - set(setting) if code in moved else inputs & fixed and inputs - fixed)
            for code, inputs in sources
        ):  # a factor such as I(x * z) must be worked out on every row, for each point
            self._positions()
            every = [code for code, inputs in sources if code in moved or inputs & set(constants)]
            points = pd.DataFrame(setting).to_dict("records") or [{}]
            rows = (
                {
                    name: pd.Series([value]).repeat(self.sample.n).array
                    for name, value in (constants | point).items()
                }
                for point in points
            )
            sums = [self._block_on_rows(block, part, every) @ self._weights for part in rows]
            return np.transpose(sums) / self._weights.sum()
        held = self._kept_mean(block, tuple(moved), group and group.by)
        held = held[..., [group.level]] if group is not None and held.shape[-1] > 1 else held
        parts = {
            code: _coded(self._factor_at(code, setting, self._raw), contrasts)
            for code, contrasts in block.factors
            if code in moved
        }
        return (held * _product(block, parts)).reshape(len(block.names), -1)

    def _moved(self, names: Any, smoothly: bool) -> Iterator[tuple[Block, slice, list[str]]]:
        """Yield the blocks that these names move, with their columns and the factors that move.

        If `smoothly`, categorical factors stay as they are.
        """
        for block, columns in self._blocks:
            codes = (code for code, coding in block.factors if coding is None or not smoothly)
            if moved := [code for code in codes if self.moves(code, names)]:
                yield block, columns, moved

    def moved(self, names: Any) -> Array:
        """Flag the columns that these names move."""
        flags = np.array([name in names for name in self.sample.names])
        for _, columns, _ in self._moved(names, False):
            flags[columns] = True
        return flags

    def count_moved(self, names: Any) -> int:
        """Count the terms that these names move."""
        return sum(1 for _ in self._moved(names, False))

    def moves_a_factor(self, names: Any) -> bool:
        return any(factor.levels and self.moves(code, names) for code, factor in self._used.items())

    def sources(self, names: Any) -> list[str]:
        """Return the variables behind some factors or columns. A variable stands for itself."""
        columns = (j for name in names for j in self._columns.get(name, ()))
        codes = [code for j in columns for code in self._codes[j]] if self._codes else []
        behind = (name for code in codes for name in self.factors[code].columns.values())
        return list(
            dict.fromkeys([*behind, *(name for name in names if name in self.variable_names)])
        )

    def left_behind(self, names: Any) -> list[str]:
        """Return the terms that share data with these names, and yet do not follow them."""
        sources = self.sources(names)

        def stays(code: str) -> bool:
            follows = self.factors[code].row_wise and not self.factors[code].lost
            return code not in names and not (follows and self.moves(code, names))

        return [
            block.term
            for block, _ in self._blocks
            if not {*block.names} & {*names}
            and any(self.moves(code, sources) and stays(code) for code, _ in block.factors)
        ]

    def listed_levels(self, name: str) -> list[Any] | None:
        """Return a variable's levels, if a factor lists them and no term takes it for a number."""
        users = [factor for factor in self._used.values() if name in factor.columns.values()]
        listing = [factor.levels for factor in users if factor.lists_its_variable]
        return listing[0] if listing and all(factor.levels for factor in users) else None

    def _set_columns(self, columns: Array, setting: Setting) -> Array:
        for name in setting.keys() & self._columns.keys():
            columns[self._columns[name]] = setting[name]
        return columns

    def averaged(
        self, means: Array, setting: Setting, group: Group | None, smoothly: bool = False
    ) -> tuple[Array, list[str]]:
        """Return the mean of each column at some points, and the terms that could not follow.

        `means` are the columns' when nothing but the group is set.
        """
        size, stuck = len(next(iter(setting.values()))), []
        columns = np.repeat(means[:, None], size, axis=1)
        for block, place, moved in self._moved(setting, smoothly):
            try:
                columns[place] = self._block_averaged(block, setting, moved, group)
            except CannotRebuildError:
                stuck.append(block.term)
        return self._set_columns(columns, setting), stuck

    def group_means(self, means: Array, by: Grouping) -> Array:
        """Correct each group's means, as (groups, columns), where a term is more than a number."""
        means, firsts = means.copy(), _firsts(by)
        for block, place in self._blocks:
            columns, codes = self.sample.columns[place], [code for code, _ in block.factors]
            plain = len(codes) < 2 and all(
                self.factors[code].levels is None and len(self.factors[code].columns) < 2
                for code in codes
            )
            if (
                place.start < self.sample.d
                or plain
                or (columns == columns[:, firsts[by.codes]]).all()
            ):
                continue
            with suppress(CannotRebuildError):
                for level in range(len(means)):
                    means[level, place] = self._block_averaged(block, {}, [], Group(by, level))[
                        :, 0
                    ]
        return means

    def levels_of(self, column: int) -> Setting | None:
        """Return the two levels that a dummy compares, as a setting of its variable."""
        for block, place in self._blocks:
            if place.start <= column < place.stop and len(block.factors) == 1:
                (code, coding), unit = (
                    block.factors[0],
                    np.eye(len(block.names))[column - place.start],
                )
                factor = self.factors[code]
                if coding is None or not factor.lists_its_variable:
                    return None
                pair = [np.flatnonzero((coding == row).all(axis=1)) for row in (0 * unit, unit)]
                if factor.levels and all(len(found) == 1 for found in pair):
                    (name,) = factor.columns.values()
                    return {name: [factor.levels[found[0]] for found in pair]}
        return None

    def rates(self, means: Array, names: list[str], ends: Array, group: Group | None) -> Array:
        """Return how fast each mean column rises with these names, if its term is straight in them.

        That is judged between two `ends`. Curved terms get NaN.
        """
        probes = ends[0] + _PROBES * (ends[1] - ends[0])
        columns = self.averaged(means, dict.fromkeys(names, probes), group, smoothly=True)[0]
        rises = columns[:, 1] - columns[:, 0]
        gaps = np.abs(columns[:, [0]] + np.outer(rises, _PROBES) - columns).max(axis=1)
        straight = gaps <= _ROUNDING * np.abs(columns).max(axis=1)
        for _, place in self._blocks:
            straight[place] = straight[place].all()
        rates = np.where(straight, rises / (probes[1] - probes[0]), np.nan)
        return self._set_columns(rates, dict.fromkeys(names, 1))

    def _with_values(self, setting: Setting, smoothly: bool = False) -> Array:
        """Return the sample's columns with a value set for each row."""
        columns = self.sample.columns.copy()
        for block, place, moved in self._moved(setting, smoothly):
            with suppress(CannotRebuildError):
                columns[place] = self._block_on_rows(block, setting, moved)
        return self._set_columns(columns, setting)

    def row_rates(self, column: int) -> dict[int, Array]:
        """Return how fast other terms' columns rise with this one, on each row."""
        name, values = self.sample.names[column], self.sample.columns[column]
        levels, step = self.levels_of(column), 1.0
        names = list(levels or [self.name_of(name)])
        if all(name in block.names for block, _, _ in self._moved(names, not levels)):
            return {}
        if levels:
            sides = [pd.Series([level]).repeat(len(values)).array for level in levels[names[0]]]
        else:
            step = _DIFFERENCE * values.std()
            sides = [values - step / 2, values + step / 2]
        low, high = (self._with_values({names[0]: side}, not levels) for side in sides)
        moved = np.flatnonzero((low != high).any(axis=1)).tolist()
        rates = {j: np.nan_to_num((high[j] - low[j]) / step) for j in moved}
        return {j: rate for j, rate in rates.items() if self.sample.names[j] != name}
