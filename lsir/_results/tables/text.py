"""Tables of text cells, rendered for the terminal, HTML, LaTeX and CSV.

Column names and levels come from the user's data, so every format escapes them.
"""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_NARROWEST_LABELS = 12  # a table is split in two rather than leave its labels fewer characters
_NAME_WIDTH = 24
_NEGLIGIBLE = 1e-8  # of its standard error: such a number is the round-off of a 0
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "−": "$-$",
    "–": "--",
    "’": "'",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
} | {mark: "\\" + mark for mark in "&%$#_{}"}
_PAST_LATIN, _NEED_A_PACKAGE = 0x180, "«»ÐÞðþĄąĐđĘęĮįŊŋŲų"
_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "pi",
    "rho",
    "sigma",
    "tau",
    "upsilon",
    "phi",
    "chi",
    "psi",
    "omega",
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Xi",
    "Pi",
    "Sigma",
    "Upsilon",
    "Phi",
    "Psi",
    "Omega",
]
_NUMBER = re.compile(r"-?(inf|[\d.]+(e[-+]\d+)?)")


def figure(value: float, error: float = np.nan) -> str:
    """Format a number with four significant digits, or enough to show its standard error."""
    if np.isnan(value):
        return ""
    size = 0 if abs(value) < _NEGLIGIBLE * error < np.inf else abs(value)
    if size == 0 or np.isinf(value):
        return f"{size if size == 0 else value:.4f}"
    order = int(np.floor(np.log10(size)))
    digits = (
        int(np.clip(order - np.floor(np.log10(error)) + 2, 4, 13))
        if size * 1e-13 < error < np.inf
        else 4
    )
    if -4 <= order < -2:
        return f"{value:.{2 - order}f}"
    if -2 <= order < 4:
        return f"{value:.{4 if order < 2 else int(np.clip(digits - order - 1, 2, 4))}f}"
    if 4 <= order < max(7, digits):
        return f"{value:.{int(np.clip(digits - order - 1, 0, 2))}f}"
    return f"{value:.{(3 if order < 0 else digits) - 1}e}"


def fixed(value: float, decimals: int = 3) -> str:
    return (
        "" if np.isnan(value) else f"{value:.{decimals}f}" if abs(value) < 1e5 else f"{value:.2e}"
    )


def shown_pvalue(pvalue: float) -> str:
    return f"{pvalue:.4f}" if pvalue >= 1e-4 else "<0.0001"


def _in_latex(character: str) -> str:
    """Escape a character. pdflatex reads Latin letters only, so others get a command or a name."""
    if character in _LATEX:
        return _LATEX[character]
    if ord(character) < _PAST_LATIN and character not in _NEED_A_PACKAGE:
        return character
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").lower()
    if (letter := name.removeprefix("greek small letter ")) in _GREEK:
        return rf"\ensuremath{{\{letter}}}"
    if (letter := name.removeprefix("greek capital letter ").title()) in _GREEK:
        return rf"\ensuremath{{\{letter}}}"
    # XeTeX and LuaTeX define \Uchar, and can set any character that the font has.
    return rf"\ifdefined\Uchar {character}\else U+{ord(character):04X}\fi{{}}"


def _latex(text: str) -> str:
    return "".join(map(_in_latex, text))


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def guarded(cell: str) -> str:  # spreadsheets run a cell that starts like a formula
        return (
            "'" + cell
            if cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
            else cell
        )

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([guarded(cell) for cell in row] for row in rows)
    return out.getvalue().rstrip("\n")


def _wrap(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


class Table(SimpleTable):
    """A table with names in its first column, or without a header, two lists of facts."""

    def __init__(
        self, rows: list[list[str]], header: list[str] | None = None, caption: str = ""
    ) -> None:
        super().__init__(
            [row[1:] for row in rows], header and header[1:], [row[0] for row in rows], caption
        )
        self.rows, self.header, self.caption = rows, header, caption

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.rows, self.header, self.caption)

    def _facts(self) -> list[str]:
        half = WIDTH // 2 - 1
        sides = [
            [f"{row[j]} {row[j + 1]:>{max(half - len(row[j]) - 1, 0)}}" for row in self.rows]
            for j in (0, 2)
        ]
        long = [
            line
            for side in sides
            for fact in side
            if len(fact) > half
            for line in _wrap(fact, "  ")
        ]
        pairs = zip_longest(
            *([fact for fact in side if len(fact) <= half] for side in sides), fillvalue=""
        )
        return long + [
            line for left, right in pairs if (line := f"{left:{half}}  {right}".rstrip())
        ]

    def _grid(self, header: list[str], rows: list[list[str]]) -> list[str]:
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        count = len(widths) - 1
        too_wide = sum(widths[1:]) + count + min(widths[0], _NARROWEST_LABELS) > WIDTH
        if count > 1 and too_wide:
            count //= 2
            first = self._grid(header[: count + 1], [row[: count + 1] for row in rows])
            return [
                *first,
                "",
                *self._grid(
                    header[:1] + header[count + 1 :], [row[:1] + row[count + 1 :] for row in rows]
                ),
            ]
        spare = WIDTH - sum(widths[1:])
        gap = min(
            max((spare - min(widths[0], _NAME_WIDTH)) // count, 1 + (spare - 2 * count >= 16)), 6
        )
        room, lines = spare - gap * count, []
        for name, *cells in (header, *rows):
            *above, last = _wrap(name) or [""]
            above, last = (above, last) if len(last) <= room else ([*above, last], "")
            numbers = "".join(
                cell.rjust(width + gap) for cell, width in zip(cells, widths[1:], strict=True)
            )
            lines += [*above, (last.ljust(room) + numbers).rstrip()]
        return [lines[0], "-" * WIDTH, *lines[1:]]

    def as_text(self) -> str:
        if self.header is None:
            return "\n".join(
                [
                    *(line.center(WIDTH).rstrip() for line in _wrap(self.caption)),
                    "=" * WIDTH,
                    *self._facts(),
                ]
            )
        return "\n".join([*_wrap(self.caption, "  "), *self._grid(self.header, self.rows)])

    def as_html(self) -> str:
        lines = ['<table class="simpletable">'] + [
            f"<caption>{html.escape(self.caption)}</caption>"
        ] * bool(self.caption)
        for row in filter(None, (self.header, *self.rows)):
            tags = [
                "th" if row is self.header or j == 0 or (self.header is None and j == 2) else "td"
                for j in range(len(row))
            ]
            lines.append(
                "<tr>"
                + "".join(
                    f"<{tag}>{html.escape(cell)}</{tag}>"
                    for tag, cell in zip(tags, row, strict=True)
                )
                + "</tr>"
            )
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        def line(row: list[str]) -> str:
            return " & ".join(map(_latex, row)) + r" \\"

        columns = "lrlr" if self.header is None else "l" + "r" * (len(self.header) - 1)
        lines = [_latex(self.caption) + "\n"] * bool(self.caption) + [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline",
        ]
        lines += [] if self.header is None else [line(self.header), r"\hline"]
        lines += [*map(line, self.rows), r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self) -> str:
        return _csv(
            [row for row in ([self.caption] * bool(self.caption), self.header, *self.rows) if row]
        )


class Summary(summary.Summary):
    """Tables followed by notes."""

    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: list[str]) -> None:
        self.extra_txt = "\n".join([*self._notes(), *etext]) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        body = "".join(f"{table.as_text()}\n{'=' * WIDTH}\n" for table in self.tables)
        return (
            body + "\n".join(line for note in self._notes() for line in _wrap(note, "  "))
        ).rstrip("\n")

    def as_html(self) -> str:
        return "\n".join(
            [
                *(table.as_html() for table in self.tables),
                *(f"<p>{html.escape(note)}</p>" for note in self._notes()),
            ]
        )

    def as_latex(self) -> str:
        return "\n\n".join(
            [*(table.as_latex_tabular() for table in self.tables), *map(_latex, self._notes())]
        )

    def as_csv(self) -> str:
        return "\n\n".join(
            [*(table.as_csv() for table in self.tables), _csv([[note] for note in self._notes()])]
        )


class FrameSummary(summary2.Summary):
    """The same, with its tables held as DataFrames, as statsmodels' summary2 has them."""

    def __init__(
        self,
        title: str,
        frames: list[tuple[str, pd.DataFrame]],
        notes: list[str],
        float_format: str,
    ) -> None:
        super().__init__()
        self.add_title(title)
        self._captions = [caption for caption, _ in frames]
        for position, (_, frame) in enumerate(frames):
            self.add_df(frame, index=position > 0, header=position > 0, float_format=float_format)
        self.extra_txt = list(notes)

    def _rendered(self) -> Summary:
        tables = []
        for position, (frame, settings) in enumerate(zip(self.tables, self.settings, strict=True)):
            rows = [
                [
                    ("" if np.isnan(cell) else settings["float_format"] % cell)
                    if isinstance(cell, float)
                    else str(cell)
                    for cell in row
                ]
                for row in frame.itertuples(index=position > 0)
            ]
            caption = self._captions[position] if position < len(self._captions) else ""
            tables.append(
                Table(rows, ["", *map(str, frame.columns)], caption)
                if position
                else Table(rows, None, self.title)
            )
        return Summary(tables, self.extra_txt)

    def as_text(self) -> str:
        return self._rendered().as_text()

    def as_html(self) -> str:
        return self._rendered().as_html()

    def as_latex(self, label: str = "") -> str:
        body = self._rendered().as_latex()
        return (
            "\n".join([r"\begin{table}", rf"\caption{{}}\label{{{label}}}", body, r"\end{table}"])
            if label
            else body
        )

    def as_csv(self) -> str:
        return self._rendered().as_csv()


class Displayed:
    """Shows an object's summary in a terminal or a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def facts(left: list[tuple[str, str]], right: list[tuple[str, str]]) -> list[list[str]]:
    """Pair two lists of (label, value) side by side."""
    return [[*a, *b] for a, b in zip_longest(left, right, fillvalue=("", ""))]


def bounds(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
