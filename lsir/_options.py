"""The keywords of `fit` that define the estimate. Each is declared once, in `Settings`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ._checks import choice, flag, integer, number, numbers, warn
from ._limits import MAX_KNOTS, MAX_LAMBDAS
from ._problem.constraints import SHAPES, fewest_knots
from ._problem.layout import LINEAR, Form
from ._problem.penalties import PENALTIES, Penalty
from ._problem.smoothing import KERNELS
from ._types import Array

FLAT_ENDS = {"first": (0,), "last": (-1,), "both": (0, -1)}

Knot = float | tuple[float | None, float | None] | None  # fixed, bounded or free


def _knot(value: Any) -> Knot:
    if value is None or np.ndim(value) == 0:
        return None if value is None else numbers("knots", value, 1)[0]
    if len(value) != 2:
        raise ValueError(f"A bounded knot is a pair (lower, upper), not {value!r}.")
    low, high = (
        None if limit is None or limit == end else numbers("knots", limit, 1)[0]
        for limit, end in zip(value, (-np.inf, np.inf), strict=True)
    )
    return low if low == high else (low, high)


def _knots(_: str, value: Any) -> tuple[Knot, ...]:
    plain = not isinstance(value, list | tuple) or all(map(np.isscalar, value))
    if plain or len(value) > MAX_KNOTS:
        knots = numbers("knots", value, MAX_KNOTS)
        if len(set(knots)) < len(knots):
            raise ValueError(f"knots must be distinct, but are {list(knots)}. Remove the repeats.")
        return tuple(sorted(knots))
    listed = tuple(map(_knot, value))
    lower, upper = Settings(knots=listed).knot_limits.T
    if (lower > upper).any() or (np.fmax.accumulate(lower)[:-1] >= upper[1:]).any():
        raise ValueError(
            f"knots={value!r} cannot ascend. With bounded or free knots, list all from the "
            "lowest, and each pair as (lower, upper)."
        )
    return listed


def _flat(_: str, value: Any) -> str | tuple[int, ...] | None:
    if isinstance(value, str):
        return choice("flat", value, FLAT_ENDS)
    segments = {
        integer("flat", m, -MAX_KNOTS, MAX_KNOTS) for m in np.ravel(np.array(value, object))
    }
    return tuple(sorted(segments, key=lambda m: (m < 0, m))) or None


def _shape(_: str, value: Any) -> tuple[str, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    names = {choice("shape", name, SHAPES) for name in given}
    if not names or len({SHAPES[name][0] for name in names}) < len(names):
        raise ValueError(
            "shape must be 'increasing' or 'decreasing', 'convex' or 'concave', or a pair with "
            f"one of each, not {value!r}."
        )
    return tuple(name for name in SHAPES if name in names)


def _degree(_: str, value: Any) -> int:
    if integer("degree", value, 0) > 3:
        raise ValueError(f"degree must be 0, 1, 2 or 3, not {value}.")
    return int(value)


def _jump(_: str, value: Any) -> bool | str:
    if not isinstance(value, str | bool | np.bool_):
        raise TypeError(f"jump must be True, False, 'auto' or None, not {value!r}.")
    return choice("jump", value, ["auto"]) if isinstance(value, str) else bool(value)


def _rows_or_share(name: str, value: Any) -> int | float:
    if not isinstance(value, float | np.floating):
        return integer(name, value, 1)
    if not 0 < value < 1:
        raise ValueError(
            f"{name} must be a whole number of rows, such as 15, or a share of the rows between 0 "
            f"and 1, such as 0.15, not {value!r}."
        )
    return float(value)


def _names(_: str, value: Any) -> tuple[str, ...]:
    return tuple(value)


def _lambdas(_: str, value: Any) -> tuple[float, ...]:
    if not (lam := numbers("lam", value, MAX_LAMBDAS)) or min(lam) < 0:
        raise ValueError(f"lam must be one or more numbers that are not negative, not {value!r}.")
    return lam


def _option(default: Any, check: Callable[..., Any], *limits: Any, curve: bool = False) -> Any:
    """Declare a keyword. One about a single `curve` may be written inside index(...) too."""
    return field(default=default, metadata={"check": check, "limits": limits, "curve": curve})


@dataclass(frozen=True)
class Settings:
    """The options for one index, as plain values. See `LSIR.fit` for their meaning.

    A saved fit holds each under its name, and takes the default for any that it lacks.
    """

    n_knots: int | None = _option(None, integer, 0, MAX_KNOTS, curve=True)
    max_knots: int = _option(5, integer, 0, MAX_KNOTS, curve=True)
    knots: tuple[Knot, ...] | None = _option(None, _knots, curve=True)
    flat: str | tuple[int, ...] | None = _option(None, _flat, curve=True)
    shape: tuple[str, ...] | None = _option(None, _shape, curve=True)
    degree: int = _option(1, _degree, curve=True)
    smooth: bool = _option(False, flag, curve=True)
    # A fit keeps "auto" as the numbers, from 0, of the knots that it gave a jump.
    jump: bool | str | tuple[int, ...] | None = _option(None, _jump, curve=True)
    switch: tuple[str, ...] | None = _option(None, _names, curve=True)  # in index(...) only
    share: str | None = _option(None, choice, ("knots",), curve=True)  # likewise, beside by=
    closed: str | None = _option(None, choice, ("left", "right"), curve=True)
    min_segment: int | float | None = _option(None, _rows_or_share, curve=True)
    criterion: str = _option("robust", choice, ("robust", "bic", "test"))
    alpha: float = _option(0.05, number, 0, 1)
    penalty: str = _option("scad", choice, PENALTIES)
    concavity: float | None = _option(None, number, -np.inf)
    lam: tuple[float, ...] | None = _option(None, _lambdas)
    bic_constant: float | None = _option(None, number, 0)
    kernel: str = _option("uniform", choice, KERNELS)
    bandwidth: float | None = _option(None, number, 0)
    nu: float = _option(0.8, number, 0, 2)
    solver: str = _option("newton", choice, ("newton", "admm"))
    maxiter: int | None = _option(None, integer, 1)
    tol: float | None = _option(None, number, 0)

    @property
    def fewest_knots(self) -> int:
        """The knots needed for the index to matter at all, given the flat segments."""
        return fewest_knots(self.flat_segments, self.form)

    @property
    def form(self) -> Form:
        jump = self.degree == 0 if self.jump is None else bool(self.jump)
        return Form(max(self.degree, 1), self.smooth, self.degree > 0, jump, len(self.switch or ()))

    @property
    def chooses_jumps(self) -> bool:
        return isinstance(self.jump, str | tuple)

    def undecided(self) -> "Settings":
        """Return the options as they were given, before "auto" chose the jumps."""
        return replace(self, jump="auto") if self.chooses_jumps else self

    def continuous(self, n_knots: int) -> tuple[int, ...]:
        """Return the knots whose jump "auto" has held at 0, beside others that have one."""
        chosen = self.jump if isinstance(self.jump, tuple) else ()
        return tuple(m for m in range(n_knots) if chosen and m not in chosen)

    @property
    def flat_segments(self) -> tuple[int, ...]:
        return FLAT_ENDS[self.flat] if isinstance(self.flat, str) else self.flat or ()

    @property
    def knot_limits(self) -> Array:
        """The lower and upper limit of each listed knot, in rows, with NaN for none."""
        pairs = [knot if isinstance(knot, tuple) else (knot, knot) for knot in self.knots or ()]
        return np.array(pairs, dtype=float).reshape(-1, 2)

    @property
    def fixes_knots(self) -> bool:
        return bool(self.knots) and all(isinstance(knot, float) for knot in self.knots or ())

    @property
    def is_papers(self) -> bool:
        """Whether the curve is of the kind that the paper's penalty acts on."""
        numbered = isinstance(self.flat, tuple)
        return self.form == LINEAR and not (self.shape or numbered or self.share)

    def penalty_at(self, lam: float) -> Penalty:
        kind = PENALTIES[self.penalty]
        return kind(lam, self.concavity or kind.default_concavity)


OPTIONS = {option.name: option for option in fields(Settings)}
_OF_A_CURVE = [name for name, option in OPTIONS.items() if option.metadata["curve"]]
_COUNTS = "n_knots", "knots"  # an index that has either takes neither from `fit`


def _checked(name: str, value: Any) -> Any:
    option = OPTIONS[name]
    if value is None and option.default is None:
        return None
    return option.metadata["check"](name, value, *option.metadata["limits"])


def checked_in_index(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were written inside index(...), as plain values."""
    if unknown := [name for name in options if name not in _OF_A_CURVE]:
        raise ValueError(
            f"index(...) has no option {unknown[0]!r}. It takes name, by, {', '.join(_OF_A_CURVE)}."
        )
    return {name: _checked(name, value) for name, value in options.items()}


def make_settings(
    arguments: Mapping[str, Any], written: Sequence[dict[str, Any]], n_curves: int
) -> list[Settings]:
    """Return each index's settings, from the `arguments` of a call and what is `written` in it."""
    given = {name: _checked(name, value) for name, value in arguments.items() if name in OPTIONS}
    shared = Settings(**given)
    if shared.concavity is not None:
        number("concavity", shared.concavity, PENALTIES[shared.penalty].concavity_bound)
    written = [
        dict.fromkeys(_COUNTS) | options if set(options) & set(_COUNTS) else options
        for options in written
    ]
    for name, value in given.items():
        if value != OPTIONS[name].default and all(name in options for options in written):
            warn(f"{name} has no effect in fit(), as each index(...) has its own. Leave it out.")
    each = [_with_count(replace(shared, **options)) for options in written]
    for settings in each:
        _check_curve(settings)
    _check_together(each, n_curves)
    return each


def _with_count(settings: Settings) -> Settings:
    if (knots := settings.knots) is None:
        return settings
    if settings.n_knots not in (None, len(knots)):
        raise ValueError(
            f"knots= lists all {len(knots)} knot(s), so n_knots={settings.n_knots} conflicts. "
            "Leave n_knots out."
        )
    return replace(
        settings,
        n_knots=len(knots),
        knots=knots if any(knot is not None for knot in knots) else None,
    )


def _check_curve(settings: Settings) -> None:
    known = settings.n_knots
    if settings.form.has_steps or not settings.degree:
        _check_steps(settings)
    if settings.criterion == "test" and known is None:
        _check_testable(settings)
    if settings.smooth and settings.degree == 1:
        raise ValueError("smooth=True needs degree=2 or 3: straight segments meet at an angle.")
    if known != 0 and (settings.max_knots if known is None else known) < settings.fewest_knots:
        raise ValueError(
            f"flat={settings.flat!r} needs at least {settings.fewest_knots} knot(s), or the index "
            "would have no effect. Allow more knots, or leave flat out."
        )
    if settings.solver == "admm" and (settings.flat or settings.knots or not settings.is_papers):
        raise ValueError(
            "solver='admm' is the paper's algorithm, which has no flat=, knots=, shape= or "
            "degree=. Use solver='newton'."
        )
    if settings.lam is not None and not settings.is_papers:
        raise ValueError(
            "lam is the paper's penalty on slope changes, which does not go with shape=, "
            "degree= or numbered flat segments. Leave it out."
        )


def _check_testable(settings: Settings) -> None:
    others = {
        "lam": settings.lam,
        "solver='admm'": settings.solver == "admm",
        "bic_constant": settings.bic_constant,
        "shape": settings.shape,
        "share='knots'": settings.share,
    }
    if given := [name for name, value in others.items() if value]:
        raise ValueError(
            "criterion='test' tests one curve for one more knot of any sign, without a penalty, "
            f"so it does not go with {given[0]}. Leave one of them out."
        )


def _check_steps(settings: Settings) -> None:
    refusals = {
        "degree=0 with jump=False leaves the index no effect. Add switch=, or leave jump out.": (
            not settings.form.has_steps
        ),
        "jump='auto' chooses between a bend and a jump, but with degree=0 or switch= every knot "
        "is a break. Use jump=True or False.": (
            settings.chooses_jumps and (settings.switch or not settings.degree)
        ),
        "jump='auto' decides for each group apart, so it does not go with share='knots'. Use "
        "jump=True or False.": settings.chooses_jumps and settings.share,
        "A curve with jumps or switches is not smooth. Leave smooth out.": settings.smooth,
        "shape= is for continuous curves, not jumps or switches. Leave it out.": settings.shape,
        "With degree=0 every segment is flat already. Leave flat out.": (
            settings.flat and not settings.degree
        ),
        "lam and solver='admm' are the paper's method, which has no jumps or switches. Leave "
        "them out.": settings.lam is not None or settings.solver == "admm",
        "Jumps and switches are smoothed, if at all, by the uniform kernel at a rate of their "
        "own. Leave kernel and nu out.": (
            (settings.kernel, settings.nu) != (Settings.kernel, Settings.nu)
        ),
    }
    if found := [message for message, applies in refusals.items() if applies]:
        raise ValueError(found[0])


def _check_together(each: Sequence[Settings], n_curves: int) -> None:
    settings, default = each[0], Settings()
    if n_curves > 1 and (settings.solver == "admm" or settings.lam is not None):
        raise ValueError(
            "lam and solver='admm' belong to the paper's method for one curve. With several "
            "indices, or by=, leave them out."
        )
    idle, when = list[str](), ""
    if all(options.n_knots is not None for options in each):
        if settings.lam is not None:
            raise ValueError(
                "lam chooses the number of knots, which n_knots or knots has fixed. Leave one of "
                "them out."
            )
        idle = ["criterion", "penalty", "concavity", "bic_constant"]
        when = "the number of knots is given"
    elif settings.criterion == "test":
        idle, when = ["penalty", "concavity"], "tests choose the count"
    elif not any(options.is_papers for options in each):
        idle = ["penalty", "concavity"]
        when = "the curve has a shape, a degree, jumps, shared knots or numbered flat segments"
    for name in idle:
        if getattr(settings, name) != getattr(default, name):
            warn(f"{name} has no effect when {when}, as that fit has no penalty. Leave it out.")
    if settings.alpha != default.alpha and settings.criterion != "test":
        raise ValueError(
            "In fit(), alpha is the level of criterion='test'. Add that, or give alpha to "
            "summary() or knot_conf_int() for the level of the intervals."
        )
    if settings.bandwidth is not None and settings.nu != default.nu:
        raise ValueError(
            "nu sets the default bandwidth, which bandwidth= replaces. Leave one of them out."
        )
