"""Type aliases."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]
Label = int | str  # the name of a type or a state
