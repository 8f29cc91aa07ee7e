"""`fit_structure`: from a model's candidates to the chosen formula, and its ordinary fit."""

import keyword
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._data.sample import IndexTerm, Sample, positions_of
from .._formula.formula import linear_order
from .._limits import MAX_CANDIDATES
from .._options import OPTIONS, Settings
from .._problem.coupling import has_free
from .._problem.layout import layout_for
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._progress import reporting
from .._solvers.linear import fit_slopes
from .._structure.search import Search
from .._structure.space import Model, Ridge, Space
from .._types import Array
from .analysis import Analysis
from .estimation import fit_from
from .fit import Fit
from .inputs import Inputs

_OF_THE_SEARCH = "criterion", "bic_constant"
_OF_THE_FIT = "max_knots", "min_segment", "kernel", "nu", "maxiter", "tol"
_OF_THE_ERRORS = {"cov_type": "nonrobust", "cov_kwds": None, "use_t": None}


class _Candidate(NamedTuple):
    """A term of an index, its columns in the sample, and their means and signed spreads."""

    term: str
    columns: list[int]
    mean: Array
    spread: Array


class _Index(NamedTuple):
    """A chosen index, in the units of the candidate that weighs most, which comes first."""

    candidates: list[_Candidate]
    beta: Array
    knots: Array
    options: dict[str, Any]


def _check(analysis: Analysis, options: Mapping[str, Any]) -> None:
    sample = analysis.sample
    for name, value in options.items():
        if name not in (*OPTIONS, *_OF_THE_ERRORS, "start_params") or name in ("switch", "share"):
            raise TypeError(f"fit_structure() has no keyword {name!r}.")
        default = OPTIONS[name].default if name in OPTIONS else None
        usual = value is default or (np.isscalar(value) and value == default)
        if name not in (*_OF_THE_SEARCH, *_OF_THE_FIT, *_OF_THE_ERRORS) and not usual:
            raise ValueError(
                "fit_structure() chooses straight, continuous segments by itself, so it takes no "
                f"{name}. Add that to its formula afterwards, and fit again."
            )
    if str(options.get("criterion")).lower() == "test":
        raise ValueError(
            "criterion='test' counts the knots of a given formula, and no test allows for the "
            "search of fit_structure(). Leave criterion out."
        )
    if sample.roles is not None:
        raise ValueError("fit_structure() takes no instruments. Write the formula, and use fit().")
    for index in sample.indices:
        if index.options or index.by is not None or index.clock is not None:
            raise ValueError(
                f"fit_structure() takes plain candidates, but the index {index.name!r} has "
                "options, groups or dates. Leave options out, and turn dates into numbers."
            )
    lacks_constant = analysis.moments is not None and analysis.moments.constant is None
    if lacks_constant and not has_free(analysis.coupling):
        raise ValueError("fit_structure() needs an intercept. Add one to the model.")


def _candidates(analysis: Analysis, problem: Problem) -> list[_Candidate]:
    """Return the terms of the indices, in an order and with signs that the data set."""
    sample, found = analysis.sample, dict[str, _Candidate]()
    assert analysis.moments is not None
    resid = problem.local(np.zeros(problem.n)).resid
    resid = resid - resid.mean() * (1 if problem.weights is None else problem.weights)
    links = {}
    for span in sample.spans:
        for term, places in sample.terms_in(span).items():
            mean, sd = analysis.moments.mean[places], np.sqrt(analysis.moments.cov[places, places])
            link = (sample.columns[places] - mean[:, None]) @ resid / sd
            found[term] = _Candidate(term, places, mean, sd * np.where(link < 0, -1, 1))
            links[term] = np.abs(link).max() if len(places) == 1 else 0
    if len(found) > MAX_CANDIDATES:
        raise ValueError(
            f"There are {len(found)} candidates; the limit is {MAX_CANDIDATES}. Move some out of "
            "index(...), or leave them out."
        )
    return sorted(found.values(), key=lambda candidate: -links[candidate.term])


def _in_interactions(inputs: Inputs) -> tuple[set[str], set[str]]:
    """Return the interactions that have a categorical factor, and then their factors."""
    blocks = [] if inputs.formula is None else inputs.formula.blocks
    crossed = [block for block in blocks if len(block.factors) > 1]
    crossed = [block for block in crossed if any(coding is not None for _, coding in block.factors)]
    return {block.term for block in crossed}, {
        code for block in crossed for code, _ in block.factors
    }


def _space(
    analysis: Analysis, settings: Settings, cov_type: Any, cov_kwds: Any
) -> tuple[Space, list[_Candidate]]:
    problem, sample = analysis.slim.analysis.standardise().pooling(True), analysis.sample
    candidates = _candidates(analysis, problem)
    columns = [
        (sample.columns[candidate.columns] - candidate.mean[:, None]) / candidate.spread[:, None]
        for candidate in candidates
    ]
    # Without these, patsy would code the chosen formula's interactions in another way.
    crossed, factors = _in_interactions(analysis.inputs)
    kept = frozenset(
        j for j, candidate in enumerate(candidates) if candidate.term in crossed | factors
    )
    can_join = np.array(
        [len(term.columns) == 1 and term.term not in crossed for term in candidates]
    )
    rule = analysis.rule([settings], analysis.dependence(cov_type, cov_kwds))
    space = Space(problem, columns, can_join, kept, settings, rule)
    if not space.can_bend.any():
        raise ValueError("No candidate has three values, so none could bend. Add a numeric one.")
    return space, candidates


def _index_of(space: Space, ridge: Ridge, candidates: list[_Candidate]) -> _Index:
    order = np.lexsort([-np.abs(ridge.weights), ~space.can_bend[list(ridge.variables)]])
    chosen = [candidates[ridge.variables[j]] for j in order]
    weights = ridge.weights[order] / [term.spread[0] for term in chosen]
    knots = np.sort((ridge.knots + weights @ [term.mean[0] for term in chosen]) / weights[0])
    return _Index(chosen, weights / weights[0], knots, {"n_knots": len(knots)})


def _chosen(
    space: Space, model: Model, candidates: list[_Candidate]
) -> tuple[list[_Index], list[_Candidate]]:
    """Return the indices and the straight terms. A formula needs an index, bent or not."""
    straight = sorted(model.structure.straight)
    indices = [_index_of(space, ridge, candidates) for ridge in model.structure.ridges]
    if not indices:
        numeric = [j for j in straight if space.can_bend[j]]
        first = numeric[0] if numeric else int(space.can_bend.argmax())
        options = {"n_knots": 0} | ({} if numeric else {"flat": "first"})
        indices = [_Index([candidates[first]], np.ones(1), np.empty(0), options)]
        straight = [j for j in straight if j != first]
    return indices, [candidates[j] for j in straight]


def _names(sample: Sample, indices: list[_Index]) -> list[str]:
    """Name each index by its first variable, or if that does not tell it apart, by more."""
    firsts = [sample.names[index.candidates[0].columns[0]] for index in indices]
    names, seen = [], Counter[str]()
    for first, index in zip(firsts, indices, strict=True):
        name = first
        if firsts.count(first) > 1:
            name = "_".join(member.term for member in index.candidates[:2])
        seen[name] += 1
        names.append(name + f"_{seen[name]}" * (seen[name] > 1))
    return names


def _text(inputs: Inputs, terms: list[IndexTerm], indices: list[_Index], linear: list[str]) -> str:
    def code(name: str) -> str:
        plain = inputs.formula is not None or (name.isidentifier() and not keyword.iskeyword(name))
        return name if plain else f"Q({name!r})"

    sample, parts = inputs.sample, []
    for term, index in zip(terms, indices, strict=True):
        named = term.name != sample.names[index.candidates[0].columns[0]]
        options = {"name": term.name} if named else {}
        written = "".join(
            f", {name}={value!r}" for name, value in (index.options | options).items()
        )
        parts.append(
            f"index({' + '.join(code(member.term) for member in index.candidates)}{written})"
        )
    parts += [code(term) for term in linear if term != "Intercept"]
    without = "Intercept" not in linear and not sample.groups and sample.status is None
    return f"{code(sample.response)} ~ {' + '.join(parts)}" + " - 1" * without


def _restructured(
    inputs: Inputs, indices: list[_Index], straight: list[_Candidate]
) -> tuple[Inputs, str]:
    """Return the same rows with the columns of the chosen formula, and its text."""
    sample, formula = inputs.sample, inputs.formula
    inner = [(member.term, member.columns) for index in indices for member in index.candidates]
    outer = {member.term: member.columns for member in straight} | sample.linear_terms
    names = _names(sample, indices)
    terms = [
        IndexTerm(name, len(index.candidates), index.options)
        for name, index in zip(names, indices, strict=True)
    ]
    written = [term for term in outer if term not in sample.linear_terms] + list(
        sample.linear_terms
    )
    text = _text(inputs, terms, indices, written)
    order = written if formula is None else linear_order(formula, written)
    every = inner + [(term, outer[term]) for term in order]
    picks = [j for _, columns in every for j in columns]
    found = replace(
        sample,
        columns=sample.columns[picks],
        indices=terms,
        index_names=[sample.names[j] for j in picks[: len(inner)]],
        linear_names=[sample.names[j] for j in picks[len(inner) :]],
        terms=positions_of([term for term, columns in every for _ in columns]),
    )
    if formula is None:
        given = inputs.given_names or (sample.index_names, sample.linear_names)
        return replace(inputs, sample=found, given_names=given), text
    return replace(inputs, sample=found, formula=formula.of_columns(text, picks)), text


def _start(indices: list[_Index], eta: Array, problem: Problem) -> tuple[Problem, Array]:
    """Return the search's fit, whose predictor is `eta`, as one of the chosen formula's problem."""
    problem = problem.with_curves(problem.curves, [len(index.knots) for index in indices])
    blocks = []
    for index, curve in zip(indices, problem.curves, strict=True):
        user = np.concatenate([np.zeros(len(index.knots) + 1), index.knots, index.beta])
        blocks.append(curve.axes.to_standard(user, layout_for(0, curve.shape(len(index.knots))))[0])
    blank = np.concatenate([np.zeros(problem.design.p), *blocks])
    return problem, fit_slopes(problem.linearised_at(eta)[0], blank[None], EXACT)[0][0]


def fit_structure(analysis: Analysis, options: Mapping[str, Any]) -> Fit:
    _check(analysis, options)
    errors = {name: options.get(name, default) for name, default in _OF_THE_ERRORS.items()}
    analysis = analysis.under(errors["cov_type"])
    given = {name: value for name, value in options.items() if name in _OF_THE_FIT + _OF_THE_SEARCH}
    with reporting("choosing the structure"):
        settings = analysis.settings(given)[0]
        space, candidates = _space(analysis, settings, errors["cov_type"], errors["cov_kwds"])
        search = Search(space)
        search.run()
        indices, straight = _chosen(space, search.model, candidates)
        inputs, text = _restructured(analysis.inputs, indices, straight)
        chosen = Analysis.of(inputs, analysis.outcome)
        each = chosen.settings({name: given[name] for name in _OF_THE_FIT if name in given})
        fit = fit_from(chosen, each, partial(_start, indices, search.model.eta), **errors)
    steps = {
        "action": [step.action for step in search.steps],
        "variables": [
            " + ".join(candidates[j].term for j in step.subject) for step in search.steps
        ],
        "gain": [float(step.gain) for step in search.steps],
        "charge": [float(step.penalty) for step in search.steps],
    }
    used = {member.term for member in straight} | {
        member.term for index in indices for member in index.candidates
    }
    dropped = [
        member.term
        for member in sorted(candidates, key=lambda member: member.columns)
        if member.term not in used
    ]
    return replace(
        fit,
        record=replace(fit.record, search={"formula": text, "steps": steps, "dropped": dropped}),
    )
