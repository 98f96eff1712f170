"""Whether points could be a body in metres."""

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body.axes import UNITS
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.errors import InputError


def check_size(
    points: Float[np.ndarray, "frames points 3"],
    confidence: Float[np.ndarray, "frames points"] | None,
    skeleton: Skeleton,
    *,
    unit: float = 1.0,
    up: str | None = "y",
) -> str:
    """Refuse points, in metres with Y up, that are far from the skeleton's size. Returns advice on a body that lies."""
    seen = np.isfinite(points).all(-1) & (True if confidence is None else confidence > 0)
    points = np.where(seen[..., None], points, np.nan)[seen.sum(1) > 1]
    if not len(points):
        return ""
    extent = np.median(np.nanmax(points, 1) - np.nanmin(points, 1), 0)
    usual = np.ptp(ancestry(skeleton.parents) @ np.asarray(skeleton.offsets), axis=0).max()
    size, whole = float(extent.max()), np.median(seen.sum(1)[seen.sum(1) > 1]) >= 0.7 * seen.shape[1]
    if size == 0 and whole:
        raise InputError("all points of a frame are in one place; mark what is missing with NaN")
    if size > 4 * usual or (whole and size < 0.15 * usual):
        likely = min(("m", "cm", "mm", "in"), key=lambda name: abs(np.log(size / unit * UNITS[name] / usual)))
        raise InputError(
            f"the body would be {size:.3g} m across; give metres, or the real `units`, which may be {likely}"
        )
    if up is None and whole and human.is_human(skeleton) and size > 2 * extent[1]:
        axis = "xyz"[extent.argmax()]
        return f"; the body lies along {axis.upper()}: if it should stand, give `up={axis!r}`"
    return ""
