"""Splitting a formula into response, index and linear terms."""

import io
import math
import re
import tokenize
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import patsy
from patsy.parse_formula import parse_formula

from .._limits import MAX_INDICES, MAX_TERMS
from .._types import Array
from .foreign import refuse_brackets, warn_of_operators

_EXAMPLE = "'y ~ index(x1 + x2) + z1'"
_OPTION = re.compile(r"(\w+)\s*=(?!=)\s*(.+)", re.DOTALL)

Term = tuple[str, ...]  # the code of each factor; empty for the intercept


class IndexCall(NamedTuple):
    """The terms inside index(...), the code of each option, the terms that switch, and `by`."""

    terms: list[Term]
    options: dict[str, str]
    switch: list[Term]
    by: str | None = None


def as_factor(by: str) -> str:
    """Return the code of the factor whose levels are the groups of `by`."""
    return f"C({by})"


class Terms(NamedTuple):
    response: list[Term]
    indices: list[IndexCall]
    linear: list[Term]

    def stands_alone(self, code: str) -> bool:
        """Whether a factor is all of an index, and in no other index or the response."""
        homes = [index.terms for index in self.indices if any(code in term for term in index.terms)]
        return homes == [[(code,)]] and (code,) not in self.response

    @property
    def groupings(self) -> list[Term]:
        return [(as_factor(index.by),) for index in self.indices if index.by is not None]

    @property
    def inner(self) -> list[Term]:
        return [term for index in self.indices for term in index.terms]


def _tokens(code: str) -> Iterator[tuple[tokenize.TokenInfo, int]]:
    """Yield each token with its depth in brackets. The inside of index() is not Python."""
    depth = 0
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        if token.string.strip():
            depth -= token.type == tokenize.OP and token.string in ")]}"
            yield token, depth
            depth += token.type == tokenize.OP and token.string in "([{"


def _index_calls(code: str) -> int:
    words = ["", *(token.string for token, _ in _tokens(code))]
    return sum(
        words[i : i + 2] == ["index", "("] and words[i - 1] != "." for i in range(1, len(words))
    )


def _most_terms(tree: Any) -> tuple[int, frozenset[str]]:
    """Bound the terms that patsy makes on its way through a formula, and list their factors."""
    pending, counts = [(tree, False)], dict[int, tuple[int, frozenset[str]]]()
    while pending:  # a long sum is too deep a tree for recursion
        node, ready = pending.pop()
        if node.args and not ready:
            pending += [(node, True), *((part, False) for part in node.args)]
        elif not node.args:
            counts[id(node)] = 1, frozenset([node.token.extra])
        else:
            sizes, names = zip(*(counts.pop(id(part)) for part in node.args), strict=True)
            factors, size = frozenset().union(*names), sum(sizes)
            if node.type in ("*", ":"):
                size = math.prod(sizes) + size * (node.type == "*")
            elif (
                node.type == "**"
                and str(power := getattr(node.args[1].token, "extra", "")).isdigit()
            ):
                size = sum(math.comb(sizes[0], j + 1) for j in range(min(int(power), sizes[0])))
            size = min(size, 2 ** len(factors))
            if size > MAX_TERMS:
                return size, factors
            counts[id(node)] = size, factors
    return counts[id(tree)]


def _describe(formula: str) -> tuple[list[Term], list[Term]]:
    try:
        multiplies = "*" in formula or ":" in formula
        if multiplies and (terms := _most_terms(parse_formula(formula))[0]) > MAX_TERMS:
            raise ValueError(
                f"The formula would expand into as many as {terms:,} terms; the limit is "
                f"{MAX_TERMS:,}. Use a lower power, or write out the interactions that you need."
            )
        description = patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, tokenize.TokenError, SyntaxError) as error:
        raise ValueError(
            f"Cannot read the formula; it should look like {_EXAMPLE}.\n{error}"
        ) from None
    sides = description.lhs_termlist, description.rhs_termlist
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side] for side in sides
    )
    return left, right


def _index_call(call: str) -> IndexCall:
    tokens = list(_tokens(call))
    if [token.string for token, depth in tokens if depth == 0] != ["index", "(", ")"]:
        raise ValueError(
            f"index(...) must stand alone as a term, as in {_EXAMPLE}, not inside {call!r}."
        )
    cuts = [token.start[1] for token, depth in tokens if depth == 1 and token.string == ","]
    edges = pairwise([call.index("("), *cuts, len(call) - 1])
    inside, *rest = (call[start + 1 : end].strip() for start, end in edges)
    options: dict[str, str] = {}
    for option in filter(None, rest):
        if not (match := _OPTION.fullmatch(option)):
            raise ValueError(
                f"{call}: join the index variables with '+', and name each option, as in "
                "index(x1 + x2, n_knots=1)."
            )
        if match[1] in options:
            raise ValueError(f"{call}: {match[1]} is given twice. Remove one.")
        options[match[1]] = match[2]
    switch = _switching_terms(call, options.pop("switch")) if "switch" in options else []
    by = _grouping(call, options.pop("by", "None"))
    if by is None and options.get("share", "None") != "None":
        raise ValueError(
            f"{call}: share= says what groups have in common. Add by=, or leave it out."
        )
    terms = _index_terms(call, "" if _OPTION.fullmatch(inside) else inside)
    return IndexCall(terms, options, switch, by)


def _grouping(call: str, code: str) -> str | None:
    if code == "None":
        return None
    if code[0] in "'\"":
        return code[1:-1] if code[1:-1].isidentifier() else f"Q({code})"
    terms = [] if code[0] == "[" else [term for term in _describe(code)[1] if term]
    if len(terms) != 1 or len(terms[0]) != 1 or _index_calls(code):
        raise ValueError(
            f"{call}: by takes one column, as in by=g. To cross several, join them into one first."
        )
    return terms[0][0]


def _interaction_error(term: Term, calls: dict[str, int]) -> ValueError:
    message = "index(...) must stand alone on the right-hand side, with no interaction"
    if not (others := [code for code in term if not calls[code]]):
        return ValueError(f"{message}, as in {_EXAMPLE}.")
    call = next(code for code in term if calls[code])
    by = re.sub(r"^C\((\w+)\)$", r"\1", others[0])
    cure = f"{call[:-1]}, by={by})" if call.startswith("index(") else f"index(x, by={by})"
    return ValueError(f"{message}. For a curve in each group, write {cure}.")


def _switching_terms(call: str, code: str) -> list[Term]:
    terms = [] if code[0] in "'\"[" else [term for term in _describe(code)[1] if term]
    if not terms or _index_calls(code):
        raise ValueError(
            f"{call}: switch takes linear terms without quotes, as in switch=z1 + z2. For the "
            "level, use jump=True."
        )
    return terms


def _index_terms(call: str, inside: str) -> list[Term]:
    if not inside.strip():
        raise ValueError(f"index() is empty. Name at least one variable, as in {_EXAMPLE}.")
    names = [part.strip() for part in inside.split("+")]
    if all(map(str.isidentifier, names)):
        return [(name,) for name in dict.fromkeys(names)]
    grouping, previous = [], "+"
    for token, _ in _tokens(inside):
        if token.type == tokenize.OP and token.string in "([{":
            grouping.append(token.string == "(" and previous in ("+", "*", ":", "/", "("))
        elif token.type == tokenize.OP and token.string in ")]}":
            grouping.pop()
        elif all(grouping) and token.string == "-":
            raise ValueError(
                f"{call}: in a formula '-' removes a term. The weights are estimated, signs "
                "included, so write index(x1 + x2); to reverse or subtract variables, use I(-x2) "
                "or I(x1 - x2). A '- 1' belongs outside the index."
            )
        elif all(grouping) and token.string in (",", "~"):
            raise ValueError(f"{call}: join the index variables with '+', as in {_EXAMPLE}.")
        elif all(grouping) and token.type == tokenize.NUMBER and previous in ("+", "("):
            raise ValueError(
                f"{call}: the index has no intercept of its own. Put '0' or '1' outside it."
            )
        previous = token.string
    return [term for term in _describe(inside)[1] if term]


def parse(formula: Any) -> Terms:
    """Return the terms of a formula with at least one index(...) call."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be a string such as {_EXAMPLE}, not {type(formula).__name__}."
        )
    refuse_brackets(formula)
    response, right = _describe(formula)
    if not response:
        raise ValueError(f"The formula has no response. Write it as {_EXAMPLE}.")
    calls = {code: _index_calls(code) for term in response + right for code in term}
    for code in calls:
        warn_of_operators(code)
    if not any(calls.values()):
        raise ValueError(
            f"The formula has no index(...). Wrap the variables that may bend, as in {_EXAMPLE}."
        )
    if max(calls.values()) > 1:
        raise ValueError(
            "One term has several index(...) calls. Write them side by side, as in "
            "'y ~ index(x1 + x2) + index(x3)'."
        )
    alone = [(code,) for code in calls if calls[code]]
    linear = [term for term in right if term not in alone]
    for term in response + linear:
        if any(calls[code] for code in term):
            raise _interaction_error(term, calls)
    if len(alone) > MAX_INDICES:
        raise ValueError(
            f"The formula has {len(alone)} indices; the limit is {MAX_INDICES}. Merge some, or "
            "make them linear terms."
        )
    indices = [_index_call(code) for (code,) in alone]
    index = [term for call in indices for term in call.terms]
    for call in indices:
        linear += [term for term in call.switch if set(term) not in map(set, linear)]
    # Patsy drops a repeated term.
    if formula.count("index") > len(alone) < _index_calls(" ".join(formula.split())):
        raise ValueError("The formula has the same index(...) twice. Remove one.")
    if both := [term for term in response if term in index + linear]:
        raise ValueError(
            f"The response {both[0][0]!r} is on both sides of the formula. Remove it from the "
            "right."
        )
    return Terms(response, indices, linear)


def parse_sides(formula: Any, argument: str) -> tuple[list[Term], list[Term]]:
    """Return the terms on each side of a formula without indices. Its left may be empty."""
    if not isinstance(formula, str):
        raise TypeError(f"{argument} must be a formula as text, not {type(formula).__name__}.")
    left, right = _describe(formula)
    for code in (code for term in left + right for code in term):
        warn_of_operators(code)
        if _index_calls(code):
            raise ValueError(f"{argument} cannot hold index(...). Write its variables plainly.")
    return left, right


def linear_constraint(names: list[str], hypothesis: Any) -> tuple[Array, Array]:
    """Return (R, q) for a hypothesis R params = q, given as statsmodels accepts it."""
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis. The parameters are {names}.\n{error}"
        ) from None
    return constraint.coefs, constraint.constants[:, 0]
