"""What instruments= asks of the data, and the warnings about a first stage."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from scipy import stats

from .._data.sample import Auxiliary, Sample
from .._formula.formula import Block, Formula
from .._formula.parse import Term, parse_sides
from .._inference.instruments import bends_of_the_first_stage, strengths, strengths_by_regime
from .._problem.coupling import Coupling
from .._problem.dependence import Dependence
from .._problem.effects import Effects
from .._problem.first_stage import FirstStage, Regression, Roles
from .._problem.overlap import SPANNED
from .._solvers.solution import Solution
from .._types import TINY, Array
from .grouping import with_intercepts
from .inputs import Inputs

_WEAK = 10  # Staiger and Stock's (1997) rule for a first-stage F
_SURE = 1e-3  # the level at which a bend in the first stage is reported
_EXAMPLE = "instruments='d ~ z1 + z2'"


def parse_instruments(text: str) -> tuple[list[Term], list[Term]]:
    """Return the endogenous terms, and the instruments with an intercept to be coded against."""
    unfinished = isinstance(text, str) and text.strip().endswith("~")
    left, right = ([], []) if unfinished else parse_sides(text, "instruments")
    if not left or not any(right):
        raise ValueError(f"Write the endogenous variables and then their instruments: {_EXAMPLE}.")
    return left, [(), *filter(None, right)]


def _variables(formula: Formula, block: Block) -> set[str]:
    """Return a block's factors, and the variables that they are made from."""
    codes = {code for code, _ in block.factors}
    return codes | {name for code in codes for name in formula.factors[code].columns.values()}


def _endogenous_variables(formula: Formula, left: Sequence[Term]) -> list[set[str]]:
    """Return the variables behind each term on the left. A term with them all is endogenous."""
    known, found = set().union(*(_variables(formula, block) for block in formula.blocks)), []
    for term in left:
        if absent := [code for code in term if code not in known]:
            raise ValueError(
                f"instruments names {absent[0]!r} as endogenous, but that is not on the right of "
                "the formula. Add it there, or correct the name."
            )
        behind = (
            {*formula.factors[code].columns.values()} if code in formula.factors else {code}
            for code in term
        )
        found.append(set().union(*behind))
    return found


def _endogenous_columns(inputs: Inputs, left: Sequence[Term]) -> tuple[list[int], list[int]]:
    """Return the columns that depend on an endogenous variable, and those with a first stage."""
    sample, formula, second = inputs.sample, inputs.formula, inputs.auxiliary
    assert formula is not None
    assert second is not None
    by = {index.by.name for index in sample.indices if index.by is not None}
    if clash := by & {code for term in left for code in term}:
        raise ValueError(f"by={min(clash)} cannot be endogenous. Write it as switch= instead.")
    groups = _endogenous_variables(formula, left)
    for block in second.blocks:
        if any(group <= _variables(second, block) for group in [*groups, {sample.response}]):
            raise ValueError(
                f"The instrument {block.term!r} is made from an endogenous variable or from the "
                "response. Use variables from outside the model."
            )
    blocks = [block for block in formula.blocks for _ in block.names]
    each = [
        [j for j, block in enumerate(blocks) if group <= _variables(formula, block)]
        for group in groups
    ]
    endogenous = sorted({j for columns in each for j in columns})
    if endogenous[0] >= sample.d:
        return endogenous, endogenous
    # The columns of one categorical term each need a control, and transforms share one.
    firsts = [j for columns in each for j in columns if blocks[j].term == blocks[columns[0]].term]
    return endogenous, list({sample.names[j]: j for j in firsts}.values())


def _adding(regression: Regression, columns: Array) -> Array:
    """Flag the columns that neither a regression nor the columns before them span."""
    net = regression.residuals(columns)
    net /= np.linalg.norm(columns - columns.mean(axis=1, keepdims=True), axis=1)[:, None] + TINY
    left, flags = net @ net.T, np.zeros(len(columns), bool)
    for j in np.flatnonzero(np.ptp(columns, axis=1)):
        flags[j] = left[j, j] > SPANNED
        if flags[j]:
            left -= np.outer(left[j], left[j] / left[j, j])
    return flags


def _has_level(sample: Sample) -> bool:
    """Whether the model has a constant, or effects in its place."""
    kept = np.delete(np.arange(len(sample.names)), sample.controls)
    names = [sample.names[j] for j in kept[sample.d :]]
    plain = replace(sample, columns=sample.columns[kept], linear_names=names)
    return plain.moments(bool(sample.groups)).constant is not None or bool(sample.groups)


def with_instruments(inputs: Inputs, left: Sequence[Term]) -> Inputs:
    """Mark the endogenous columns. If one is in an index, add columns for a control function."""
    sample, formula, second = inputs.sample, inputs.formula, inputs.auxiliary
    assert formula is not None
    assert second is not None
    assert sample.auxiliary is not None
    endogenous, explained = _endogenous_columns(inputs, left)
    whole = with_intercepts(inputs).sample
    included = np.delete(whole.columns, endogenous, axis=0)
    effects = Effects(sample.codes, None) if sample.groups else None
    regression = partial(Regression.on, weights=None, coupling=effects, level=_has_level(whole))

    # An interaction's coding may repeat a regressor. Only a term that adds nothing is a mistake.
    useful = _adding(regression(included), sample.auxiliary.columns)
    terms = np.array([block.term for block in second.blocks for _ in block.names])
    if idle := [str(term) for term in terms[1:] if not useful[terms == term].any()]:
        raise ValueError(
            f"The instrument {idle[0]!r} is also a regressor, or the regressors, any effects and "
            "the other instruments span it. Remove it from the formula or from instruments=. "
            "Exogenous regressors serve as their own instruments."
        )
    instruments = Auxiliary(
        list(compress(sample.auxiliary.names, useful)), sample.auxiliary.columns[useful]
    )
    if len(instruments.names) < len(explained):
        raise ValueError(
            f"There are {len(instruments.names)} instrument(s) for the {len(explained)} endogenous "
            f"columns {[sample.names[j] for j in explained]}. Add some: for d:x, such as z:x."
        )
    names = []
    if endogenous[0] < sample.d:
        first = regression(np.vstack([included, instruments.columns]))
        if not (needed := _adding(first, sample.columns[explained])).any():
            raise ValueError(
                f"The instruments and the exogenous terms give {sample.names[explained[0]]!r} "
                "exactly, so it is exogenous if they are. Check them, or leave instruments out."
            )
        names = [f"control[{sample.names[j]}]" for j in compress(explained, needed)]
        explained = [*compress(explained, needed), *compress(explained, ~needed)]
    controls = list(range(len(sample.names), len(sample.names) + len(names)))
    sample = replace(
        sample,
        columns=np.vstack([sample.columns, np.zeros((len(names), sample.n))]),
        linear_names=sample.linear_names + names,
        terms=sample.terms | {name: [j] for name, j in zip(names, controls, strict=True)},
        auxiliary=instruments,
        roles=Roles(endogenous, explained, controls),
    )
    blocks = [*formula.blocks, *(Block(name, [name], []) for name in names)]
    return replace(inputs, sample=sample, formula=replace(formula, blocks=blocks), auxiliary=None)


def first_stage_of(sample: Sample, coupling: Coupling | None) -> FirstStage:
    assert sample.roles is not None
    assert sample.auxiliary is not None
    data = sample.columns, sample.auxiliary.columns, sample.y, sample.d, sample.switches
    return FirstStage.of(sample.roles, *data, sample.weights, coupling, _has_level(sample))


def first_stage_notes(sample: Sample, fitted: Solution, dependence: Dependence) -> Iterator[str]:
    """Warn of weak instruments and of a first stage that is not straight, or raise."""
    if (stage := fitted.first_stage) is None:
        return
    names = [sample.names[j] for j in stage.roles.explained]
    found = strengths(fitted, stage, dependence)
    regimes = list(strengths_by_regime(fitted, stage, dependence))
    if found[:, 1].min() < len(names) or not all(strength.df for *_, strength in regimes):
        raise ValueError(
            "The curve spans the instruments, or they are constant in a regime, so the endogenous "
            "terms are not identified. Raise min_segment. In a fuzzy discontinuity the step is the "
            "instrument, so leave jump out, and switch too."
        )
    # With few clusters for each instrument, a robust F can be far too large.
    plain = found if dependence.kind == "nonrobust" else strengths(fitted, stage, Dependence())
    least = np.fmin(found[:, -1], plain[:, -1])
    for name, f, robust in zip(names, least, found[:, -1], strict=True):
        if f < _WEAK:
            kind = "classical " * bool(f != robust) + "conditional " * (len(names) > 1)
            yield (
                f"The instruments are weak for {name!r}: the first-stage {kind}F is {f:.1f}, under "
                f"{_WEAK}. The estimates are biased, and the intervals and tests unreliable."
            )
    for position, segment, row, strength in regimes:
        if strength.f < _WEAK <= least[row]:
            yield (
                f"The instruments are weak for {names[row]!r} in segment {segment} of "
                f"{sample.curves[position].name!r}: its first-stage F is {strength.f:.1f}, under "
                f"{_WEAK}. That regime's estimate is unreliable. Raise min_segment."
            )
    for column, row, strength in bends_of_the_first_stage(fitted, stage, dependence):
        if stats.f.sf(strength.f, strength.df, dependence.df(fitted.df_resid)) < _SURE:
            yield (
                f"The first stage of {names[row]!r} bends along {sample.names[column]!r}. The "
                "control function takes it as straight, which can give false knots and slopes. Add "
                f"a term such as cr({sample.names[column]}, df=10) to the instruments."
            )
