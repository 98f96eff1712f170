"""Errors against a known motion."""

from typing import Literal

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from nrmf_jax import geometry


def mpjpe(
    joints: Float[ArrayLike, "*batch joints 3"],
    truth: Float[ArrayLike, "*batch joints 3"],
    *,
    align: Literal["root", "procrustes"] | None = None,
    where: Bool[ArrayLike, "..."] = True,
) -> float:
    """Mean distance per joint.

    Args:
      joints: The estimate.
      truth: The real positions.
      align: Move each frame onto the truth first: by its root, or by the best rotation, scale and translation.
      where: The joints that count, such as the visible ones, the hidden ones or the legs. It broadcasts.
    """
    a, b = np.asarray(joints, float), np.asarray(truth, float)
    if align == "root":
        a, b = a - a[..., :1, :], b - b[..., :1, :]
    elif align == "procrustes":
        a, b = a - a.mean(-2, keepdims=True), b - b.mean(-2, keepdims=True)
        u, singular, vt = np.linalg.svd(a.mT @ b)
        sign = np.linalg.det(u @ vt)
        u[..., 2] *= sign[..., None]
        scale = (singular[..., :2].sum(-1) + sign * singular[..., 2]) / np.sum(a**2, (-2, -1))
        a = scale[..., None, None] * a @ u @ vt
    elif align is not None:
        raise ValueError(f"align must be 'root', 'procrustes' or None, not {align!r}")
    return float(np.mean(np.linalg.norm(a - b, axis=-1), where=np.asarray(where)))


def acceleration(joints: Float[ArrayLike, "*batch frames joints 3"], *, fps: float) -> float:
    """Mean length of the joints' acceleration, in m/s^2."""
    return float(np.linalg.norm(np.diff(np.asarray(joints), 2, axis=-3), axis=-1).mean() * fps**2)


def acceleration_error(
    joints: Float[ArrayLike, "*batch frames joints 3"], truth: Float[ArrayLike, "*batch frames joints 3"], *, fps: float
) -> float:
    """Mean length of the difference in acceleration, in m/s^2."""
    return acceleration(np.subtract(joints, truth), fps=fps)


def transition_error(
    rotations: Float[ArrayLike, "*batch frames joints 4"], truth: Float[ArrayLike, "*batch frames joints 4"]
) -> float:
    """Mean length of the difference between two motions' body-frame rotations from frame to frame, in radians."""
    steps = geometry.velocity(rotations, 1.0) - geometry.velocity(truth, 1.0)
    return float(np.linalg.norm(steps[..., 1:, :, :], axis=-1).mean())
