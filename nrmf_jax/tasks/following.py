"""Live tracking of the person whom BlazePose sees through one fixed camera."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float

from nrmf_jax.arrays import Flattened, in_float32, single
from nrmf_jax.body import keypoints
from nrmf_jax.body.camera import Camera
from nrmf_jax.body.layouts import SCORE, from_layout
from nrmf_jax.body.motion import Motion
from nrmf_jax.detect.blazepose import LANDMARKS
from nrmf_jax.fitting.live.camera import Scene, observe
from nrmf_jax.fitting.live.tracker import TrackerState, live
from nrmf_jax.fitting.solve.problem import Path, pose
from nrmf_jax.fitting.sources.images import Images
from nrmf_jax.fitting.sources.keypoints import locate
from nrmf_jax.io.lifter_file import load_lifter
from nrmf_jax.prior.lifter import Lifter
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import program
from nrmf_jax.tasks.video import body_size

NOBODY = np.zeros((LANDMARKS, 6), np.float32)


class Tracked(NamedTuple):
    """One frame of the result, in NumPy.

    Attributes:
      number: Of the frame.
      motion: With that one frame.
      tracking: As in `TrackerState`.
      seen: Whether the detector saw the person in this very frame.
    """

    number: int
    motion: Motion
    tracking: bool
    seen: bool


class CameraTracker:
    """Turns the landmarks of numbered frames into poses. It is compiled when it is made."""

    def __init__(self, prior: Prior, camera: Camera, *, fps: float, delay: int, height: float | None) -> None:
        self._tracker = live(prior, fps=fps, floor=0.0, delay=delay)
        self._matrix = single(camera.matrix)
        self._constants = jax.device_put((Flattened.of(load_lifter()), self._matrix, np.float32(body_size(height))))
        self._fps = float(fps)
        self._delay = delay
        self._number = -1
        self._scene = Scene.unknown(fps)
        self._images = self._observe(NOBODY, 1)[1]
        self._state: TrackerState = self._tracker.init(self._images)
        self.update(0, NOBODY)
        self._number = -1

    @in_float32
    def update(self, number: int, landmarks: Float[np.ndarray, "33 6"]) -> Tracked:
        """The frame that is `delay` before this one. Numbers rise, and may skip."""
        elapsed, self._number = number - self._number, number
        self._scene, self._images = self._observe(landmarks, elapsed)
        self._state, motion = self._tracker.update(self._state, self._images, skipped=elapsed - 1)
        motion, tracking, observed = jax.tree.map(np.asarray, (motion, self._state.tracking, self._state.observed))
        return Tracked(number - self._delay, motion, bool(tracking), bool(observed.any()))

    @in_float32
    def pixels(self, motion: Motion) -> Float[np.ndarray, "47 2"]:
        """Where the camera sees the joints and then the keypoints of one frame."""
        return np.asarray(_project(motion, self._images, self._matrix))

    def _observe(self, landmarks: Float[np.ndarray, "33 6"], elapsed: int) -> tuple[Scene, Images]:
        return _observe(*self._constants, self._scene, landmarks, np.int32(elapsed), fps=self._fps)


@program
def _observe(
    lifter: Flattened[Lifter], matrix: Array, size: Array, scene: Scene, landmarks: Array, elapsed: Array, *, fps: float
) -> tuple[Scene, Images]:
    rows = from_layout(landmarks, "mediapipe33", score=SCORE)
    image = (rows[:, :2] - matrix[None, :2, 2]) / jnp.diag(matrix)[None, :2] * (rows[:, SCORE, None] > 0)
    return observe(lifter.tree, scene, rows.at[:, :2].set(image), size, elapsed, fps)


@program
def _project(motion: Motion, images: Images, matrix: Array) -> Float[Array, "47 2"]:
    path = Path(SO3(jnp.asarray(motion.rotations)), jnp.asarray(motion.translation))
    body = pose(motion.skeleton, path, jnp.asarray(motion.skeleton.offsets[1:]), motion.fps)
    points = jnp.concatenate([body.joints, locate(body, keypoints.PLACES)], 1)
    return images.views.project(points)[0][0, 0] * jnp.diag(matrix)[None, :2] + matrix[None, :2, 2]
