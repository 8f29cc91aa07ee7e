"""Evaluating one factor of a formula, and remembering how to do so on new data."""

import builtins
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._checks import warn
from .._data.columns import (
    LARGEST_INTEGER,
    ColumnType,
    as_floats,
    diagnose,
    look_alikes,
    plain_label,
    require_finite,
    to_numpy_type,
)
from .._data.dates import Clock
from .._data.user_frame import UserFrame
from .._types import Array
from .code import is_elementwise, names_in, products_in, with_calls_renamed
from .foreign import foreign_name
from .outside import resolve

_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
_ROUNDING = 1e-9
_SEQUENCES = pd.Series, np.ndarray, list


@dataclass
class Categories:
    """The values of a categorical factor, with what C(...) said about coding them."""

    values: pd.Series
    contrast: Any = None
    levels: list[Any] | None = None


@dataclass
class Factor:
    """A factor's code, the columns and outside objects it uses, and its transforms' state.

    `columns` maps names in the code to column names, and `types` to their types in the fit.
    `levels` is None for a numeric factor. `lost` names the outside objects that a saved fit
    could not keep.
    `row_wise` is False if the code looks across rows without remembering what it saw. A
    factor of dates has a `clock`.
    """

    code: str
    columns: dict[str, str]
    outside: dict[str, Any]
    types: dict[str, ColumnType] = field(default_factory=dict)
    memory: list[dict[str, Any]] | None = None
    levels: list[Any] | None = None
    lost: list[str] = field(default_factory=list)
    row_wise: bool = True
    clock: Clock | None = None

    @classmethod
    def locate(
        cls, code: str, table: UserFrame, namespace: Mapping[str, Any]
    ) -> tuple["Factor", dict[str, Any]]:
        """Find each name in the data or the caller's scope, and return the scope's columns."""
        if code == "Intercept" and code in table.names:
            raise ValueError(
                "Intercept is the constant's name. For that column, write Q('Intercept')."
            )
        if code in table.names:
            return cls(code, {code: code}, {}), {}
        variables, functions = names_in(code)
        # Python folds look-alike letters in names, such as the two forms of mu.
        spelled = {
            unicodedata.normalize("NFKC", name): name
            for name in table.names
            if isinstance(name, str)
        }
        factor, borrowed = cls(code, {}, {}), {}
        for name in variables + functions:
            value = namespace.get(name)
            if name in variables and (name in table.names or name in spelled):
                factor.columns[name] = name if name in table.names else spelled[name]
            elif isinstance(value, pd.DataFrame):
                raise ValueError(
                    f"The term {code!r} reaches into the frame {name!r}. Name columns of data "
                    "directly."
                )
            elif isinstance(value, _SEQUENCES) and np.shape(value) == (len(table),):
                factor.columns[name], borrowed[name] = name, value
            elif name in namespace and name != code:
                if value is not _PROVIDED.get(name):
                    factor.outside[name] = value
            elif name == code or not (
                name in _PROVIDED
                or (name in functions and hasattr(builtins, name))
                or name in ("int", "float", "str", "bool")
            ):
                if (name in functions or name[0].isupper()) and (cure := foreign_name(name)):
                    raise ValueError(cure)
                if name in functions:
                    raise ValueError(
                        f"The term {code!r} calls {name!r}, which is not defined. Import it, or "
                        f"write np.{name}."
                    )
                raise ValueError(table.absent(name))
        return factor, borrowed

    def _run(self, data: dict[str, pd.Series]) -> Any:
        if self.code in data:
            return data[self.code]
        lost = self.lost
        try:
            outside = {name: resolve(value) for name, value in self.outside.items()}
        except (ImportError, AttributeError):
            outside, lost = {}, list(self.outside)
        if lost:
            raise ValueError(
                f"The term {self.code!r} uses {', '.join(lost)}, which the saved fit could "
                "not keep or import. Compute the term as a column before fitting, or move the "
                "function into a module."
            )
        # A column named C or I would hide the function of that name.
        hidden = {
            name: f"_{name}_" for name in names_in(self.code)[1] if name in {*data} & {*_PROVIDED}
        }
        outside |= {alias: _PROVIDED[name] for name, alias in hidden.items()}
        code, state = patsy.EvalFactor(with_calls_renamed(self.code, hidden)), dict[str, Any]()
        passes = code.memorize_passes_needed(state, patsy.EvalEnvironment([outside, _PROVIDED]))
        transforms = list(state["transforms"].values())
        if self.memory is None:
            for which in range(passes):
                code.memorize_chunk(state, which, data)
                code.memorize_finish(state, which)
            self.memory = [vars(transform) for transform in transforms]
        for transform, memory in zip(transforms, self.memory, strict=True):
            transform.__dict__ = memory
        return code.eval(state, data)

    def _run_safely(self, data: dict[str, pd.Series]) -> Any:
        """Run the code on integers as patsy does, or on floats where those would go wrong."""
        if self.code in data or not any(series.dtype.kind == "i" for series in data.values()):
            return self._run(data)
        floats = {
            name: ColumnType("float").cast(s) if s.dtype.kind == "i" else s
            for name, s in data.items()
        }
        if any(self._overflows(part, floats) for part in products_in(self.code)):
            return self._run(floats)
        try:
            return self._run(data)
        except patsy.PatsyError:  # such as a negative power
            return self._run(floats)

    def _overflows(self, part: str, floats: dict[str, pd.Series]) -> bool:
        try:
            value = replace(self, code=part, memory=None)._run(floats)
            return bool((np.abs(np.asarray(value, dtype=float)) >= LARGEST_INTEGER).any())
        except (patsy.PatsyError, ValueError, TypeError):  # the part is no number by itself
            return False

    def evaluate(
        self, columns: Mapping[str, pd.Series], n: int, *, dates: bool = False
    ) -> Array | Categories:
        """Return the factor's values on complete rows: numbers as (width, n), or categories.

        If `dates` are allowed, they become numbers, now and for new rows.
        """
        data = {name: columns[column] for name, column in self.columns.items()}
        if self.code not in data:
            self.types = self.types or {
                name: ColumnType.of(series) for name, series in data.items()
            }
            data = {name: self.types[name].cast(series).copy() for name, series in data.items()}
        try:
            with np.errstate(all="ignore"):
                value = self._run_safely(data)
        except patsy.PatsyError as error:
            causes = (diagnose(series, self.columns[name]) for name, series in data.items())
            raise ValueError(
                next(filter(None, causes), f"Cannot evaluate the term {self.code!r}. {error}")
            ) from error
        boxed = (
            hasattr(value, "contrast")
            and hasattr(value, "levels")
            and not isinstance(value, pd.Series | pd.DataFrame)
        )
        values = value.data if boxed else value
        if np.ndim(values) not in (1, 2) or len(values) != n:
            raise ValueError(
                f"The term {self.code!r} must give a value for each of the {n} rows, not shape "
                f"{np.shape(values)}."
            )
        if np.ndim(values) == 2:
            matrix = np.asarray(values, dtype=float).T
            require_finite(matrix, self.code)
            return matrix
        series = pd.Series(values)
        if boxed:
            return Categories(
                series, value.contrast, None if value.levels is None else list(value.levels)
            )
        if dates and series.dtype.kind not in "biuf":
            self.clock = Clock.of(series, self.title)
        if self.clock is not None:
            return self.clock.numbers(series, self.title)[None]
        if series.dtype.kind not in "biuf" and not series.isna().any():
            series = to_numpy_type(series)
        if series.dtype.kind in "iuf":
            matrix = series.to_numpy(dtype=float, na_value=np.nan)[None]
            require_finite(matrix, self.code)
            return matrix
        if self.levels is None and (problem := diagnose(series.dropna(), self.title)):
            raise ValueError(problem)
        return Categories(series)

    def check_row_wise(self, columns: Mapping[str, pd.Series], encoded: Array) -> None:
        """Note whether a row's value depends on other rows, as in I(x - x.mean()).

        If it does, that shows when a row with an extreme input or value is taken alone.
        """
        if self.code in self.columns or (is_elementwise(self.code) and not self.outside):
            return
        inputs = [columns[name] for name in self.columns.values()]
        numbers = [series.to_numpy() for series in inputs if series.dtype.kind in "biuf"]
        numbers.append(np.atleast_2d(encoded)[0])
        rows = {0, encoded.shape[-1] - 1}
        rows |= {int(pick(values)) for values in numbers for pick in (np.argmin, np.argmax)}
        size = np.abs(encoded).max()
        for row in sorted(rows):
            alone = {
                name: columns[name].iloc[[row]].reset_index(drop=True)
                for name in self.columns.values()
            }
            try:
                again = self.encode(self.evaluate(alone, 1))
                self.row_wise = np.allclose(
                    again, encoded[..., [row]], _ROUNDING, _ROUNDING**1.5 * size
                )
            except ValueError:
                self.row_wise = False
            if not self.row_wise:
                return

    @property
    def title(self) -> str:
        """The column's name if the factor merely quotes one, and otherwise the code."""
        return (
            next(iter(self.columns.values()))
            if self.code.startswith("Q(") and len(self.columns) == 1
            else self.code
        )

    @property
    def lists_its_variable(self) -> bool:
        """Whether its levels are the values of one variable, as those of g and C(g) are."""
        bare = re.sub(r"^C\((.*?)(,.*)?\)$", r"\1", self.code).strip()
        quoted = [f"Q({mark}{name}{mark})" for name in self.columns.values() for mark in "'\""]
        return self.levels is not None and bare in (*self.columns, *quoted)

    def learn_levels(self, categories: Categories) -> list[Any]:
        """Record the levels that occur, and return them as patsy should see them."""
        values, levels = categories.values, categories.levels
        if levels is None:
            levels = (
                [False, True]
                if values.dtype.kind == "b"
                else pd.factorize(values, sort=True)[1].tolist()
            )
        if len(levels) > max(len(values) / 2, 5):
            raise ValueError(
                f"{self.title!r} has {len(levels):,} levels in {len(values):,} rows, so it looks "
                "like an ID or a number held as text, and would get a dummy for almost every "
                "row. Leave it out, convert it with pd.to_numeric, merge levels, or for "
                "fixed effects pass it as absorb=."
            )
        if len(levels) == 1:
            raise ValueError(
                f"{self.title!r} is constant: its only level is {levels[0]!r}. Remove it."
            )
        if twins := look_alikes(levels):
            warn(
                f"{self.title!r} has the levels {twins[0]!a} and {twins[1]!a}, which look alike "
                "but get separate dummies. If they are one level, tidy the column, for example "
                "with .str.strip().str.lower().str.normalize('NFKC')."
            )
        self.levels = [plain_label(level) for level in levels]
        return levels

    def encode(self, value: Array | Categories) -> Array:
        """Return numbers as they are, and categories as positions in `levels` (-1 for a gap)."""
        if self.levels is None:
            return (
                as_floats(value.values, self.title)[None]
                if isinstance(value, Categories)
                else value
            )
        codes, seen = pd.factorize(value.values if isinstance(value, Categories) else value[0])
        known = {level: j for j, level in enumerate(self.levels)}
        if unseen := [level for level in map(plain_label, seen) if level not in known]:
            shown = ", ".join(map(repr, self.levels[:10])) + (
                ", ..." if len(self.levels) > 10 else ""
            )
            raise ValueError(
                f"{self.title!r} has the level {unseen[0]!r}, which was not seen in the fit "
                f"(levels: {shown}). Recode it to a known level, or drop those rows."
            )
        return np.array([*(known[plain_label(level)] for level in seen), -1])[codes]
