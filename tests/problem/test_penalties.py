"""SCAD and MCP."""

import numpy as np
import pytest
from helpers import (
    jacobian,
    penalty_value,
)
from numpy.testing import assert_allclose

from lsir._problem.penalties import MCP, SCAD


@pytest.mark.parametrize(("name", "penalty"), [("scad", SCAD(0.4, 3.7)), ("mcp", MCP(0.4, 3))])
def test_penalty_and_thresholding(name, penalty):
    u, grid = np.array([0.1, 0.5, 0.9, 1.3, 2.0]), np.linspace(-3, 3, 60001)
    assert_allclose(penalty.value(u), [penalty_value(name, v, 0.4) for v in u])
    assert_allclose(penalty.slope(u), jacobian(penalty.value, u).diagonal(), atol=1e-7)
    assert_allclose(penalty.curvature(u), jacobian(penalty.slope, u).diagonal(), atol=1e-7)
    for x in [*u, *-u]:
        assert penalty.threshold(x) == pytest.approx(
            grid[((x - grid) ** 2 / 2 + penalty.value(np.abs(grid))).argmin()], abs=2e-4
        )
