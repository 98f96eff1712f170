"""From video files to motion."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from nrmf_jax.arrays import in_float32
from nrmf_jax.detect.several_views import warn_if_ambiguous
from nrmf_jax.detect.tracking import Person
from nrmf_jax.detect.video import Cameras, read_footage, read_takes
from nrmf_jax.detect.watching import File, Progress, watch_all
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.result import Fit
from nrmf_jax.io.detections import Detections, write_detections
from nrmf_jax.prior.model import Prior
from nrmf_jax.tasks.people import fit_people
from nrmf_jax.tasks.video import fit_footage


@in_float32
def fit_video(
    prior: Prior,
    *videos: File,
    cameras: Cameras = None,
    offsets: Sequence[float] | None = None,
    focal: float | None = None,
    fps: float | None = None,
    person: int = 0,
    detections: Sequence[File] = (),
    detector: File | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Fit motion to one person in a video, a photo or a folder of frames, or in several videos of one take.

    It needs the extra `video`. On first use pip fetches the detector's weights, unless `detector` gives them.
    Of a video with cuts it fits the first shot that shows the person, and warns: `fit_shots` fits them all.

    Args:
      prior: From `load_prior`.
      videos: One for each camera.
      cameras: As for `fit_keypoints`; several videos need a calibration, or "auto".
      offsets: As for `fit_keypoints`.
      focal: Without a calibration, the focal length in pixels. By default it is read from the file, measured if the
        camera turns, or guessed for a phone.
      fps: In place of the rate that the file states. Frames in a folder have 30 by default.
      person: Whom to follow, counting from 0 for the most prominent.
      detections: A `.json` file for each video, in which to save what was seen for `fit_keypoints`.
      detector: MediaPipe's 0.10.21 wheel, or a `pose_landmarker` `.task` file.
      progress: Called after each frame with the number that are done and the number that the video has.
      options: `floor`, `up`, `height`, `noise`, `seated`, `estimates` and `body`, as for `fit_keypoints`.

    Raises:
      InputError: The extra is missing, a file is cut or cannot be decoded, or no person was found.
    """
    seen = _watch(videos, cameras, person, detections, detector, progress)
    footage = read_footage(seen, cameras, layout=None, fps=fps, person=person, focal=focal, offsets=offsets)
    return fit_footage(prior, footage, **options)


@in_float32
def fit_shots(
    prior: Prior,
    *videos: File,
    cameras: Cameras = None,
    offsets: Sequence[float] | None = None,
    focal: float | None = None,
    fps: float | None = None,
    person: int | Literal["all"] = 0,
    detections: Sequence[File] = (),
    detector: File | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> list[list[Fit]]:
    """`fit_video` for each shot of a video and, with `person="all"`, for everybody in it.

    A shot's people share one world and one floor, which gives them their relative sizes. A `height` is that of the most
    prominent. In place of a video, give its saved detections to fit it again.

    Returns:
      For each shot that shows them, the people's fits, with the most prominent first. `first_frame` tells where in
      the video each begins.
    """
    saved = all(Path(video).suffix.lower() == ".json" for video in videos)
    seen = videos if saved else _watch(videos, cameras, person, detections, detector, progress)
    shots = read_takes(seen, cameras, layout=None, fps=fps, person=person, focal=focal, offsets=offsets)
    warn_if_ambiguous(next(footage for people in shots.values() for footage in people.values()).timing)
    return [list(fit_people(prior, people, **options).values()) for people in shots.values()]


def _watch(
    videos: Sequence[File],
    cameras: Cameras,
    person: Person,
    detections: Sequence[File],
    detector: File | None,
    progress: Progress | None,
) -> list[Detections]:
    if isinstance(detections, str | os.PathLike) or len(detections) not in (0, len(videos)):
        raise InputError(f"there are {len(videos)} videos; give a list of as many files for their detections")
    if len(videos) > 1 and cameras is None:
        raise InputError("several videos of one take need a calibration; give `cameras`, or `cameras='auto'`")
    seen = watch_all(videos, person=person, detector=detector, progress=progress)
    for path, view in zip(detections, seen, strict=False):
        write_detections(path, view)
    return seen
