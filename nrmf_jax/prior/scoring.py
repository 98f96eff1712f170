"""The plausibility of each frame of a take."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nrmf_jax import geometry
from nrmf_jax.prior.model import ORDERS, Prior, states
from nrmf_jax.prior.projection import percentile

_CHUNK = 512


class Scores(NamedTuple):
    """One column per field of the prior. Distances and percentiles are NaN where a rotation is missing."""

    distance: Float[np.ndarray, "frames fields"]
    percentile: Float[np.ndarray, "frames fields"]
    joint: Int[np.ndarray, "frames fields"]  # the one farthest from plausible, counted with the root as 0


def score_frames(prior: Prior, pose: Float[np.ndarray, "frames joints 4"], fps: float) -> Scores:
    """Score a take at any rate, with velocities taken over about one frame of the prior's rate."""
    prior.check_pose(pose)
    frames = np.arange(len(pose))
    stride = max(1, min(round(fps / prior.config.fps), (len(pose) - 1) // 2))
    # The first and last frames borrow the rates of the nearest frame that has neighbours on both sides.
    middle = np.clip(frames, stride, max(len(pose) - 1 - stride, stride))
    around = np.minimum(np.stack([middle - stride, middle, middle + stride], 1), len(pose) - 1)
    chunks = (np.minimum(start + np.arange(_CHUNK), len(pose) - 1) for start in frames[::_CHUNK])
    parts = [_score(prior, pose[rows], pose[around[rows]], fps / stride) for rows in chunks]
    return Scores(*(np.concatenate(column)[: len(pose)] for column in zip(*parts, strict=True)))


@jax.jit
def _score(prior: Prior, pose: Array, around: Array, fps: float) -> tuple[Array, ...]:
    _, velocity, acceleration = states(around, fps)
    inputs = geometry.normalize(pose), velocity[:, 1], acceleration[:, 1]
    columns = []
    for order in range(len(prior.fields)):
        distance, gradient = prior.displacement(*inputs[: order + 1])
        rank = percentile(prior, distance, field=ORDERS[order]) if prior.config.calibrated else jnp.nan
        rank = jnp.where(jnp.isnan(distance), jnp.nan, rank)
        columns.append((distance, rank, 1 + jnp.argmax(jnp.sum(gradient**2, -1), -1)))
    return tuple(jnp.stack(column, -1) for column in zip(*columns, strict=True))
