"""Keypoints as rays from one or more cameras, and the linear geometry that places a body on them. NumPy only."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from nrmf_jax.body import keypoints
from nrmf_jax.body.quaternions import unit
from nrmf_jax.fitting.video.camera import Camera

_DOUBTFUL = 0.15  # of a detector's usual confidence
_RAY, _BEND = 0.02, 0.006  # metres: how far a ray misses its keypoint, and the trunk's change of step per frame


class Views(NamedTuple):
    """Undistorted keypoints, as (x / z, y / z) in each camera, with relative inverse variances."""

    extrinsics: Float[np.ndarray, "frames views 3 4"]
    image: Float[np.ndarray, "frames views 25 2"]
    confidence: Float[np.ndarray, "frames views 25"]

    @classmethod
    def through(cls, cameras: Sequence[Camera], pixels: Float[np.ndarray, "views frames 25 3"]) -> "Views":
        """From pixels with a detector's scores, whose scale does not matter."""
        image = np.stack([camera.normalise(view[..., :2]) for camera, view in zip(cameras, pixels, strict=True)], 1)
        scores = np.moveaxis(pixels[..., 2], 0, 1)
        scores = np.minimum(scores / np.percentile(scores[scores > 0], 75), 1) if scores.any() else scores
        seen = (scores > _DOUBTFUL) & (np.abs(image) < 20).all(-1)
        extrinsics = np.stack([camera.extrinsics(len(image)) for camera in cameras], 1)
        return cls(extrinsics, np.where(seen[..., None], image, 0), seen * scores**2)

    @property
    def centres(self) -> Float[np.ndarray, "frames views 3"]:
        """Where the cameras are."""
        return -(self.extrinsics[..., :3].mT @ self.extrinsics[..., 3:])[..., 0]

    @property
    def rays(self) -> Float[np.ndarray, "frames views 25 3"]:
        """Unit directions in the world."""
        return unit(np.concatenate([self.image, np.ones_like(self.image[..., :1])], -1) @ self.extrinsics[..., :3])

    @property
    def present(self) -> np.ndarray:
        """The frames and views that show enough of the body to tell its pose."""
        return ((self.confidence > 0) @ np.where(keypoints.AT_JOINTS, 1, 0.4)) >= 3

    def in_world(self, change: Float[np.ndarray, "4 4"]) -> "Views":
        """The same views once every point x of the world has become `change @ x`, a rigid motion."""
        return self._replace(extrinsics=self.extrinsics @ np.linalg.inv(change))

    def project(self, points: Float[np.ndarray, "frames 25 3"]) -> tuple[np.ndarray, np.ndarray]:
        """The points in each image, and their depths."""
        local = points[:, None] @ self.extrinsics[..., :3].mT + self.extrinsics[..., None, :, 3]
        return local[..., :2] / np.maximum(local[..., 2:], 0.1), local[..., 2]

    def misses(self, points: Float[np.ndarray, "frames 25 3"]) -> Float[np.ndarray, "frames views 25"]:
        """How far each ray passes from its point, in metres."""
        return np.linalg.norm(np.cross(points[:, None] - self.centres[:, :, None], self.rays), axis=-1)

    def normal_equations(self, weights: Float[np.ndarray, "frames views 25"]) -> tuple[np.ndarray, np.ndarray]:
        """A and b for each keypoint: the weighted squared distance of x from its rays is x'Ax - 2b'x + constant."""
        rays = self.rays
        across = (np.eye(3) - rays[..., None] * rays[..., None, :]) * weights[..., None, None]
        return across.sum(1), (across @ self.centres[:, :, None, :, None]).sum(1)[..., 0]


def triangulate(views: Views) -> Float[np.ndarray, "frames 25 3"]:
    """The points nearest to their rays; NaN where fewer than two cameras saw them."""
    a, b = views.normal_equations(views.confidence)
    points = np.linalg.solve(a + 1e-9 * np.eye(3), b[..., None])[..., 0]
    return np.where(((views.confidence > 0).sum(1) > 1)[..., None], points, np.nan)


def measure_size(views: Views, shape: Float[np.ndarray, "frames 25 3"]) -> float:
    """The factor that brings a shape to the size that several cameras see; NaN if they never see it together."""
    points = triangulate(views)[:, keypoints.AT_JOINTS]
    lengths = [np.linalg.norm(x[:, :, None] - x[:, None], axis=-1) for x in (points, shape[:, keypoints.AT_JOINTS])]
    usable = np.isfinite(lengths[0]) & (lengths[1] > 0.3)
    return float(np.median(lengths[0][usable] / lengths[1][usable])) if usable.any() else np.nan


def place(
    views: Views, shape: Float[np.ndarray, "frames 25 3"], spread: Float[np.ndarray, "frames 25"]
) -> Float[np.ndarray, "frames 3"]:
    """The smooth path along which a shape, good to within `spread`, lies nearest to the rays."""
    frames = len(shape)
    identity = scipy.sparse.eye_array(frames, format="csr")
    steps = identity[1:] - identity[:-1]
    bends = steps[1:] - steps[:-1]
    smoothness = scipy.sparse.kron(bends.T @ bends + 0.003 * steps.T @ steps, np.eye(3)) / _BEND**2
    first = weights = views.confidence * views.present[..., None] / (_RAY**2 + spread[:, None] ** 2)
    for _ in range(3):
        a, b = views.normal_equations(weights)
        data = scipy.sparse.bsr_array((a.sum(1) + 1e-6 * np.eye(3), np.arange(frames), np.arange(frames + 1)))
        pull = (b - (a @ shape[..., None])[..., 0]).sum(1)
        path = scipy.sparse.linalg.spsolve((data + smoothness).tocsc(), pull.ravel()).reshape(frames, 3)
        weights = first / (1 + (views.misses(shape + path[:, None]) / 0.1) ** 2)
    return path


def sharpen(
    views: Views, points: Float[np.ndarray, "frames 25 3"], spread: Float[np.ndarray, "frames 25"]
) -> Float[np.ndarray, "frames 25 3"]:
    """Move rough points onto their rays. With several cameras this is a robust triangulation."""
    sure, found = spread[..., None] ** -2, points
    for wild in (0.15, 0.1, 0.06):
        a, b = views.normal_equations(views.confidence / _RAY**2 / (1 + (views.misses(found) / wild) ** 2) ** 2)
        found = np.linalg.solve(a + sure[..., None] * np.eye(3), (b + sure * points)[..., None])[..., 0]
    return found
