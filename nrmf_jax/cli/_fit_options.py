"""The options of `nrmf fit` that describe its inputs."""

import dataclasses
from pathlib import Path
from typing import Literal

from nrmf_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """What is known about the inputs. What is not given is detected or estimated."""

    fps: float | None = None
    """Their frames per second. The default is what a file states, or else 30 (120 for AMC)."""
    floor: float | Literal["estimate", "none"] = "estimate"
    """The height of a level floor in metres; "none" for stairs and climbing."""
    noise: float | None = None
    """The standard deviation per axis in metres, or in pixels for 2D keypoints."""
    units: str | None = None
    """The unit in the input files: m, dm, cm, mm, in, ft, cmu, or a number of metres. Arrays of joints or keypoints,
    and calibrations, default to m."""
    up: Literal["x", "y", "z", "-x", "-y", "-z"] | None = None
    """The up axis; write a negative one as --up=-y. Arrays of 3D points default to y."""
    layout: str | None = None
    """Keypoints: coco17, body25, body25b or halpe26."""
    cameras: Path | None = None
    """2D keypoints: a Pose2Sim calibration, with one camera for each input in the same order."""
    image_size: tuple[int, int] | None = None
    """2D keypoints without --cameras: the image's width and height in pixels."""
    focal: float | None = None
    """2D keypoints with --image-size: the focal length in pixels. The default is the image's diagonal."""
    height: float | None = None
    """2D keypoints from one camera: the person's height in metres."""
    person: int | None = None
    """2D keypoints: whom to follow, counting from 0 for the most prominent."""
    estimates: Path | None = None
    """2D keypoints: a mesh regressor's SMPL poses for the same frames, as .npz, to refine with them."""
    picture: Path | None = None
    """2D keypoints: a .png in which to draw them with the reprojected fit."""
    mapping: Path | None = None
    """Markers and rigs: a JSON file that gives a file's names for ours, such as {"RELB": "EPICl"}."""
    rest: Literal["zero", "first", "motion", "smpl"] | None = None
    """Rigs: the rest pose. All rotations zero, the first frame, inferred from the motion, or exactly SMPL's."""
    subject: str | None = None
    """Markers: whose to fit, where a file holds several people's; the prefix of their labels."""
    sensor: tuple[float, float, float] | None = None
    """Point clouds: where the camera that saw them stood, in their own axes and units."""

    @property
    def unit(self) -> float:
        """The metres in one of `units`."""
        from nrmf_jax.body.axes import metres_per_unit

        return metres_per_unit(self.units or "m")

    @property
    def rate(self) -> float:
        """The frame rate of an input that states none."""
        return 30.0 if self.fps is None else self.fps

    @property
    def level(self) -> float | Literal["estimate"] | None:
        """The floor as the fitting functions take it."""
        if isinstance(self.floor, str):
            return None if self.floor == "none" else "estimate"
        if not abs(self.floor) < 1e9:
            raise InputError(f"the floor is {self.floor}; give a height, 'estimate' or 'none'")
        return self.floor
