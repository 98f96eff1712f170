"""From video files to motion."""

import os
from collections.abc import Sequence
from typing import Any

from nrmf_jax.arrays import in_float32
from nrmf_jax.detect.video import Cameras, read_footage
from nrmf_jax.detect.watching import File, Progress, watch_all
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.result import Fit
from nrmf_jax.io.detections import write_detections
from nrmf_jax.prior.model import Prior
from nrmf_jax.tasks.video import fit_footage


@in_float32
def fit_video(
    prior: Prior,
    *videos: File,
    cameras: Cameras = None,
    focal: float | None = None,
    fps: float | None = None,
    person: int = 0,
    detections: Sequence[File] = (),
    detector: File | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """Fit motion to one person in a video, a photo or a folder of frames, or in several synchronised videos.

    It needs the extra `video`. On first use pip fetches the detector's weights, unless `detector` gives them.

    Args:
      prior: From `load_prior`.
      videos: One for each camera.
      cameras: As for `fit_keypoints`; needed for several videos.
      focal: Without `cameras`, the focal length in pixels. By default the image's diagonal.
      fps: In place of the rate that the file states. Frames in a folder have 30 by default.
      person: Whom to follow, counting from 0 for the most prominent.
      detections: A `.json` file for each video, in which to save what was seen for `fit_keypoints`.
      detector: MediaPipe's 0.10.21 wheel, or a `pose_landmarker` `.task` file.
      progress: Called after each frame with the number that are done and the number that the video has.
      options: `floor`, `up`, `height`, `noise`, `estimates` and `body`, as for `fit_keypoints`.

    Raises:
      InputError: The extra is missing, a file is cut or cannot be decoded, or no person was found.
    """
    if isinstance(detections, str | os.PathLike) or len(detections) not in (0, len(videos)):
        raise InputError(f"there are {len(videos)} videos; give a list of as many files for their detections")
    if len(videos) > 1 and cameras is None:
        raise InputError("several videos of one take need a calibration; give cameras, or fit them one by one")
    seen = watch_all(videos, person=person, detector=detector, progress=progress)
    for path, view in zip(detections, seen, strict=False):
        write_detections(path, view)
    return fit_footage(prior, read_footage(seen, cameras, layout=None, fps=fps, person=person, focal=focal), **options)
