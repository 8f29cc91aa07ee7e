"""The smoothed hinges."""

import numpy as np
import pytest
from helpers import (
    jacobian,
)
from numpy.testing import assert_allclose
from scipy import integrate, stats

from lsir._problem import smoothing

KERNELS = {
    "uniform": (lambda u: 0.5, 1),
    "epanechnikov": (lambda u: 0.75 * (1 - u * u), 1),
    "logistic": (stats.logistic.pdf, 40),
    "gaussian": (stats.norm.pdf, 10),
}


@pytest.mark.parametrize("kernel", KERNELS)
def test_smoothed_hinge_is_the_convolution(kernel):
    (density, reach), width, x = KERNELS[kernel], 0.7, np.array([-3, -0.6, -0.1, 0, 0.3, 0.69, 2.5])
    expected = [
        integrate.quad(
            lambda u, v=v: (v + width * u) * density(u), np.clip(-v / width, -reach, reach), reach
        )[0]
        for v in x
    ]
    value, slope = smoothing.hinge(x, kernel, width)
    assert_allclose(value, expected, atol=1e-9)
    for order, derivative in enumerate([slope, smoothing.density(x, kernel, width)]):
        numerical = jacobian(lambda v, order=order: smoothing.hinge(v, kernel, width)[order], x)
        assert_allclose(derivative, numerical.diagonal(), atol=1e-7)
