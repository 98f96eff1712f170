"""Forward kinematics."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax import geometry
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.sharding import auto_sharded


def world_rotations(
    parents: tuple[int, ...], rotations: Float[ArrayLike, "*batch joints 4"]
) -> Float[Array, "*batch joints 4"]:
    """Compose parent-relative rotations down the tree, in log2(depth) batched products."""
    # Each round doubles the length of the chain that a joint has absorbed.
    hops, above = [], np.array(parents)
    while (above >= 0).any():
        hops.append(above)
        above = np.where(above >= 0, above[above], -1)

    def absorb(world: Array, above: Array) -> tuple[Array, None]:
        has_more = jnp.broadcast_to(above[:, None] >= 0, world.shape)
        return jnp.where(has_more, geometry.multiply(world[..., above, :], world), world), None

    rounds = jnp.asarray(np.array(hops, np.int32).reshape(-1, len(parents)))
    return jax.lax.scan(absorb, geometry.as_float(rotations), rounds)[0]


@jax.jit
@auto_sharded
def forward_kinematics(
    skeleton: Skeleton, rotations: Float[ArrayLike, "*batch joints 4"], translation: Float[ArrayLike, "*batch 3"]
) -> tuple[Float[Array, "*batch joints 3"], Float[Array, "*batch joints 4"]]:
    """World positions and world rotations of all joints.

    Args:
      skeleton: Its offsets broadcast against the batch axes.
      rotations: Parent-relative; the first is the root's orientation.
      translation: The root joint's position.
    """
    world = world_rotations(skeleton.parents, rotations)
    bones = geometry.rotate(world[..., np.array(skeleton.parents[1:], int), :], skeleton.offsets[..., 1:, :])
    chains = jnp.einsum("kj,...jx->...kx", ancestry(skeleton.parents)[:, 1:], bones, precision="highest")
    return chains + jnp.asarray(translation)[..., None, :], world
