"""The distribution of the largest squared score."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._types import Array


def normal_draws(
    root: Array, count: int, rng: np.random.Generator, signs: bool = False
) -> Iterator[Array]:
    for start in range(0, count, 1000):
        shape = min(1000, count - start), root.shape[1]
        yield (
            2.0 * rng.integers(2, size=shape) - 1 if signs else rng.standard_normal(shape)
        ) @ root.T


def square_root(correlation: Array) -> Array:
    try:
        return np.linalg.cholesky(correlation + 1e-8 * np.eye(len(correlation)))
    except np.linalg.LinAlgError:  # two-way clustering can give negative eigenvalues
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return root / np.linalg.norm(root, axis=1, keepdims=True)


def small_pvalue(root: Array, statistic: float, count: int, rng: np.random.Generator) -> float:
    """Estimate a small P(max G^2 > statistic) by importance sampling.

    Each draw is conditioned to exceed the statistic at one random place. The union
    bound times the mean of 1 / (places that exceed it) is then unbiased.
    """
    bar = np.sqrt(statistic)
    tail, total = special.ndtr(-bar), 0.0
    if tail < 1e-300:
        return 0.0
    correlation = root @ root.T
    for draws in normal_draws(root, count, rng):
        places = rng.integers(len(root), size=len(draws))
        heights = -special.ndtri(tail * (1 - rng.random(len(draws))))
        draws += correlation[places] * (heights - draws[np.arange(len(draws)), places])[:, None]
        total += (1 / np.maximum((np.abs(draws) >= bar).sum(axis=1), 1)).sum()
    return float(2 * tail * len(root) * total / count)
