"""What the search is after: the counts to try, and what a knot must earn."""

from dataclasses import dataclass

import numpy as np

from .._problem.problem import Problem


@dataclass(frozen=True)
class Goal:
    """The counts to consider, and those that need their very best fit.

    With no `wanted` counts, that is the one which BIC prefers. `bic_constant` is
    C_n, or None for the default. Unless `thorough`, doubtful counts get no extra starts.
    """

    fewest: int
    most: int
    wanted: frozenset[int] = frozenset()
    bic_constant: float | None = None
    thorough: bool = True

    def bic_charge(self, n: int) -> float:
        """Return what BIC charges for a knot (two parameters), in chi-squared units."""
        return float((self.bic_constant or max(np.log(np.log(n)), 1)) * np.log(n))

    def charge(self, problem: Problem, count: int) -> float:
        """Return the fall in misfit that would justify knot number `count`.

        By default that is also at least what an F test at 2% asks, which exceeds
        BIC's charge only in samples of under about 150 rows.
        """
        n = problem.n
        spare = n if problem.loss.dispersion else max(n - problem.n_free(count), 1)
        return max(self.bic_charge(n), 0 if self.bic_constant else -2 * np.log(0.02) * n / spare)
