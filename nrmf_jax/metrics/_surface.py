"""Errors of a body's surface."""

from typing import Literal

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.metrics._accuracy import mpjpe


def vertex_error(
    motion: Motion,
    truth: Motion,
    body: BodyModel,
    *,
    betas: Float[np.ndarray, " betas"] | None = None,
    true_betas: Float[np.ndarray, " betas"] | None = None,
    align: Literal["root", "procrustes"] | None = None,
    where: Bool[ArrayLike, "..."] = True,
) -> float:
    """Mean distance per vertex between two motions of a body, each on its own bones and shape.

    Args:
      motion: The estimate.
      truth: The real motion.
      body: From `load_body`.
      betas: The estimate's shape.
      true_betas: The real shape.
      align: Move each frame onto the truth first: by its root joint, or by the best rotation, scale and translation.
      where: The vertices that count. It broadcasts against (..., frames, vertices).
    """
    a, b = np.asarray(body.vertices(motion, betas=betas)), np.asarray(body.vertices(truth, betas=true_betas))
    if align == "root":
        a, align = a + np.subtract(truth.translation, motion.translation)[..., None, :], None
    return mpjpe(a, b, align=align, where=where)
