"""Which rows are independent, and so what the variance of a sum of scores is.

The covariance, the count, the tests and the bootstrap all ask a `Dependence`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from .._types import TINY, Array, Rows
from .autoregression import Autoregression, autocovariances
from .products import blocks
from .survey import SurveyDesign

Scores = Callable[[Rows], Array]  # rows -> (width, rows)

# Blocks of a series are at least this long, as few lags understate a slow drift in the errors.
_BLOCK_PER_ROOT_N = 1.25
_WIDEST_BLOCK = 64  # more scores do not shorten a block of rows, whose lags reach back beyond it

_FEWEST_BLOCKS = 10  # of periods; the signs of fewer cannot give a p-value near 0.002
_LEAST_SHARE = 0.01  # of the variance at lag 0, that a kernel must leave

_MOST_DIRECT_LAGS = 24  # beyond this, Fourier transforms add up the lags sooner
_ENOUGH_UNITS = 40  # to resample; see `with_units`
# With more shared parameters for each row than this, taking rows apart is off by about a tenth.
_MANY_SHARED = 0.15


@dataclass(frozen=True)
class Dependence:
    """A statsmodels `cov_type` with its options.

    `groups` has a row of codes 0, 1, ... for each way of clustering. `lag_weights`
    are the HAC kernel's weights at lags 0, 1, ... With both, the groups are periods,
    as Driscoll and Kraay have them. `absorbed` is the number of fixed effects that count in
    the small-sample corrections. With a survey's `design`, the groups are its PSUs.
    """

    kind: str = "nonrobust"
    groups: Array | None = None
    lag_weights: Array | None = None
    use_correction: bool | str = False
    df_correction: bool = True
    absorbed: int = 0
    design: SurveyDesign | None = None

    @property
    def correlated(self) -> bool:
        return self.groups is not None or self.lag_weights is not None

    @property
    def clustered(self) -> bool:
        return self.groups is not None and self.lag_weights is None

    @property
    def lags(self) -> int:
        return 0 if self.lag_weights is None else len(self.lag_weights) - 1

    @property
    def serial(self) -> bool:
        """Whether the rows are one series, with correlated errors."""
        return self.groups is None and self.lags > 0

    @property
    def n_groups(self) -> list[int]:
        return [] if self.groups is None else (self.groups.max(axis=1) + 1).tolist()

    @property
    def group_df(self) -> int:
        """The degrees of freedom of a variance that is estimated from the groups."""
        return min(self.n_groups) - 1 if self.design is None else max(self.design.df, 1)

    @property
    def description(self) -> str:
        if self.design is not None:
            return self.design.description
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
            count = max(periods // len(self.lag_weights), min(periods, _FEWEST_BLOCKS))
            return (self.groups[0] * count // periods,)
        if self.groups is not None:
            return tuple(self.groups)
        if self.lag_weights is None or len(self.lag_weights) == 1:
            return ()
        length = max(len(self.lag_weights), round(_BLOCK_PER_ROOT_N * np.sqrt(n)))
        return (np.arange(n) * max(n // length, 2) // n,)

    def in_blocks(self) -> "Dependence":
        """Return the same, but with Driscoll and Kraay's periods joined into clusters."""
        if self.groups is None or self.clustered:
            return self
        return Dependence("cluster", np.array(self.clusters(self.groups.shape[1])))

    def df(self, df_resid: int) -> int:
        """Return the degrees of freedom for t and F tests."""
        return self.group_df if self.groups is not None and self.df_correction else df_resid

    def meat(self, scores: Scores, width: int, n: int, k: int) -> Array:
        """Estimate the covariance of the sum of n score vectors from a fit of k parameters."""
        spare, weights = max(n - k - self.absorbed, 1), self.lag_weights
        if self.groups is None:
            total = _by_lag(scores, width, n, np.ones(1) if weights is None else weights)
            return total * (n / spare if self.use_correction else 1)
        if self.design is not None:
            return self.design.covariance(cluster_sums(scores, width, self.groups[0]))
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

    def variances(self, scores: Array) -> Array:
        """Return the diagonal of `meat` for scores in rows, without its small-sample factors."""
        plain = replace(self, use_correction=False)
        width, n = scores.shape
        return plain.meat(lambda rows: scores[:, rows], width, n, 0).diagonal()

    def cluster_parts(self, scores: Scores, width: int, n: int) -> tuple[Array, Array]:
        """Return the covariance of the scores' sum, and independent parts with its variances.

        With two ways those are the sums of the way with fewer clusters, enlarged, and no variance
        is less than either way's alone. Under a survey's design they are the PSUs' totals.
        """
        ways = sorted(self.clusters(n), key=np.max)
        parts = np.hstack(list(cluster_sums(scores, width, ways[0])))
        if self.design is not None:
            return self.design.covariance([parts]), parts
        if len(ways) == 1:
            return parts @ parts.T, parts
        first = np.square(parts).sum(axis=1)
        second = sum(np.square(sums).sum(axis=1) for sums in cluster_sums(scores, width, ways[1]))
        cov = replace(self, use_correction=False).meat(scores, width, n, 0)
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), np.maximum(first, second)))
        return cov, parts * np.sqrt(cov.diagonal() / (first + TINY))[:, None]

    def innovation_scores(self, columns: Scores, errors: Array, fewest: int = 1) -> Scores:
        """Write the sums of columns times a series' errors as sums of independent terms.

        That takes an autoregression of the errors, of at least the order `fewest`.
        """
        model, n = Autoregression.fit(errors, self.lags, fewest), len(errors)
        innovations, memory = model.innovations(errors), model.memory(n)

        def scores(rows: Rows) -> Array:
            assert isinstance(rows, slice)
            start, stop, _ = rows.indices(n)
            ahead = columns(slice(start, min(stop + memory, n)))
            return model.loadings(ahead)[:, : stop - start] * innovations[rows]

        return scores

    def stationary_variances(self, columns: Array) -> Callable[[Array], Array]:
        """Return the HAC variances of these columns' sums, as a function of series of errors.

        The errors' autocovariances are pooled over all rows, as those near an end are too few.
        """
        assert self.lag_weights is not None
        lags, n = min(self.lags, columns.shape[-1] - 1), columns.shape[-1]
        both_ways = np.append(self.lag_weights[0], 2 * self.lag_weights[1 : lags + 1])
        products = (n * autocovariances(columns, lags) * both_ways).reshape(-1, lags + 1)

        def variances(errors: Array) -> Array:
            pooled = autocovariances(errors, lags)
            least = _LEAST_SHARE * np.outer(pooled[:, 0], products[:, 0])
            return np.maximum(pooled @ products.T, least).reshape(-1, *columns.shape[:-1])

        return variances

    def take(self, rows: Array) -> "Dependence":
        if self.groups is None:
            return self
        left, codes = zip(
            *(np.unique(way[rows], return_inverse=True) for way in self.groups), strict=True
        )
        design = None if self.design is None else self.design.of_psus(left[0])
        return replace(self, groups=np.array(codes), design=design)

    def with_units(self, factors: Array) -> "Dependence":
        """Return what a resample must keep together, given the factors of effects or strata.

        Resampling the T rows of a level is off by about 1/T, and resampling G whole levels by
        about 1/G. So a small level of the widest factor is one unit, and a large one is not.
        """
        if self.correlated or not len(factors):
            return self
        codes, n = max(factors, key=np.max), factors.shape[1]
        small = np.bincount(codes)[codes] <= max(np.sqrt(n), n / _ENOUGH_UNITS)
        if not small.any():
            return self
        units = np.unique(np.where(small, codes, -1 - np.arange(n)), return_inverse=True)[1]
        return Dependence("cluster", units[None])

    def levels_apart(self, factors: Array) -> int:
        """Count the levels of these factors whose rows are taken to be independent."""
        ways = [np.arange(factors.shape[1])] if self.groups is None else self.groups
        return sum(
            int((~np.any([within_one(codes, way) for way in ways], axis=0)).sum())
            for codes in factors
        )

    def takes_apart(self, factors: Array, more: int = 0) -> bool:
        """Whether so many such levels, and `more` parameters, matter beside the rows."""
        return self.levels_apart(factors) + more > _MANY_SHARED * factors.shape[1]

    def with_effects(self, factors: Array) -> "Dependence":
        """Count the effects of these factors, except those that are nested in clusters."""
        ways = self.groups if self.groups is not None and self.clustered else ()
        free = [codes for codes in factors if not any(within_one(codes, way).all() for way in ways)]
        return replace(self, absorbed=1 + sum(int(codes.max()) for codes in free))


INDEPENDENT = Dependence("HC0")


def within_one(levels: Array, clusters: Array) -> Array:
    """Flag the levels whose rows all lie in one cluster."""
    cluster_of = np.empty(levels.max() + 1, clusters.dtype)
    cluster_of[levels] = clusters
    return np.bincount(levels, cluster_of[levels] != clusters) == 0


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
    """Return the sum over rows i and j of weights[|i - j|] * s_i s_j'."""
    total, lags = np.zeros((width, width)), len(weights) - 1
    if not lags:
        for block in blocks(n, min(width, _WIDEST_BLOCK)):
            part = scores(block)
            total += part @ part.T
        return total
    halved = np.append(weights[0] / 2, weights[1:])
    # A block is no shorter than the lags, or most of its work would be on the rows before it.
    size = max(next(blocks(n, min(width, _WIDEST_BLOCK))).stop, lags)
    for start in range(0, n, size):
        lead = min(lags, start)
        part = scores(slice(start - lead, min(start + size, n)))
        cross = part[:, lead:] @ _lagged_sums(part, halved)[:, lead:].T
        total += cross + cross.T
    return total


def _lagged_sums(series: Array, weights: Array) -> Array:
    """Return the sum over lags l of weights[l] * series[:, i - l], at each i."""
    n, sums = series.shape[1], weights[0] * series
    if len(weights) <= _MOST_DIRECT_LAGS:
        for lag in range(1, min(len(weights), n)):
            sums[:, lag:] += weights[lag] * series[:, :-lag]
        return sums
    size = fft.next_fast_len(n + len(weights), real=True)
    kernel = fft.rfft(weights, size)
    for row, values in zip(sums, series, strict=True):
        row[:] = fft.irfft(fft.rfft(values, size) * kernel, size)[:n]
    return sums
