"""The one rule for the floor: level, and either given, absent, or found under whatever carries the body."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax.arrays import AnyArray, is_traced
from nrmf_jax.body import contacts, human
from nrmf_jax.errors import InputError

Floor = float | Array | Literal["estimate"] | None
_STANDS = 0.3  # the chance of a contact from which the body is taken to stand on something
_RESTS = 0.15  # m/s: a lowest joint that is slower than this rests on something
_LASTS = 5  # frames in a row for which a height must be seen, if the floor is to be under it
_FARTHEST = 1e9  # metres
# Metres from the floor to a joint whose flesh rests on it.
_RESTING = human.per_joint(0.05, foot=contacts.SOLE, ankle=0.04, knee=0.04, elbow=0.03, wrist=0.02)


def given_height(floor: Any) -> AnyArray:
    """The floor's height, or NaN if there is none or it is to be estimated. Raises `InputError` for anything else."""
    if floor is None or (isinstance(floor, str) and floor == "estimate"):
        return np.nan
    if is_traced(floor) or (
        np.ndim(floor) == 0 and np.asarray(floor).dtype.kind in "iuf" and not abs(floor) > _FARTHEST
    ):
        return floor * 1.0
    raise InputError(f"`floor` is {floor!r}; give a height, 'estimate' or None")


def estimate_floor(
    joints: Float[Array, "frames 22 3"],
    touching: Float[Array, "frames contacts"],
    valid: Bool[Array, " frames"],
    fps: Float[AnyArray, ""],
    measured: Bool[Array, "frames 22"] | None = None,
) -> Float[Array, ""]:
    """The height of a level floor under a human, without a gradient. NaN unless the body stands or rests at times.

    Args:
      joints: NaN where unknown.
      touching: The probabilities of contacts, or NaN.
      valid: False for padding.
      fps: Their rate.
      measured: The joints whose heights were measured, above which no floor can be.
    """
    joints = jax.lax.stop_gradient(joints)
    heights = joints[..., 1] - _RESTING[None]
    lowest = jnp.nanargmin(heights, 1, keepdims=True)
    speeds = fps * jnp.linalg.norm(jnp.diff(joints, axis=0, append=jnp.nan), axis=-1)
    rests = jnp.take_along_axis(speeds, lowest, 1)[:, 0] < _RESTS
    supported = valid & jnp.isfinite(heights[:, human.TOES]).any(1) & (rests | ~(touching < _STANDS).all(1))
    floor = usual_lowest(jnp.nanmin(heights, 1), supported)
    if measured is None:
        return floor
    seen = jnp.min(joints[..., 1], 1, where=measured & valid[:, None], initial=jnp.inf)
    lasting = jax.lax.reduce_window(seen, -jnp.inf, jax.lax.max, (min(_LASTS, len(seen)),), (1,), "VALID")
    return jnp.minimum(floor, lasting.min())


def usual_lowest(heights: Float[Array, " frames"], counted: Bool[Array, " frames"]) -> Float[Array, ""]:
    """A height that the counted frames are often at, and seldom under. NaN if none counts."""
    return jnp.nanpercentile(jnp.where(counted, heights, jnp.nan), contacts.FLOOR_PERCENTILE)
