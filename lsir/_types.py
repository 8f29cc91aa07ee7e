"""Type aliases, and the one constant that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Labelled = Any  # a pandas object if the input had labels, and otherwise an array
Rows = slice | NDArray[np.intp]


TINY = 1e-100  # keeps a divisor positive, and is lost beside any real number here
