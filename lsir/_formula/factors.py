"""Evaluating one factor of a formula, and remembering how to do so on new data."""

import ast
import builtins
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._checks import warn
from .._data.columns import (
    as_floats,
    diagnose,
    look_alikes,
    plain_label,
    require_finite,
    to_numpy_type,
)
from .._data.table import Table
from .._types import Array
from .outside import resolve

_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
_SEQUENCES = pd.Series, np.ndarray, list


@dataclass
class Categories:
    """The values of a categorical factor, with what C(...) said about coding them."""

    values: pd.Series
    contrast: Any = None
    levels: list[Any] | None = None


def _names_in(code: str) -> tuple[list[str], list[str]]:
    """Return the variables and the functions that a piece of Python refers to."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        return [code], []
    calls = [
        node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    ]
    called = [call.func for call in calls]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    variables = [
        node.id
        for node in nodes
        if isinstance(node, ast.Name) and node not in called and node.id not in local
    ]
    functions = [ast.unparse(function) for function in called]
    for function, call in zip(functions, calls, strict=True):
        if function == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            variables.append(str(call.args[0].value))
    return list(dict.fromkeys(variables)), functions


@dataclass
class Factor:
    """A factor's code, the columns and outside objects it uses, and its transforms' state.

    `columns` maps names in the code to column names. `levels` is None for a numeric
    factor. `lost` names the outside objects that a saved fit could not keep.
    `row_wise` is False if the code looks across rows without remembering what it saw.
    """

    code: str
    columns: dict[str, str]
    outside: dict[str, Any]
    whole_numbers: bool
    memory: list[dict[str, Any]] | None = None
    levels: list[Any] | None = None
    lost: list[str] = field(default_factory=list)
    row_wise: bool = True

    @classmethod
    def locate(
        cls, code: str, table: Table, namespace: Mapping[str, Any]
    ) -> tuple["Factor", dict[str, Any]]:
        """Find each name in the data or the caller's scope, and return the scope's columns."""
        if code in table.names:
            return cls(code, {code: code}, {}, False), {}
        variables, functions = _names_in(code)
        # Python folds look-alike letters in names, such as the two forms of mu.
        spelled = {
            unicodedata.normalize("NFKC", name): name
            for name in table.names
            if isinstance(name, str)
        }
        factor, borrowed = cls(code, {}, {}, "C" in functions), {}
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
        code, state = patsy.EvalFactor(self.code), dict[str, Any]()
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

    def evaluate(self, columns: Mapping[str, pd.Series], n: int) -> Array | Categories:
        """Return the factor's values on complete rows: numbers as (width, n), or categories."""
        data = {name: columns[column] for name, column in self.columns.items()}
        for name, series in data.items():
            if series.dtype.kind == "i" and not self.whole_numbers:
                data[name] = series.astype(float)  # integer arithmetic overflows silently
            elif name != self.code:
                data[name] = series.copy()
        try:
            with np.errstate(all="ignore"):
                value = self._run(data)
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
        """Note whether a row's value depends on other rows, as in I(x - x.mean())."""
        if self.code in self.columns:
            return
        rows = np.linspace(encoded.shape[-1] - 1, 0, 5).astype(int)[1:-1]
        few = {
            name: columns[name].iloc[rows].reset_index(drop=True) for name in self.columns.values()
        }
        try:
            again = self.encode(self.evaluate(few, len(rows)))
        except ValueError:
            self.row_wise = False
        else:
            self.row_wise = np.allclose(
                again, encoded[..., rows], 1e-9, 1e-12 * np.abs(again).max()
            )

    @property
    def title(self) -> str:
        """The column's name if the factor merely quotes one, and otherwise the code."""
        return (
            next(iter(self.columns.values()))
            if self.code.startswith("Q(") and len(self.columns) == 1
            else self.code
        )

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
                "row. Leave it out, convert it with pd.to_numeric, or merge levels."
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
