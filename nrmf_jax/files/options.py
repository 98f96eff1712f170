"""What a user may state about input files. The commands make their flags of these, so JAX is not imported here."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

from nrmf_jax.errors import InputError

File = str | os.PathLike[str]
Files = File | Sequence[File]
Progress = Callable[[str, int, int], None]  # what is being done, how many are done, and of how many
WRITABLE = (".npz", ".bvh", ".smpl", ".glb", ".gltf", ".vrm", ".vrma", ".mot", ".csv", ".trc")
_MOST_SAMPLES = 1000


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What is known about the inputs. What is not given is detected."""

    fps: float | None = None
    """Their frames per second, in place of what they state. AMC defaults to 120, HumanML3D to 20, others to 30."""
    units: str | None = None
    """Their unit of length: m, dm, cm, mm, in, ft, cmu, or a number of metres. An .npz or .smpl is in metres.
    Calibrations, and arrays of our own 22 joints, default to m."""
    up: Literal["x", "y", "z", "-x", "-y", "-z"] | None = None
    """Their up axis; as a flag, a negative one is written --up=-y. Arrays of our own 22 joints default to y."""
    rest: Literal["zero", "first", "motion", "smpl"] | None = None
    """A rig's rest pose: all rotations zero, the first frame, inferred from the motion, or zero and exactly SMPL's."""
    mapping: Path | None = None
    """A JSON file that gives a file's names for our joints or markers, such as {"left_wrist": "main_g"}."""
    person: int | None = None
    """Whom to follow, counting from 0 for the most prominent; or which sample of generated motion."""
    clip: str | None = None
    """Which of the clips in a glTF or FBX file: its name, or its number from 0. Without it, several are listed."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.type == Path | None and isinstance(value := getattr(self, field.name), str):
                object.__setattr__(self, field.name, Path(value))

    def given(self) -> dict[str, Any]:
        """The options that are neither None nor False."""
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions(ReadOptions):
    """What is known about the inputs of a fit. What is not given is detected or estimated."""

    character: Path | None = None
    """A rigged GLB, glTF or VRM, or a BVH or FBX, on which to play the result in a .glb or .bvh."""
    person: int | Literal["all"] | None = None  # type: ignore[assignment]
    """Whom to follow, counting from 0 for the most prominent; or which sample of generated motion. For videos and 2D
    keypoints, "all" fits everybody on one floor, and writes the others beside the output."""
    floor: float | Literal["estimate", "none"] = "estimate"
    """The height of a level floor in metres; "none" for stairs and climbing."""
    noise: float | None = None
    """The standard deviation per axis in metres, or in pixels for 2D keypoints."""
    layout: str | None = None
    """Joints and keypoints: their order, such as coco17, h36m17, body25, kinect25, mediapipe33 or smpl24; or each
    point's name, with commas between and - for one that is not used."""
    cameras: Path | None = None
    """Videos and 2D keypoints: a calibration (Pose2Sim, Anipose, Caliscope) with a camera for each input, in order.
    With "auto" the cameras are found from the person, and written beside the output as NAME.cameras.toml."""
    offsets: tuple[float, ...] | None = None
    """With cameras: the seconds by which each input began before the first. By default they are found."""
    image_size: tuple[int, int] | None = None
    """2D keypoints without a calibration: the image's width and height in pixels."""
    focal: float | None = None
    """Videos, and 2D keypoints with an image size: the focal length in pixels. By default it is read from the
    file, measured if the camera turns, or guessed for a phone."""
    height: float | None = None
    """One camera, or cameras that are found: the person's height in metres."""
    seated: bool = False
    """Videos and 2D keypoints: the person sits throughout, so unseen legs are those of someone on a chair."""
    estimates: Path | None = None
    """Videos and 2D keypoints: a mesh regressor's results for the same frames, to refine with them."""
    picture: Path | None = None
    """2D keypoints: a .png in which to draw them with the reprojected fit."""
    overlay: Path | None = None
    """Videos: an .mp4, .webm, .mov or .avi in which to draw the fit on the footage; for a photo, a .png or .jpg."""
    detections: Path | None = None
    """Videos: a .json in which to save what the detector saw. It can be fitted in place of the video."""
    detector: Path | None = None
    """Videos: MediaPipe's 0.10.21 wheel or a pose_landmarker .task file, so that nothing is fetched."""
    subject: str | None = None
    """Markers: whose to fit, where a file holds several people's; the prefix of their labels."""
    sensor: tuple[float, float, float] | None = None
    """Point clouds: where the camera that saw them stood, in their own axes and units."""
    samples: int | None = None
    """Also write so many other motions that explain the input, beside the output as NAME.sample0 and so on."""
    seed: int | None = None
    """For the samples. By default 0."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.floor, float) and not abs(self.floor) < 1e9:
            raise InputError(f"`floor` is {self.floor}; give a height, 'estimate' or 'none'")

    @property
    def _calibration(self) -> Path | None:
        """`cameras`, unless they are to be found."""
        return None if self.cameras == Path("auto") and not self.cameras.is_file() else self.cameras

    @property
    def _one_person(self) -> int | None:
        """`person` for the kinds of input that have no "all"."""
        return None if self.person == "all" else self.person


def check_samples(samples: int | None, seed: int | None) -> None:
    """Raise `InputError` unless these say which alternatives to write, or are None."""
    if samples is not None and not 0 <= samples <= _MOST_SAMPLES:
        raise InputError(f"`samples` is {samples}; give a number from 0 to {_MOST_SAMPLES}")
    if seed is not None and not samples:
        raise InputError("`seed` is for random alternatives; ask for some with `samples`, or drop it")
    if seed is not None and not 0 <= seed < 2**32:
        raise InputError(f"`seed` is {seed}; give one from 0 to {2**32 - 1}")


def as_paths(files: Files) -> list[Path]:
    return [Path(files)] if isinstance(files, str | os.PathLike) else [Path(file) for file in files]
