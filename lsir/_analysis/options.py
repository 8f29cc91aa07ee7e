"""Checking the keywords of `fit` that define the estimate, and those inside index(...)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import choice, flag, integer, number, numbers, warn
from .._data.sample import IndexTerm
from .._limits import MAX_KNOTS, MAX_LAMBDAS
from .._problem.constraints import SHAPES
from .._problem.penalties import PENALTIES
from .._problem.smoothing import KERNELS
from .._search.count import CRITERIA
from .._search.settings import FLAT_ENDS, Knot, Settings


def _optional(check: Callable[..., Any], name: str, value: Any, *bounds: Any) -> Any:
    return None if value is None else check(name, value, *bounds)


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


def _knots(value: Any) -> tuple[Knot, ...]:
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


def _flat(value: Any) -> str | tuple[int, ...] | None:
    if isinstance(value, str):
        return choice("flat", value, FLAT_ENDS)
    segments = {
        integer("flat", m, -MAX_KNOTS, MAX_KNOTS) for m in np.ravel(np.array(value, object))
    }
    return tuple(sorted(segments, key=lambda m: (m < 0, m))) or None


def _shape(value: Any) -> tuple[str, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    names = {choice("shape", name, SHAPES) for name in given}
    if not names or len({SHAPES[name][0] for name in names}) < len(names):
        raise ValueError(
            "shape must be 'increasing' or 'decreasing', 'convex' or 'concave', or a pair with "
            f"one of each, not {value!r}."
        )
    return tuple(name for name in SHAPES if name in names)


def _degree(value: Any) -> int:
    if integer("degree", value, 1) > 3:
        raise ValueError(f"degree must be 1, 2 or 3, not {value}.")
    return int(value)


# The options about one curve, each with its check.
_CURVE_OPTIONS: dict[str, Callable[[Any], Any]] = {
    "n_knots": lambda value: integer("n_knots", value, 0, MAX_KNOTS),
    "max_knots": lambda value: integer("max_knots", value, 0, MAX_KNOTS),
    "knots": _knots,
    "flat": _flat,
    "shape": _shape,
    "degree": _degree,
    "smooth": lambda value: flag("smooth", value),
    "min_segment": lambda value: integer("min_segment", value, 1),
}
_COUNTS = "n_knots", "knots"  # an index that has either takes neither from `fit`


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in options if name not in _CURVE_OPTIONS]:
        raise ValueError(
            f"index(...) has no option {unknown[0]!r}. It takes name, {', '.join(_CURVE_OPTIONS)}."
        )
    return {
        name: None
        if value is None and getattr(Settings, name) is None
        else _CURVE_OPTIONS[name](value)
        for name, value in options.items()
    }


def checked_indices(indices: Sequence[IndexTerm]) -> list[IndexTerm]:
    """Return the indices with their options as plain values."""
    names = [index.name for index in indices]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two indices are named {repeated[0]!r}. Give one another name=.")
    return [index._replace(options=_checked(index.options)) for index in indices]


def make_settings(raw: Settings, indices: Sequence[IndexTerm]) -> list[Settings]:
    """Check the keywords of `fit` as the user gave them, and return each index's settings."""
    shared = _shared(raw)
    written = [index.options for index in indices]
    written = [dict.fromkeys(_COUNTS) | own if set(own) & set(_COUNTS) else own for own in written]
    for name in _CURVE_OPTIONS:
        given = getattr(shared, name) != getattr(Settings, name)
        if given and all(name in own for own in written):
            warn(f"{name} has no effect in fit(), as each index(...) has its own. Leave it out.")
    each = [_with_count(replace(shared, **own)) for own in written]
    for settings in each:
        _check_curve(settings)
    _check_together(each)
    return each


def _shared(raw: Settings) -> Settings:
    penalty = choice("penalty", raw.penalty, PENALTIES)
    lam = _optional(numbers, "lam", raw.lam, MAX_LAMBDAS)
    if lam is not None and (not lam or min(lam) < 0):
        raise ValueError(f"lam must be one or more numbers that are not negative, not {raw.lam!r}.")
    return Settings(
        **_checked({name: getattr(raw, name) for name in _CURVE_OPTIONS}),
        penalty=penalty,
        concavity=_optional(number, "concavity", raw.concavity, PENALTIES[penalty].concavity_bound),
        lam=lam,
        bic_constant=_optional(number, "bic_constant", raw.bic_constant, 0),
        kernel=choice("kernel", raw.kernel, KERNELS),
        bandwidth=_optional(number, "bandwidth", raw.bandwidth, 0),
        nu=number("nu", raw.nu, 0, 2),
        solver=choice("solver", raw.solver, ("newton", "admm")),
        maxiter=_optional(integer, "maxiter", raw.maxiter, 1),
        tol=_optional(number, "tol", raw.tol, 0),
        criterion=choice("criterion", raw.criterion, CRITERIA),
    )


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


def _check_together(each: Sequence[Settings]) -> None:
    settings, default = each[0], Settings()
    if len(each) > 1 and (settings.solver == "admm" or settings.lam is not None):
        raise ValueError(
            "lam and solver='admm' belong to the paper's method for one index. With several, "
            "leave them out."
        )
    idle, when = list[str](), ""
    if all(own.n_knots is not None for own in each):
        if settings.lam is not None:
            raise ValueError(
                "lam chooses the number of knots, which n_knots or knots has fixed. Leave one of "
                "them out."
            )
        idle = ["criterion", "penalty", "concavity", "bic_constant"]
        when = "the number of knots is given"
    elif not any(own.is_papers for own in each):
        idle = ["penalty", "concavity"]
        when = "the curve has a shape, a degree or numbered flat segments"
    for name in idle:
        if getattr(settings, name) != getattr(default, name):
            warn(f"{name} has no effect when {when}, as that fit has no penalty. Leave it out.")
    if settings.bandwidth is not None and settings.nu != default.nu:
        raise ValueError(
            "nu sets the default bandwidth, which bandwidth= replaces. Leave one of them out."
        )
