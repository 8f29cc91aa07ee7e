"""One index of several, as a problem of its own.

The other curves enter as linear variables: their derivatives in their free parameters.
So to first order they adapt to whatever this one does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._problem.problem import AnyProblem, Problem
from .._problem.smoothing import EXACT, Smoothing
from .._solvers.linear import free_directions
from .._types import TINY, Array

_REDUNDANT = 1e-11  # share of a column's sum of squares that the others leave unexplained


def alone(problem: Problem) -> Problem:
    """Return the problem without its linear variables, for handling a curve's own block."""
    return replace(problem, design=replace(problem.design, linear=problem.design.linear[:0]))


def tangent(problem: Problem, block: Array, smoothing: Smoothing) -> Array:
    """Return columns that span a curve, with its exact hinges, and the ways it can move."""
    curve, every = alone(problem), slice(None)
    jacobian = curve.design.jacobian(block, smoothing, every)
    if smoothing is not EXACT:
        exact = curve.design.basis(block[None], EXACT, every)[1][:-1, 0]
        jacobian[: len(exact)] = exact
    return free_directions(curve, block, smoothing).T @ jacobian


def given(problem: Problem, others: Sequence[Array]) -> Problem:
    """Return the problem with these columns among its linear variables, still orthonormal."""
    every, p = np.vstack([problem.design.linear, *others]), problem.design.p
    weighted = every[p:] if problem.weights is None else every[p:] * problem.weights
    cross, gram = np.hsplit(weighted @ every.T / problem.n, [p])
    size = np.sqrt(gram.diagonal()) + TINY
    values, vectors = np.linalg.eigh((gram - cross @ cross.T) / np.outer(size, size))
    kept = values > _REDUNDANT
    mix = (vectors[:, kept] / np.sqrt(values[kept])).T / size
    linear = np.empty((p + len(mix), problem.n))
    linear[:p] = problem.design.linear
    np.matmul(np.hstack([-mix @ cross, mix]), every, out=linear[p:])
    return replace(problem, design=replace(problem.design, linear=linear))


def linear_coefficients(problem: AnyProblem, values: Array) -> Array:
    """Write values as a combination of the linear variables, which are orthonormal."""
    weighted = values if problem.weights is None else values * problem.weights
    return problem.design.linear @ weighted / problem.n


class Conditionals:
    """A joint fit, as seen from each of its curves."""

    def __init__(self, joint: AnyProblem, theta: Array, smoothing: Smoothing) -> None:
        self._loss, self._eta = joint.loss, joint.design.fitted(theta, EXACT)
        parts = joint.parts(joint.design.layout(theta))
        self._curves = [(curve, theta[block]) for curve, block, _ in parts]
        self._tangents = [
            tangent(curve, own, smoothing.of(j)) for j, (curve, own) in enumerate(self._curves)
        ]

    def of(self, position: int) -> tuple[Problem, Array]:
        """Return the problem of one curve given the others, and the same fit as a fit of that."""
        curve, own = self._curves[position]
        others = [columns for j, columns in enumerate(self._tangents) if j != position]
        problem = given(replace(curve, loss=self._loss), others)
        rest = self._eta - alone(curve).design.fitted(own, EXACT)
        return problem, np.append(linear_coefficients(problem, rest), own)
