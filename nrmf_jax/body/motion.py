"""A skeleton in motion."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError

FPS_RANGE = (1.0, 2000.0)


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


def shifted(motion: Motion, shift: Float[np.ndarray, " 3"] | None) -> Motion:
    """Moved by so many metres in float64, or as it is for None."""
    return motion if shift is None else dataclasses.replace(motion, translation=np.asarray(motion.translation) + shift)


def check_fps(fps: float) -> None:
    """Raise `InputError` unless this could be a frame rate."""
    if not FPS_RANGE[0] <= fps <= FPS_RANGE[1]:
        raise InputError(f"the frame rate is {fps}; give one from {FPS_RANGE[0]:g} to {FPS_RANGE[1]:g}")


def check_rotations(rotations: Float[Array | np.ndarray, "... 4"]) -> None:
    """Raise `InputError` if a quaternion is zero, which is no rotation. Those traced or on an accelerator pass."""
    if isinstance(rotations, jax.core.Tracer) or (isinstance(rotations, jax.Array) and jax.default_backend() != "cpu"):
        return
    if not np.asarray(rotations).any(-1).all():
        raise InputError("a quaternion is zero; give wxyz with (1, 0, 0, 0) for no rotation, or NaN for a missing one")


def check_motion(
    motion: Motion, skeleton: Skeleton, *, batched: bool = False, finite: bool = False, zeros: bool = False
) -> None:
    """Raise `InputError` unless this is a motion on that tree. Values are checked only where they are not traced.

    With `zeros`, a quaternion may be zero, for a caller that takes it for a missing one.
    """
    if not isinstance(motion, Motion):
        advice = "its `.motion`" if hasattr(motion, "motion") else "a `Motion`"
        raise InputError(f"the motion is a {type(motion).__name__}; give {advice}")
    if motion.skeleton.parents != skeleton.parents:
        raise InputError(
            "the motion is not on the tree of the prior's joints; use a prior that was trained on this skeleton"
        )
    arrays = motion.rotations, motion.translation, motion.skeleton.offsets
    if not all(isinstance(array, jax.Array | np.ndarray) for array in arrays):
        raise InputError("a `Motion` holds arrays, not lists; convert them with `numpy.asarray`")
    (shape, path, offsets), joints = map(np.shape, arrays), len(skeleton.names)
    if len(shape) < 3 or (len(shape) > 3 and not batched) or shape[-2:] != (joints, 4) or not shape[-3]:
        raise InputError(
            f"the rotations have shape {shape}; give {'' if batched else 'one take of '}(frames, {joints}, 4)"
        )
    if path != (*shape[:-2], 3) or offsets not in ((joints, 3), (*shape[:-3], joints, 3)):
        raise InputError(
            f"the root's path has shape {path} and the offsets {offsets}; give {(*shape[:-2], 3)} and {(joints, 3)}"
        )
    check_fps(motion.fps)
    if not zeros:
        check_rotations(motion.rotations)
    if finite and not all(isinstance(array, jax.core.Tracer) or np.isfinite(array).all() for array in arrays):
        raise InputError("the motion has missing values; fill them with `inbetween` first")


@jax.jit
def _at(rotations: Array, translation: Array, times: Array) -> tuple[Array, Array]:
    return geometry.resample(rotations, times), geometry.resample_vectors(translation[..., None, :], times)[..., 0, :]
