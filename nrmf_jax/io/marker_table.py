"""What the readers of marker files return."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class MarkerTable(NamedTuple):
    """Positions in the file's own units and axes, NaN in gaps. A rate or unit that it does not state is None."""

    positions: Float[np.ndarray, "frames markers 3"]
    labels: tuple[str, ...]
    fps: float | None
    units: str | None
    notes: tuple[str, ...] = ()
