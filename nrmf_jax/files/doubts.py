"""What of a fit was guessed, in words."""

import numpy as np
from jaxtyping import Bool

from nrmf_jax.body import human
from nrmf_jax.body.posing import world_frames
from nrmf_jax.detect.slips import find_slips
from nrmf_jax.fitting.result import Fit

_LISTED = 3  # stretches
_LIMBS = {"arm": ("elbow", "wrist"), "leg": ("knee", "ankle", "foot")}


def doubtful_frames(result: Fit) -> list[str]:
    """A remark that names the longest stretches of doubtful frames, if there are any."""
    doubtful = np.asarray(result.doubtful)
    if not doubtful.any():
        return []
    return [f"{doubtful.sum()} of {len(doubtful)} frames lack evidence or disagree with it ({_stretches(doubtful)})"]


def slips(result: Fit) -> list[str]:
    """A remark on where a human who has a floor plainly skates, and one on where it floats."""
    if not human.is_human(result.motion.skeleton) or np.isnan(result.floor):
        return []
    found = find_slips(world_frames(result.motion)[0], result.motion.fps, float(result.floor))
    return [f"the result {name} in {at.sum()} frames ({_stretches(at)})" for name, at in found.items() if at.any()]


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


def _stretches(flagged: Bool[np.ndarray, " frames"]) -> str:
    spans = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2).tolist()
    longest = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:_LISTED])
    listed = ", ".join(str(first) if stop == first + 1 else f"{first}-{stop - 1}" for first, stop in longest)
    return listed + ", ..." * (len(spans) > _LISTED)
