"""SO(3)^K: poses of K joints."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax.geometry._so3 import as_float, inverse, multiply, relative


def safe_norm(vector: Float[ArrayLike, "..."], axis: int | tuple[int, ...] = -1) -> Float[Array, "..."]:
    """The Euclidean norm, with derivatives of zero rather than NaN at the origin."""
    squared = jnp.sum(jnp.square(as_float(vector)), axis)
    at_origin = squared < 1e-20
    return jnp.where(at_origin, 0, jnp.sqrt(jnp.where(at_origin, 1, squared)))


def distance(
    a: Float[ArrayLike, "... joints 4"],
    b: Float[ArrayLike, "... joints 4"],
    *,
    metric: Literal["l1", "l2"] = "l2",
    weights: Float[ArrayLike, " joints"] | None = None,
) -> Float[Array, "..."]:
    """Geodesic distance in radians: the L1 or L2 norm of the joints' full angles, each times its weight."""
    if metric not in ("l1", "l2"):
        raise ValueError(f"metric must be 'l1' or 'l2', not {metric!r}")
    angles = safe_norm(relative(a, b))
    if weights is not None:
        angles = angles * jnp.broadcast_to(weights, angles.shape)
    return angles.sum(-1) if metric == "l1" else safe_norm(angles)


def riemannian_gradient(
    wxyz: Float[ArrayLike, "*batch 4"], gradient: Float[ArrayLike, "*batch 4"]
) -> Float[Array, "*batch 3"]:
    """Turn the Euclidean gradient of `f` at `q` into the gradient of `t -> f(retract(q, t))` at zero.

    That is half the vector part of `inverse(q) * gradient`; the part of `gradient` along `q` drops out.
    """
    return 0.5 * multiply(inverse(wxyz), gradient)[..., 1:]
