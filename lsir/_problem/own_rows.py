"""One group's curve as a problem of its own: on its rows, with what the groups share held."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .axes import Axes
from .constraints import UNCONSTRAINED
from .coupling import has_free
from .curve import Curve
from .design import Design
from .layout import Layout, layout_for
from .losses import mean_and_sd
from .min_segment import NO_MIN_SEGMENT
from .problem import Problem


def with_effects(problem: Problem, theta: Array) -> Array:
    """Return a fit's predictor with any fixed effects, but without the offset."""
    eta = problem.design.fitted(theta)
    return eta + problem.local(eta).shift if problem.absorbed else eta


def on_own_rows(
    problem: Problem, curve: Curve, rest: Array, free: Array | None = None
) -> tuple[Problem, float]:
    """Return the problem of a group's curve beside the `rest` of the predictor on its rows.

    Its linear variables are an intercept and the `free` ones. The second value is the dilution
    of its residuals by effects that are held.
    """
    assert curve.group is not None
    rows, coupling, dilution = curve.group.rows, None, 1.0
    if problem.coupling is not None:
        coupling, dilution = problem.coupling.within(rows)
    linear = np.ones((int(not has_free(coupling)), len(rows)))
    linear = linear if free is None else np.vstack([linear, free])
    y, offset = problem.y[rows], rest + (0 if problem.offset is None else problem.offset[rows])
    alone = replace(curve, group=None, axes=replace(curve.axes, dummy=None))
    if curve.shares_knots:  # its min_segment and bounds are about all the groups together
        constraints = replace(curve.constraints, lower=None, upper=None)
        alone = replace(alone, min_segment=NO_MIN_SEGMENT, constraints=constraints)
    restricted = replace(
        problem,
        design=Design(linear, (alone,)),
        y=y - offset if problem.loss.quadratic else y,
        offset=None if problem.loss.quadratic else offset,
        weights=None if problem.weights is None else problem.weights[rows],
        sketch=None,
        coupling=coupling,
        groups=len(problem.curves),
    )
    return restricted, dilution


def _along_one_variable(lay: Layout) -> Layout:
    return layout_for(0, lay.shapes[0]._replace(d=1))


@dataclass(frozen=True)
class OwnRows:
    """The index is held too, as the one variable of `problem`, with the same fit at `theta`.

    `inner` standardises that variable, given the index along `direction`.
    """

    problem: Problem
    theta: Array
    dilution: float
    inner: Axes
    direction: Array

    @classmethod
    def of(
        cls, joint: Problem, theta: Array, position: int, eta: Array, free: Array | None = None
    ) -> "OwnRows":
        """Take one curve of a fit whose first variable has a positive weight, `with_effects`."""
        curve, (block, lay) = joint.curves[position], joint.layout(theta).parts[position]
        b, switches = theta[block][lay.direction], curve.form.switches
        mean, sd = mean_and_sd(b @ curve.index, None)
        inner = Axes(np.array([mean]), np.array([[1 / sd]]), np.zeros(switches), np.ones(switches))
        along = np.append(theta[block][: lay.direction.start], 1)
        standard = inner.to_standard(along, _along_one_variable(lay))[0]
        single = _as_one_variable(curve, inner, b)
        heights = Design(single.index[:0], (replace(single, group=None),)).fitted(standard)
        problem, dilution = on_own_rows(joint, single, eta[curve.rows] - heights, free)
        return cls(problem, np.append(np.zeros(problem.design.p), standard), dilution, inner, b)

    @property
    def sd(self) -> float:
        """That of the joint index on these rows."""
        return float(1 / self.inner.whiten[0, 0])

    def like(self, curve: Curve) -> Problem:
        """Return the problem with the form, min_segment and constraints of a joint curve."""
        single = _as_one_variable(curve, self.inner, self.direction)
        return self.problem.changed(
            form=single.form, min_segment=single.min_segment, constraints=single.constraints
        )

    def own_places(self, places: Array) -> Array:
        return (places - self.inner.mean[0]) / self.sd

    def _in_joint_units(self, problem: Problem, theta: Array) -> tuple[Array, Array]:
        block, lay = problem.layout(theta).parts[0]
        return self.inner.to_user(theta[block], lay)

    def block(self, problem: Problem, theta: Array) -> tuple[Array, float]:
        """Return a fit's block for the joint theta, and by how much it raises the group's level."""
        after, before = self._in_joint_units(problem, theta)[0], self._joint[0]
        intercept = 0 if has_free(problem.coupling) else theta[0]
        return np.append(after[:-2], self.direction), float(intercept + after[-1] - before[-1])

    @property
    def _joint(self) -> tuple[Array, Array]:
        return self._in_joint_units(self.problem, self.theta)

    @property
    def derivative(self) -> Array:
        """That of the joint coefficients and knots in the own ones. The direction stays."""
        return self._joint[1][:-2, :-1]


def _as_one_variable(curve: Curve, inner: Axes, b: Array) -> Curve:
    """Return a curve with its index along b as its variable, whose axes lead to the user's."""

    def moved(points: Array | None) -> Array | None:
        return None if points is None else inner.point((points @ b)[..., None])

    weights, given = curve.axes.whiten @ b, curve.constraints
    centre = (curve.axes.mean @ weights + inner.mean) / weights[0]
    axes = replace(curve.axes, mean=centre, whiten=weights[0] * inner.whiten)
    constraints = UNCONSTRAINED
    if given.active:
        lower, upper, level_at = map(moved, (given.lower, given.upper, given.level_at))
        constraints = replace(given, lower=lower, upper=upper, level_at=level_at)
    index = inner.point((b @ curve.index)[:, None]).T
    return replace(curve, index=index, axes=axes, constraints=constraints)


def with_block(joint: Problem, theta: Array, position: int, block: Array, rise: float) -> Array:
    """Return a fit with another block for one group's curve, and that group's level raised."""
    dummy, place = joint.curves[position].axes.dummy, joint.layout(theta).parts[position][0]
    assert dummy is not None
    theta = np.concatenate([theta[: place.start], block, theta[place.stop :]])
    theta[: len(dummy)] += rise * dummy
    return theta
