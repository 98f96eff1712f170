"""Bundle adjustment on a person: the cameras' poses, focal lengths and lags. NumPy only.

The keypoints in space are eliminated by triangulating them for each trial of the cameras. A person is too small a
target to fix the cameras by reprojection alone, so the bones are also held to one length, and the body near to what
the lifter made of each view.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from nrmf_jax.body import keypoints
from nrmf_jax.body.layouts import SCORE
from nrmf_jax.detect.timing import sampled
from nrmf_jax.prior.lifter import LIMBS

_BONES = np.array(
    [
        [keypoints.NAMES.index(f"{side}_{end}") for end in ends]
        for ends in (("shoulder", "elbow"), ("elbow", "wrist"), ("hip", "knee"), ("knee", "ankle"))
        for side in ("left", "right")
    ]
).T
# Standard deviations in metres: of a ray beside its detector's own, a bone's length, and a lifted joint.
_RAY, _BONE, _SHAPE = 0.015, 0.02, 0.2
_DEPTH = 0.7  # metres by which one view misplaces the person. It matters only where rays are nearly parallel
_INDEPENDENT = 4  # frames' worth of evidence in a take, since a detector's errors last
_LAG_STEP = 0.2  # seconds: the standard deviation of a lag's change in one round
_FAR_OFF = 0.1  # metres: a larger miss counts for no more in `Adjusted.misses`
_OUTLIERS = (8.0, 4.0, 2.5, 2.5, 2.5)  # standard deviations beyond which evidence is discounted, in each round
_STEPS = 3  # in each round


class Sighting(NamedTuple):
    """One track in one view, at the first view's rate. Space is on the axes of a camera with a guessed focal length.

    Attributes:
      image: Each keypoint as x / z and y / z, with its confidence.
      body: The lifted keypoints, about the trunk.
      place: Where that body meets the rays.
      noise: Of each keypoint, in metres.
      focal_spread: The standard deviation of the guess's logarithm.
    """

    image: Float[np.ndarray, "frames 25 3"]
    body: Float[np.ndarray, "frames 25 3"]
    place: Float[np.ndarray, "frames 3"]
    noise: Float[np.ndarray, " 25"]
    focal_spread: float


class Poses(NamedTuple):
    """The cameras, in a world whose origin is near the person. `zoom` is the focal length over its guess."""

    rotation: Float[np.ndarray, "views 3 3"]
    translation: Float[np.ndarray, "views 3"]
    zoom: Float[np.ndarray, " views"]
    lag: Float[np.ndarray, " views"]

    def moved(self, step: Float[np.ndarray, "views 8"]) -> "Poses":
        """A camera that zooms in also backs away, so that the person stays as large and the unknowns stay apart."""
        zoom = np.exp(step[:, 6])
        translation = self.translation + step[:, 3:6]
        translation[:, 2] *= zoom
        rotation = Rotation.from_rotvec(step[:, :3]).as_matrix() @ self.rotation
        return Poses(rotation, translation, self.zoom * zoom, self.lag + step[:, 7])


class Adjusted(NamedTuple):
    """The cameras, at the scale of the lifted bodies; and by how many metres each one's rays miss on average."""

    poses: Poses
    misses: Float[np.ndarray, " views"]


def adjust(
    sightings: Sequence[Sighting], poses: Poses, frames: Int[np.ndarray, " frames"], fps: float, *, timed: bool
) -> Adjusted:
    """Refine the cameras on some frames of the first sighting, whose pose and lag stay. `timed` fixes all lags."""
    free = np.ones((len(sightings), 8), bool)
    free[0] = np.arange(8) == 6
    free[:, 7] &= not timed
    for outlier in _OUTLIERS:
        poses = _Problem(sightings, poses, frames, fps, outlier).solve(free)
    problem = _Problem(sightings, poses, frames, fps, _OUTLIERS[-1])
    return Adjusted(poses._replace(translation=poses.translation / problem.size()), problem.misses())


class _Problem:
    """One round of iteratively reweighted least squares, with the keypoints linear in the lags."""

    def __init__(
        self, sightings: Sequence[Sighting], poses: Poses, frames: np.ndarray, fps: float, outlier: float
    ) -> None:
        self.poses, self.fps = poses, fps
        times = [frames + lag for lag in poses.lag]
        before, now, after = (
            np.stack([sampled(each.image, at + step) for each, at in zip(sightings, times, strict=True)])
            for step in (-1, 0, 1)
        )
        self.image = now[..., :2]
        self.velocity = (after - before)[..., :2] / 2 * (before[..., SCORE, None] * after[..., SCORE, None] > 0)
        self.seen = now[..., SCORE] * (np.sum(now[..., SCORE] > 0, 0) > 1)
        rows = [np.rint(at).astype(int).clip(0, len(each.body) - 1) for each, at in zip(sightings, times, strict=True)]
        self.body = np.stack([each.body[at] for each, at in zip(sightings, rows, strict=True)])
        self.place = np.stack([each.place[at] for each, at in zip(sightings, rows, strict=True)])[:, :, None]
        self.focal_spread = np.array([each.focal_spread for each in sightings])
        self.noise = np.hypot(_RAY, sightings[0].noise)
        self.share = min(_INDEPENDENT / len(frames), 1)

        self.weights = self.seen / self.noise**2
        for _ in range(2):
            errors = self._ray_errors(poses, self._triangulate(poses))
            self.weights = self.seen / self.noise**2 * _cauchy(np.sum(errors**2, -1) / self.noise**2, outlier)
        points = self._triangulate(poses)
        self.known = np.minimum(np.sort(self.weights * self.noise**2, 0)[-2], 1) * keypoints.AT_JOINTS
        self.bone_weights = self.known[:, _BONES].min(1) + 1e-9
        self.bone_weights *= _cauchy((self._bone_errors(points) / _BONE) ** 2, outlier)
        self.shape_weights = self.known * (self.seen > 0) + 1e-9
        self.shape_weights *= _cauchy(np.sum(self._shape_errors(poses, points) ** 2, -1) / _SHAPE**2, outlier)

    def solve(self, free: np.ndarray) -> Poses:
        def trial(values: np.ndarray) -> Poses:
            step = np.zeros(free.shape)
            step[free] = values
            return self.poses.moved(step)

        start = np.zeros(free.sum())
        return trial(least_squares(lambda values: self._residuals(trial(values)), start, max_nfev=_STEPS).x)

    def size(self) -> float:
        """Of the triangulated limbs, over the lifted ones."""
        ratios = _lengths(self._triangulate(self.poses)) / (_lengths(self.body) + 1e-9)
        usable = (self.seen[..., _BONES] > 0).all(-2)
        return float(np.median(ratios[usable])) if usable.any() else 1.0

    def misses(self) -> Float[np.ndarray, " views"]:
        errors = np.linalg.norm(self._ray_errors(self.poses, self._triangulate(self.poses)), axis=-1)
        # Triangulation hides part of each error: three of two coordinates for each view.
        count = np.maximum(np.sum(self.seen > 0, 0), 2)
        errors = np.minimum(errors * np.sqrt(2 * count / (2 * count - 3)), _FAR_OFF)
        weights = self.seen * keypoints.AT_JOINTS
        return (np.sum(weights * errors, (1, 2)) + _FAR_OFF) / (weights.sum((1, 2)) + 1)

    def _residuals(self, poses: Poses) -> Float[np.ndarray, " residuals"]:
        points = self._triangulate(poses)
        evidence = (
            (self._ray_errors(poses, points) * np.sqrt(self.weights)[..., None])[self.seen > 0],
            self._bone_errors(points) * np.sqrt(self.bone_weights) / _BONE,
            (self._shape_errors(poses, points) * np.sqrt(self.shape_weights)[..., None] / _SHAPE)[:, self.known > 0],
        )
        priors = np.log(poses.zoom) / self.focal_spread, (poses.lag - self.poses.lag) / (_LAG_STEP * self.fps)
        return np.concatenate([*(np.sqrt(self.share) * errors.ravel() for errors in evidence), *priors])

    def _image(self, poses: Poses) -> Float[np.ndarray, "views frames 25 2"]:
        return self.image + self.velocity * (poses.lag - self.poses.lag)[:, None, None, None]

    def _triangulate(self, poses: Poses) -> Float[np.ndarray, "frames 25 3"]:
        rotation = poses.rotation[:, None]
        rays = self._image(poses) / poses.zoom[:, None, None, None] @ rotation[..., :2, :] + rotation[..., 2:, :]
        rays /= np.sqrt(np.einsum("...x,...x", rays, rays))[..., None]
        centres = -poses.translation[:, None, None] @ rotation
        stretch = np.stack([np.ones_like(poses.zoom), np.ones_like(poses.zoom), poses.zoom], -1)[:, None, None]
        alone = (self.body + self.place * stretch) @ rotation + centres
        # Each view holds a point on its ray, and loosely where its lifted body has it.
        weak = (self.seen > 0) / _DEPTH**2 + 1e-6
        pulls = self.weights[..., None] * rays
        matrix = (self.weights + weak).sum(0)[..., None, None] * np.eye(3)
        matrix -= np.moveaxis(pulls, 0, -1) @ np.moveaxis(rays, 0, -2)
        side = self.weights[..., None] * centres - pulls * (rays @ centres.mT) + weak[..., None] * alone
        return np.linalg.solve(matrix, side.sum(0)[..., None])[..., 0]

    def _ray_errors(self, poses: Poses, points: np.ndarray) -> Float[np.ndarray, "views frames 25 2"]:
        """In metres at the person's distance."""
        local = points @ poses.rotation.mT[:, None] + poses.translation[:, None, None]
        projected = poses.zoom[:, None, None, None] * local[..., :2] / np.maximum(local[..., 2:], 0.1)
        return (projected - self._image(poses)) * self.place[..., 2:]

    def _bone_errors(self, points: np.ndarray) -> Float[np.ndarray, "frames bones"]:
        """From each bone's mean, in metres at the size of the lifted body."""
        lengths = _lengths(points)
        usual = np.average(lengths, 0, self.bone_weights)
        return (lengths - usual) * 2 * LIMBS / (usual.sum() + 1e-9)

    def _shape_errors(self, poses: Poses, points: np.ndarray) -> Float[np.ndarray, "views frames 25 3"]:
        errors = points @ poses.rotation.mT[:, None] - self.body
        shares = self.shape_weights / self.shape_weights.sum(-1, keepdims=True)
        return errors - shares[:, :, None] @ errors


def _lengths(points: Float[np.ndarray, "*batch 25 3"]) -> Float[np.ndarray, "*batch bones"]:
    return np.linalg.norm(points[..., _BONES[0], :] - points[..., _BONES[1], :], axis=-1)


def _cauchy(squares: np.ndarray, scale: float) -> np.ndarray:
    return 1 / (1 + squares / scale**2)
