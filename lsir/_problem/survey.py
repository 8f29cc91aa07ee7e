"""A stratified sample of primary sampling units (PSUs), and the variance of a total under it.

With t_hj the total of PSU j in stratum h, n_h such PSUs and a sampling fraction f_h, that is

    sum over h of (1 - f_h) n_h / (n_h - 1) * sum over j of (t_hj - mean_h)^2.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array


@dataclass(frozen=True)
class SurveyDesign:
    """`strata` has the stratum of each PSU that has rows in the fit, in ascending order.

    `sizes` and `fractions` are each stratum's n_h and f_h in the whole design. A PSU without rows
    has a total of 0, and still counts. `df` is the degrees of freedom.
    """

    strata: Array
    sizes: Array
    fractions: Array
    df: int

    @property
    def description(self) -> str:
        strata, psus = len(self.sizes), int(self.sizes.sum())
        units = f"{psus:,} PSUs" + f" in {strata:,} strata" * (strata > 1)
        correction = ", with a finite population correction" * bool(self.fractions.any())
        domain = f", of which {len(self.strata):,} have rows in the fit" * (len(self.strata) < psus)
        return (
            f"for a survey design of {units}{domain}{correction}. The domain has {self.df:,} "
            "degrees of freedom, and any weights are sampling weights"
        )

    @property
    def factors(self) -> Array:
        """What multiplies each stratum's sum of squares. One that is sampled whole has 0."""
        return (1 - self.fractions) * self.sizes / np.maximum(self.sizes - 1, 1)

    def of_psus(self, psus: Array) -> "SurveyDesign":
        """Return the design for a domain with rows in these PSUs only."""
        strata = self.strata[psus]
        return replace(self, strata=strata, df=len(strata) - len(np.unique(strata)))

    def covariance(self, totals: Iterable[Array]) -> Array:
        """Return the covariance of some totals, given those of the PSUs in blocks of columns."""
        squares, by_stratum, start = 0.0, None, 0
        for block in totals:
            strata, start = self.strata[start : start + block.shape[1]], start + block.shape[1]
            block = block * np.sqrt(self.factors[strata])
            if by_stratum is None:
                by_stratum = np.zeros((len(block), len(self.sizes)))
            firsts = np.flatnonzero(np.diff(strata, prepend=-1))
            by_stratum[:, strata[firsts]] += np.add.reduceat(block, firsts, axis=1)
            squares = squares + block @ block.T
        assert by_stratum is not None
        return squares - (by_stratum / self.sizes) @ by_stratum.T

    def resampled_weights(self, rng: np.random.Generator) -> Array:
        """Return a multiplier for the weights of each PSU, by Rao and Wu's (1988) bootstrap.

        It draws n_h - 1 PSUs in each stratum, since n_h would give too small a variance.
        """
        draws, starts = self.sizes - 1, self.sizes.cumsum() - self.sizes
        stratum = np.repeat(np.arange(len(draws)), draws)
        drawn = starts[stratum] + rng.integers(self.sizes[stratum])
        # The PSUs that have rows come first in their stratum.
        rank = np.arange(len(self.strata)) - self.strata.searchsorted(self.strata)
        counts = np.bincount(drawn, minlength=self.sizes.sum())[starts[self.strata] + rank]
        scale = (self.sizes / np.maximum(draws, 1))[self.strata]
        share = np.sqrt(1 - self.fractions)[self.strata]
        return 1 - share + share * scale * counts
