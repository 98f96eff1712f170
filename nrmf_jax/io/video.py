"""The front door for 2D keypoints: from a detector's files or arrays to a fit, with the shipped lifter."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from nrmf_jax.body.keypoints import choose_layout, from_layout
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core.single import in_float32
from nrmf_jax.fitting.joints import Floor
from nrmf_jax.fitting.video.camera import Camera, guess_camera, guess_size
from nrmf_jax.fitting.video.fit import VideoFit, fit_video
from nrmf_jax.fitting.video.keypoints import check_options
from nrmf_jax.fitting.video.tracking import follow
from nrmf_jax.io.calibration import read_cameras
from nrmf_jax.io.detections import Detections, from_array, read_detections
from nrmf_jax.io.lifter_file import load_lifter
from nrmf_jax.prior.model import Prior

_FARTHEST = 200.0  # metres between cameras


@in_float32
def fit_keypoints(
    prior: Prior,
    *views: np.ndarray | str | os.PathLike[str],
    cameras: Sequence[Camera] | str | os.PathLike[str] | None = None,
    layout: str | None = None,
    fps: float = 30.0,
    noise: float | None = None,
    floor: Floor = "estimate",
    up: str | None = None,
    height: float | None = None,
    person: int = 0,
    estimates: Motion | None = None,
) -> VideoFit:
    """Fit motion to the 2D keypoints of one image, one video or several synchronised videos. Not for use under `jit`.

    Args:
      prior: From `load_prior`.
      views: For each camera, an OpenPose folder, an AlphaPose or MMPose file, or an array of pixels of shape
        ([frames, [people,]] keypoints, 2), or 3 with the confidence last.
      cameras: One for each view, or a Pose2Sim calibration file. A single view's is guessed by default.
      layout: "coco17", "body25", "body25b" or "halpe26". By default it is detected.
      fps: The frame rate, which the result keeps.
      noise: The standard deviation per axis of a confident keypoint, in pixels. By default it is estimated.
      floor: The height of a level floor in metres, "estimate", or None for stairs and climbing.
      up: The up axis of the calibration, such as "z". By default it is detected.
      height: The person's, in metres. One camera cannot see it, and assumes 1.77 unless its floor is known.
      person: Whom to follow, counting from 0 for the most prominent.
      estimates: A mesh regressor's pose for each frame, to refine. Its root may be turned into any fixed frame.

    Returns:
      `motion` with Y up, `converged`, the `cameras` in the motion's world, and the median `residual` in pixels.
    """
    check_options(prior, fps, noise, floor)
    if not views:
        raise InputError("there are no keypoints; give at least one view")
    read = [read_detections(v) if isinstance(v, str | os.PathLike) else from_array(np.asarray(v, float)) for v in views]
    if len({view.people[0].shape[1] for view in read}) > 1:
        raise InputError("the views have different numbers of keypoints; use one detector for all")
    layout = choose_layout(np.concatenate([people for view in read for people in view.people]), layout)
    detections = [[from_layout(people, layout) for people in view] for view in _synchronise(read)]
    seen = np.concatenate([people[people[..., 2] > 0, :2] for view in detections for people in view])
    if not len(seen):
        raise InputError("nobody is seen in any frame; check the detector's output")
    if not 4 < np.percentile(np.abs(seen), 99) < 1e5:
        raise InputError("the keypoints are not in pixels; if they run from 0 to 1, multiply by the image's size")

    if isinstance(cameras, str | os.PathLike):
        cameras = list(read_cameras(cameras).values())
    if cameras is None and len(views) > 1:
        raise InputError("several views need a calibration; give --cameras")
    cameras = [guess_camera(guess_size(seen))] if cameras is None else cameras
    _check_cameras(cameras, len(views))
    if height is not None and len(views) > 1:
        raise InputError("several cameras measure the person themselves; drop the height")
    pixels = follow(detections, cameras, fps=fps, person=person)
    options: dict[str, Any] = {"noise": noise, "floor": floor, "up": up, "height": height, "estimates": estimates}
    return dataclasses.replace(fit_video(prior, load_lifter(), pixels, cameras, fps=fps, **options), layout=layout)


def _synchronise(views: Sequence[Detections]) -> list[list[np.ndarray]]:
    """Line the views up by their frame numbers."""
    first, ends = min(view.first for view in views), [view.first + len(view.people) for view in views]
    if max(view.first for view in views) >= min(ends):
        raise InputError("the views have no frame number in common; number simultaneous frames alike")
    nobody = views[0].people[0][:0]
    return [
        [nobody] * (view.first - first) + view.people + [nobody] * (max(ends) - end)
        for view, end in zip(views, ends, strict=True)
    ]


def _check_cameras(cameras: Sequence[Camera], views: int) -> None:
    if len(cameras) != views:
        raise InputError(f"there are {len(cameras)} cameras for {views} views; give one for each, in the same order")
    centres = np.array([(-c.rotation.mT @ c.translation[..., None]).reshape(-1, 3)[0] for c in cameras])
    apart = np.ptp(centres, axis=0).max()
    if views > 1 and apart < 0.02:
        raise InputError("the cameras are all in one place; give each its own pose, and check --units")
    if apart > _FARTHEST:
        raise InputError(f"the cameras are {apart:.0f} m apart; if that is millimetres, give --units mm")
