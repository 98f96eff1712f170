"""Where a human plainly skates or floats, from its joints alone. NumPy only.

`score_motion` asks the motion field, which finds subtler cases and must be compiled. This costs nothing.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import binary_opening, uniform_filter1d

_SMOOTHING = 0.1  # seconds
_LOW = 0.1  # metres above the lowest joint within which another may carry the body
_SLIDING, _ALOFT = 0.15, 0.1  # metres a second of the slowest of those; metres of the lowest above the floor
_LONGEST_LEAP = 0.8  # seconds for which a person can do without a support


def find_slips(
    joints: Float[np.ndarray, "frames joints 3"], fps: float, floor: float
) -> dict[str, Bool[np.ndarray, " frames"]]:
    """For "skates" and "floats", the frames in stretches during which nothing rests on the floor, or is near it."""
    span = np.ones(max(round(_LONGEST_LEAP * fps), 2), bool)
    if len(joints) < len(span):
        return {}
    heights = joints[..., 1] - floor
    lowest = heights.min(1)
    velocity = uniform_filter1d(np.gradient(joints[..., ::2], axis=0), max(round(_SMOOTHING * fps), 1), axis=0) * fps
    slowest = np.linalg.norm(velocity, axis=-1).min(1, where=heights < lowest[:, None] + _LOW, initial=np.inf)
    floats = binary_opening(lowest > _ALOFT, span)
    return {"skates": binary_opening(slowest > _SLIDING, span) & ~floats, "floats": floats}
