"""The ways in which priors add up their joints' angles to one distance."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax.body.skeleton import ancestry

Metric = Literal["l2", "l1", "half-l1", "weighted", "cosine"]
"""Ours; NRMF's mean angle; NRDF's mean half angle; Pose-NDF's Eq. 2; and its code's mean of 1 - |q . q'|."""


def measure(metric: Metric, squares: Float[Array, "*batch terms"], parents: tuple[int, ...]) -> Float[Array, "*batch"]:
    """The distance, from the squares of the joints' full angles. In "l2" and "l1", terms for rates may follow."""
    match metric:
        case "l2":
            return jnp.sqrt(squares.sum(-1))
        case "l1" | "half-l1":
            return jnp.sqrt(squares).sum(-1) * _gain(metric, parents) / (len(parents) - 1)
        case "weighted":
            return jnp.sqrt(squares @ joint_weights(parents))
        case "cosine":
            return jnp.mean(1 - jnp.cos(jnp.sqrt(squares) / 2), -1)


def typical_angle(metric: Metric, distance: Float[Array, "*batch"], parents: tuple[int, ...]) -> Float[Array, "*batch"]:
    """The angle by which every joint would have to turn to go this far. It compares distances across metrics."""
    return jnp.sqrt(8 * distance + 1e-12) if metric == "cosine" else distance / _gain(metric, parents)


def joint_weights(parents: tuple[int, ...]) -> Float[np.ndarray, " joints"]:
    """Pose-NDF's weights on squared full angles: a joint's rank falls by one with each step from the root."""
    depth = ancestry(parents).sum(1)[1:]
    rank = depth.max() + 1 - depth
    return rank / np.linalg.norm(rank) / 8


def _gain(metric: Metric, parents: tuple[int, ...]) -> float:
    squares = {"l2": len(parents) - 1, "l1": 1, "half-l1": 0.25, "weighted": float(joint_weights(parents).sum())}
    return squares[metric] ** 0.5
