"""Names for the array types used throughout."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Margins = Callable[[Array], Array]  # points of standard normal space, one a row -> margins, positive when safe
