"""How the errors may depend on each other, and the variance of a sum of scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._problem.spline import blocks
from .._types import Array, Rows

Scores = Callable[[Rows], Array]  # rows -> (width, rows)

# Blocks of a series are at least this long, as few lags understate a slow drift in the errors.
_BLOCK_PER_ROOT_N = 1.25
_WIDEST_BLOCK = 64  # more scores do not shorten a block of rows, whose lags reach back beyond it


@dataclass(frozen=True)
class Dependence:
    """A statsmodels `cov_type` with its options.

    `groups` has a row of codes 0, 1, ... for each way of clustering. `lag_weights`
    are the HAC kernel's weights at lags 0, 1, ... With both, the groups are periods,
    as Driscoll and Kraay have them. `absorbed` is the number of fixed effects that count in
    the small-sample corrections.
    """

    kind: str = "nonrobust"
    groups: Array | None = None
    lag_weights: Array | None = None
    use_correction: bool | str = False
    df_correction: bool = True
    absorbed: int = 0

    @property
    def correlated(self) -> bool:
        return self.groups is not None or self.lag_weights is not None

    @property
    def clustered(self) -> bool:
        return self.groups is not None and self.lag_weights is None

    @property
    def n_groups(self) -> list[int]:
        return [] if self.groups is None else (self.groups.max(axis=1) + 1).tolist()

    @property
    def description(self) -> str:
        if self.groups is not None and self.lag_weights is not None:
            return (
                f"Driscoll-Kraay, robust to correlation within {self.n_groups[0]} periods and "
                f"across {len(self.lag_weights) - 1} lags"
            )
        if self.groups is not None:
            return (
                f"robust to correlation within {' and '.join(map(str, self.n_groups))} clusters "
                f"({self.kind})"
            )
        if self.lag_weights is not None:
            return (
                "robust to unequal variances and autocorrelation (HAC, "
                f"{len(self.lag_weights) - 1} lags)"
            )
        return (
            "for independent errors"
            if self.kind == "nonrobust"
            else f"robust to unequal variances ({self.kind})"
        )

    def clusters(self, n: int) -> tuple[Array, ...]:
        """Return the codes of each way of clustering. A series is cut into blocks."""
        if self.groups is not None and self.lag_weights is not None:
            periods = self.n_groups[0]
            return (self.groups[0] * max(periods // len(self.lag_weights), 2) // periods,)
        if self.groups is not None:
            return tuple(self.groups)
        if self.lag_weights is None or len(self.lag_weights) == 1:
            return ()
        length = max(len(self.lag_weights), round(_BLOCK_PER_ROOT_N * np.sqrt(n)))
        return (np.arange(n) * max(n // length, 2) // n,)

    def df(self, df_resid: int) -> int:
        """Return the degrees of freedom for t and F tests."""
        return (
            min(self.n_groups) - 1 if self.groups is not None and self.df_correction else df_resid
        )

    def meat(self, scores: Scores, width: int, n: int, k: int) -> Array:
        """Estimate the covariance of the sum of n score vectors from a fit of k parameters."""
        spare, weights = max(n - k - self.absorbed, 1), self.lag_weights
        if self.groups is None:
            total = _by_lag(scores, width, n, np.ones(1) if weights is None else weights)
            return total * (n / spare if self.use_correction else 1)
        if weights is not None:
            sums = np.hstack(list(cluster_sums(scores, width, self.groups[0])))
            periods = sums.shape[1]
            factors = {"cluster": periods / (periods - 1) * (n - 1) / spare, "hac": n / spare}
            total = _by_lag(lambda rows: sums[:, rows], width, periods, weights)
            return total * factors.get(str(self.use_correction), 1)
        ways = [(codes, 1) for codes in self.groups]
        if len(ways) == 2:
            cells = self.groups[0].astype(np.int64) * self.n_groups[1] + self.groups[1]
            ways.append((np.unique(cells, return_inverse=True)[1], -1))
        total = np.zeros((width, width))
        for codes, sign in ways:
            # With effects, each way gets the correction of the fewest clusters, as in pyfixest.
            count = min(self.n_groups) if self.absorbed else codes.max() + 1
            plain = count / (count - 1) * (n - 1) / spare
            factor = plain if self.kind == "cluster" else 1 - 1 / count
            for sums in cluster_sums(scores, width, codes):
                total += sign * (factor if self.use_correction else 1) * (sums @ sums.T)
        return total

    def with_effects(self, factors: Array) -> "Dependence":
        """Count the effects of these factors, except those that are nested in clusters."""
        ways = self.groups if self.groups is not None and self.clustered else ()
        free = [codes for codes in factors if not any(_nested(codes, way) for way in ways)]
        return replace(self, absorbed=1 + sum(int(codes.max()) for codes in free))


def _nested(levels: Array, clusters: Array) -> bool:
    cluster_of = np.empty(levels.max() + 1, clusters.dtype)
    cluster_of[levels] = clusters
    return bool((cluster_of[levels] == clusters).all())


def cluster_sums(scores: Scores, width: int, codes: Array) -> Iterator[Array]:
    """Yield the scores summed within clusters, as (width, some clusters)."""
    order = np.argsort(codes, kind="stable")
    carried = np.zeros(width)
    for block in blocks(len(codes), width):
        rows = order[block]
        sums = np.add.reduceat(
            scores(rows), np.flatnonzero(np.diff(codes[rows], prepend=-1)), axis=1
        )
        sums[:, 0] += carried
        goes_on = block.stop < len(codes) and codes[order[block.stop]] == codes[rows[-1]]
        carried = sums[:, -1] * goes_on
        yield sums[:, :-1] if goes_on else sums


def _by_lag(scores: Scores, width: int, n: int, weights: Array) -> Array:
    total, lags = np.zeros((width, width)), len(weights) - 1
    for block in blocks(n, min(width, _WIDEST_BLOCK)):
        if not lags:
            part = scores(block)
            total += part @ part.T
            continue
        lead = min(lags, block.start)
        part = scores(slice(block.start - lead, block.stop))
        past = 0.5 * weights[0] * part
        for lag in range(1, min(lags, part.shape[1] - 1) + 1):
            past[:, lag:] += weights[lag] * part[:, :-lag]
        cross = part[:, lead:] @ past[:, lead:].T
        total += cross + cross.T
    return total
