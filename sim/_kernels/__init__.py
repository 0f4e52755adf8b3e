"""Compiled loops. They validate nothing, draw no random numbers and release the GIL."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
