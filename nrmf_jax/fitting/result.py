"""The result of a fit, which says whether to trust it."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import keypoints as layout
from nrmf_jax.body.camera import Camera
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError

Result = TypeVar("Result", bound="Fit")


class Status(enum.IntEnum):
    """How a fit ended. All after `OUT_OF_STEPS` say that the input is no human, or no such body, as it was read."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    WRONG_AXIS = 2
    MIRRORED = 3
    WRONG_SIZE = 4
    UNEXPLAINED = 5


_REASONS = {
    Status.CONVERGED: "converged",
    Status.OUT_OF_STEPS: "ran out of steps, so this is the best state found; check the noise, or give more steps",
    Status.WRONG_AXIS: "the body moves as if upright, but lies or hangs upside down; give the real up axis",
    Status.MIRRORED: "the body is mirrored; negate one axis, or swap left and right",
    Status.WRONG_SIZE: "the body is far from its usual size; give the real units",
    Status.UNEXPLAINED: "no body's bones match these points; check their order, layout or labels",
}
_STATIC = {"static": True}


class SolverStats(NamedTuple):
    """What the solver did in a fit's last round.

    Attributes:
      steps: The steps that it accepted, in the window that needed the most.
      cost: The energy at the solution, summed over the windows.
      converged: Whether more steps would have changed little.
    """

    steps: Int[AnyArray, ""]
    cost: Float[AnyArray, ""]
    converged: Bool[AnyArray, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Fit:
    """The result of a fit. A pytree, in which only `motion`, `unknowns`, `betas` and `markers` have gradients.

    The attributes of `KeypointFit` and `CleaningFit` can be read on any fit, and are None where they do not apply.

    Attributes:
      motion: The best motion found, at the input's rate and finite whatever the status. Its rotations belong to
        `motion.skeleton`: the bones of `body=`, or else ones estimated from the input.
      status: A `Status`, as an integer. `reason` puts it in words.
      stats: The solver's `steps`, final `cost`, and whether it `converged`.
      residuals: For each observation, the mean distance of its points from the fit in each frame: metres, pixels for
        images, radians for rotations, and its own noise levels for your own. NaN where it saw nothing.
      residual: The same for the first observation over the whole clip: the mean, or for images and clouds the median.
      observed: The joints that the evidence holds. The others are the prior's guess.
      doubtful: The frames in which there is no evidence, or around which much of it disagrees with the result.
      spread: The error to expect of each joint's position, as a mean distance in metres. It is at most about 1.
      samples: If they were asked for, other motions that explain the evidence, on the same bones along a leading axis.
      floor: The height of the floor, or NaN if there is none.
      unknowns: What each observation estimated besides the motion.
      betas: The shape of `body=`, or of the body that was fitted to clouds; or None.
      markers: Where the fitted body puts each marker, gaps included, and NaN for labels that were not used; or None.
      layout: The one in which keypoints were read, or None.
    """

    motion: Motion
    status: Int[AnyArray, ""]
    stats: SolverStats
    residuals: tuple[Float[AnyArray, " frames"], ...]
    residual: Float[AnyArray, ""]
    observed: Bool[AnyArray, "frames joints"]
    doubtful: Bool[AnyArray, " frames"]
    spread: Float[AnyArray, "frames joints"] = None
    samples: Motion | None = None
    floor: Float[AnyArray, ""]
    unknowns: tuple[Any, ...]
    betas: Float[AnyArray, " betas"] | None = None
    markers: Float[AnyArray, "frames markers 3"] | None = None
    layout: str | None = dataclasses.field(default=None, metadata=_STATIC)

    cameras = keypoints = up = first_frame = offsets = cast(Any, None)
    noise = missing = pops = impossible = skate = cast(Any, None)

    @property
    def converged(self) -> Bool[AnyArray, ""]:
        """Whether the fit explains its input, and more steps would have changed little."""
        return self.status == Status.CONVERGED.value

    @property
    def reason(self) -> str:
        """The status in words, with what to change. For one fit, outside `jit`."""
        return _REASONS[Status(int(self.status))]

    def reproject(self) -> Float[np.ndarray, "views frames 47 2"]:
        """For a fit to images, the pixels of its 22 joints and then of its 25 keypoints."""
        if self.cameras is None:
            raise InputError("this fit has no cameras; only one of `fit_keypoints` can be reprojected")
        joints, matrices = world_frames(self.motion)
        points = np.concatenate([joints, layout.locate(joints, matrices)], 1)
        return np.stack([camera.project(points) for camera in self.cameras])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class KeypointFit(Fit):
    """A `Fit` to keypoints in images.

    Attributes:
      cameras: In the motion's world. They have gradients too.
      keypoints: The pixels and scores of the person, with left and right put right over time.
      up: The calibration's up axis.
      first_frame: Where the motion begins in a video that has cuts.
      offsets: The seconds by which each view began before the first, whose frames the motion has.
    """

    cameras: tuple[Camera, ...] = dataclasses.field()
    keypoints: Float[AnyArray, "views frames 25 3"] = dataclasses.field()
    offsets: Float[AnyArray, " views"] = None
    up: str = dataclasses.field(metadata=_STATIC)
    first_frame: int = dataclasses.field(default=0, metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class CleaningFit(Fit):
    """The `Fit` of `clean_motion`. In its masks, the root's position counts as joint 0's.

    Attributes:
      noise: The jitter found in a typical joint, as a standard deviation per axis in radians.
      missing: The rotations that were filled in.
      pops: Those that were replaced for jumping away and back.
      impossible: Those that were replaced for being beyond what the joint can do.
      skate: The mean speed of planted feet before and after, in m/s. NaN if there are none.
    """

    noise: Float[AnyArray, ""] = dataclasses.field()
    missing: Bool[AnyArray, "frames joints"] = dataclasses.field()
    pops: Bool[AnyArray, "frames joints"] = dataclasses.field()
    impossible: Bool[AnyArray, "frames joints"] = dataclasses.field()
    skate: tuple[Float[AnyArray, ""], Float[AnyArray, ""]] = dataclasses.field()


def with_motions(result: Result, change: Callable[[Motion], Motion]) -> Result:
    """The result with its motion, and its samples if it has any, changed alike."""
    return dataclasses.replace(result, motion=change(result.motion), samples=result.samples and change(result.samples))


def trusting_up_axis(result: Fit) -> Fit:
    """The result for a user who has stated which way is up: a body that lies down is then no fault."""
    if result.status != Status.WRONG_AXIS:
        return result
    return dataclasses.replace(result, status=Status.CONVERGED if result.stats.converged else Status.OUT_OF_STEPS)
