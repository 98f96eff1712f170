"""A skeleton in motion."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Motion:
    """Joint rotations and the root's path at a fixed frame rate. A pytree.

    Attributes:
      skeleton: The body that moves.
      rotations: Unit `wxyz` quaternions, parent-relative. Joint 0 is the root's orientation in the world.
      translation: The root joint's position in metres.
      fps: Frames per second.
    """

    skeleton: Skeleton
    rotations: Float[Array | np.ndarray, "*batch frames joints 4"]
    translation: Float[Array | np.ndarray, "*batch frames 3"]
    fps: float = dataclasses.field(metadata={"static": True})

    @property
    def frames(self) -> int:
        """The number of frames."""
        return self.rotations.shape[-3]

    @property
    def pose(self) -> Float[Array | np.ndarray, "*batch frames joints-1 4"]:
        """The rotations without the root's: what the fields take."""
        return self.rotations[..., 1:, :]

    def joints(self) -> Float[Array, "*batch frames joints 3"]:
        """World positions of the joints."""
        skeleton = self.skeleton.with_offsets(self.skeleton.offsets[..., None, :, :])
        return forward_kinematics(skeleton, self.rotations, self.translation)[0]

    def resample(self, fps: float) -> "Motion":
        """The same motion at another frame rate, starting at the same instant."""
        times = np.arange(int((self.frames - 1) * fps / self.fps + 1e-3) + 1) * (self.fps / fps)
        return dataclasses.replace(self.at(times), fps=fps)

    def at(self, times: Float[Array | np.ndarray, " samples"]) -> "Motion":
        """The motion at fractional frame numbers, played at the same `fps`."""
        rotations, translation = _at(self.rotations, self.translation, times)
        return Motion(self.skeleton, rotations, translation, self.fps)


@jax.jit
def _at(rotations: Array, translation: Array, times: Array) -> tuple[Array, Array]:
    return geometry.resample(rotations, times), geometry.resample_vectors(translation[..., None, :], times)[..., 0, :]
