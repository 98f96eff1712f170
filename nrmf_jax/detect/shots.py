"""The takes in a video that has cuts, and the camera of each."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from nrmf_jax.body.camera import Camera, guess_camera
from nrmf_jax.detect.background import rotations_for
from nrmf_jax.io.detections import USUAL_FPS, Detections, Shot

_SHORTEST = 0.5  # seconds for which a shot must show somebody to be a take


def takes_in(views: Sequence[Detections], cameras: Sequence[Camera] | None) -> dict[int, Sequence[Detections]]:
    """The shots that show somebody, numbered from 1 among all. Several views, or a known path, make one take."""
    if len(views) > 1 or (cameras and _has_frames(cameras[0])):
        return {1: views}
    shots = dict(enumerate(views[0].by_shot(), 1))
    seen = {number: sum(len(people) > 0 for people in shot.people) for number, shot in shots.items()}
    enough = min(_SHORTEST * (views[0].fps or USUAL_FPS), max(seen.values()))
    return {number: [shot] for number, shot in shots.items() if seen[number] >= enough}


def lone_camera(shot: Shot, size: tuple[int, int], given: Camera | None, focal: float | None) -> Camera:
    """The camera of one shot. What was given is kept, and the background adds the turns of one that has no pose."""
    camera = given or guess_camera(size, shot.focal if focal is None else focal)
    if shot.rotations is None or _has_frames(camera) or not is_unposed(camera):
        return camera
    return dataclasses.replace(camera, rotation=rotations_for(shot, float(camera.matrix[0, 0]), size))


def steps_for(shot: Shot, focal: float, frames: int) -> Float[np.ndarray, "frames 3"]:
    """A travelling shot's steps for another focal length, which stretches the scene in depth."""
    return np.full((frames, 3), np.nan) if shot.steps is None else shot.steps * [1, 1, focal / shot.focal]


def is_unposed(camera: Camera) -> bool:
    """Whether a camera's world is its own frame at the start, from which it only turns."""
    return np.allclose(camera.translation, 0) and np.allclose(camera.rotation.reshape(-1, 3, 3)[0], np.eye(3))


def _has_frames(camera: Camera) -> bool:
    return camera.matrix.ndim == 3 or camera.rotation.ndim == 3 or camera.translation.ndim == 2
