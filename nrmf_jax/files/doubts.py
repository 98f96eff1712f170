"""What of a fit was guessed, in words."""

import numpy as np

from nrmf_jax.body import human
from nrmf_jax.fitting.result import Fit

_LISTED = 3  # stretches
_LIMBS = {"arm": ("elbow", "wrist"), "leg": ("knee", "ankle", "foot")}


def doubtful_frames(result: Fit) -> list[str]:
    """A remark that names the longest stretches of doubtful frames, if there are any."""
    doubtful = np.asarray(result.doubtful)
    if not doubtful.any():
        return []
    spans = np.flatnonzero(np.diff(doubtful, prepend=False, append=False)).reshape(-1, 2).tolist()
    longest = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:_LISTED])
    listed = ", ".join(str(first) if stop == first + 1 else f"{first}-{stop - 1}" for first, stop in longest)
    more = ", ..." * (len(spans) > _LISTED)
    return [f"{doubtful.sum()} of {len(doubtful)} frames lack evidence or disagree with it ({listed}{more})"]


def unseen_limbs(result: Fit) -> list[str]:
    """A remark that names a human's limbs of which nothing was ever seen, if there are any."""
    if not human.is_human(result.motion.skeleton):
        return []
    seen = np.asarray(result.observed)
    limbs = [
        f"{side} {limb}"
        for limb, parts in _LIMBS.items()
        for index, side in enumerate(("left", "right"))
        if not seen[:, human.indices(*parts)[index::2]].any()
    ]
    return [f"never seen, and so guessed: {', '.join(limbs)}"] if limbs else []


def uncertainty(result: Fit) -> dict[str, np.ndarray]:
    """The arrays in which a result file says how far to trust it."""
    return {"doubtful": np.asarray(result.doubtful), "spread": np.asarray(result.spread, np.float32)}
