"""The problem with several indices."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from .additive import Additive
from .problem import AnyProblem, BaseProblem, Problem


@dataclass(frozen=True, kw_only=True)
class Joint(BaseProblem[Additive]):
    """A problem with several indices, each with a settled number of knots."""

    members: tuple[Problem, ...]

    @property
    def curves(self) -> tuple[Problem, ...]:
        return self.members


def joined(problems: Sequence[Problem], counts: Sequence[int]) -> AnyProblem:
    """Return the problem with the indices of all these, which share everything else."""
    first = problems[0]
    if len(problems) == 1:
        return first
    design = Additive.of(first.design.linear, [each.design for each in problems], counts)
    shared = {field.name: getattr(first, field.name) for field in fields(BaseProblem)}
    shared["design"] = design
    return Joint(**shared, members=tuple(problems))
