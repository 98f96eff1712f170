"""`forward_kinematics` for files and pictures, which meet many lengths and want NumPy arrays."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.programs import rowwise

to_matrices = rowwise(1)(geometry.to_matrix)


def world_frames(motion: Motion) -> tuple[Float[np.ndarray, "frames joints 3"], Float[np.ndarray, "frames joints 3 3"]]:
    """World positions and world rotation matrices of one take's joints. NaN spreads to the joints below."""
    skeleton = motion.skeleton
    joints, orientations = world_poses(skeleton.offsets, motion.rotations, motion.translation, parents=skeleton.parents)
    return joints, to_matrices(orientations)


@rowwise(2, 2, 1, block=128)
def world_poses(
    offsets: Float[Array, "*batch joints 3"],
    rotations: Float[Array, "*batch joints 4"],
    translation: Float[Array, "*batch 3"],
    *,
    parents: tuple[int, ...],
) -> tuple[Float[Array, "*batch joints 3"], Float[Array, "*batch joints 4"]]:
    """World positions and world rotations. Offsets may change over time, and NaN spreads to the joints below."""
    unturned, unplaced = ~jnp.isfinite(rotations).all(-1), ~jnp.isfinite(offsets).all(-1)
    skeleton = Skeleton(("",) * len(parents), parents, jnp.where(unplaced[..., None], 0, offsets))
    rotations = geometry.normalize(jnp.where(unturned[..., None], 1, rotations))
    joints, orientations = forward_kinematics(skeleton, rotations, translation)
    chains = ancestry(parents).T
    lost = unturned @ (chains - np.eye(len(parents), dtype=np.float32)) + unplaced[..., 1:] @ chains[1:]
    return jnp.where(lost[..., None] > 0, jnp.nan, joints), jnp.where(
        (unturned @ chains)[..., None] > 0, jnp.nan, orientations
    )
