"""What instruments= asks of the data, and the warnings about a first stage."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._data.sample import Auxiliary, Sample
from .._formula.formula import Block, Formula
from .._formula.parse import Term, parse_sides
from .._inference.instruments import strengths, strengths_by_regime
from .._problem.coupling import Coupling
from .._problem.dependence import Dependence
from .._problem.first_stage import FirstStage, Regression, Roles
from .._solvers.solution import Solution
from .inputs import Inputs

_WEAK = 10  # Staiger and Stock's (1997) rule for a first-stage F
_EXAMPLE = "instruments='d ~ z1 + z2'"


def parse_instruments(text: str) -> tuple[list[Term], list[Term]]:
    """Return the endogenous terms, and the instruments with an intercept to be coded against."""
    left, right = parse_sides(text, "instruments")
    if not left or not any(right):
        raise ValueError(f"Write the endogenous variables and then their instruments: {_EXAMPLE}.")
    return left, [(), *filter(None, right)]


def _variables(formula: Formula, block: Block) -> set[str]:
    """Return a block's factors, and the variables that they are made from."""
    codes = {code for code, _ in block.factors}
    return codes | {name for code in codes for name in formula.factors[code].columns.values()}


def _endogenous_variables(formula: Formula, left: Sequence[Term]) -> list[set[str]]:
    """Return the variables behind each term on the left. A term with them all is endogenous."""
    known, found = set().union(*(_variables(formula, own) for own in formula.blocks)), []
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


def with_instruments(inputs: Inputs, left: Sequence[Term]) -> Inputs:
    """Mark the endogenous columns. If one is in an index, add a column for each control."""
    sample, formula, second = inputs.sample, inputs.formula, inputs.auxiliary
    assert formula is not None
    assert second is not None
    assert sample.auxiliary is not None
    by = {index.by.name for index in sample.indices if index.by is not None}
    if clash := by & {code for term in left for code in term}:
        raise ValueError(f"by={min(clash)} cannot be endogenous. Write it as switch= instead.")
    groups = _endogenous_variables(formula, left)
    behind = [_variables(formula, block) for block in formula.blocks for _ in block.names]
    for block in second.blocks:
        if any(own <= _variables(second, block) for own in [*groups, {sample.response}]):
            raise ValueError(
                f"The instrument {block.term!r} is made from an endogenous variable or from the "
                "response. Use variables from outside the model."
            )
    endogenous = [j for j, own in enumerate(behind) if any(group <= own for group in groups)]
    explained, names = endogenous, []
    if endogenous[0] < sample.d:
        each = ([j for j in endogenous if group <= behind[j]] for group in groups)
        # The columns of one categorical term each need a control, and transforms share one.
        terms = [block.term for block in formula.blocks for _ in block.names]
        firsts = [j for own in each for j in own if terms[j] == terms[own[0]]]
        explained = list({sample.names[j]: j for j in firsts}.values())
        names = [f"control[{sample.names[j]}]" for j in explained]
    controls = list(range(len(sample.names), len(sample.names) + len(names)))
    sample = replace(
        sample,
        columns=np.vstack([sample.columns, np.zeros((len(names), sample.n))]),
        linear_names=sample.linear_names + names,
        terms=sample.terms | {name: [j] for name, j in zip(names, controls, strict=True)},
        auxiliary=Auxiliary(sample.auxiliary.names[1:], sample.auxiliary.columns[1:]),
        roles=Roles(endogenous, explained, controls),
    )
    blocks = [*formula.blocks, *(Block(name, [name], []) for name in names)]
    return replace(inputs, sample=sample, formula=replace(formula, blocks=blocks), auxiliary=None)


def first_stage_of(sample: Sample, coupling: Coupling | None) -> FirstStage:
    """Return the first stage, or raise if the instruments cannot identify the model."""
    roles, instruments = sample.roles, sample.auxiliary
    assert roles is not None
    assert instruments is not None
    own = slice(len(sample.names) - len(roles.controls))
    plain = replace(sample, columns=sample.columns[own], linear_names=sample.names[own][sample.d :])
    level = plain.moments(coupling is not None).constant is not None or coupling is not None
    included = np.delete(plain.columns, roles.endogenous, axis=0)

    def rank(count: int) -> int:
        columns = np.vstack([included, instruments.columns[:count]])
        return len(Regression.on(columns, sample.weights, coupling, level).basis)

    least, count = rank(0), len(instruments.names)
    if rank(count) < least + count:
        spanned = next(j for j in range(count) if rank(j + 1) <= least + j)
        raise ValueError(
            f"The instrument {instruments.names[spanned]!r} is also a regressor, or the "
            "regressors, any effects and the other instruments span it. Remove it from the formula "
            "or from instruments=. Exogenous regressors serve as their own instruments."
        )
    if count < len(roles.explained):
        raise ValueError(
            f"There are {count} instrument(s) for the {len(roles.explained)} endogenous columns "
            f"{[sample.names[j] for j in roles.explained]}. Add instruments: for d:x, such as z:x."
        )
    parts = sample.columns, instruments.columns, sample.y, sample.d, sample.switches
    return FirstStage.of(roles, *parts, sample.weights, coupling, level)


def weak_instrument_notes(
    sample: Sample, fitted: Solution, dependence: Dependence
) -> Iterator[str]:
    if (stage := fitted.first_stage) is None:
        return
    names = [sample.names[j] for j in stage.roles.explained]
    found = strengths(fitted, stage, dependence)
    if found[:, 1].min() < len(names):
        raise ValueError(
            "The curve spans the instruments, so the endogenous terms are not identified. In a "
            "fuzzy discontinuity the step is the instrument, so leave jump out."
        )
    for name, f in zip(names, found[:, -1], strict=True):
        if f < _WEAK:
            kind = "conditional F" if len(names) > 1 else "F"
            yield (
                f"The instruments are weak for {name!r}: the first-stage {kind} is {f:.1f}, under "
                f"{_WEAK}. The estimates are biased, and the intervals and tests unreliable."
            )
    for position, segment, row, f in strengths_by_regime(fitted, stage, dependence):
        if f < _WEAK <= found[row, -1]:
            yield (
                f"The instruments are weak for {names[row]!r} in segment {segment} of "
                f"{sample.curves[position].name!r}: its first-stage F is {f:.1f}, under {_WEAK}. "
                "That regime's estimate is unreliable. Raise min_segment, or fit fewer knots."
            )
