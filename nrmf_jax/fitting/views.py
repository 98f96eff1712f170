"""Keypoints as rays from one or more cameras, and the linear geometry that puts a body on them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, single
from nrmf_jax.body import keypoints
from nrmf_jax.body.camera import Camera
from nrmf_jax.fitting.windows import cut, pad
from nrmf_jax.programs import indexable, program, rowwise

NEAREST = 0.1  # metres in front of a camera at which a point is still projected
_DOUBTFUL = 0.15  # of a detector's usual score, which is its upper quartile
_WIDEST = 20.0  # x / z: no lens sees farther to the side
_ENOUGH, _OFF_JOINT = 3.0, 0.4  # keypoints that tell a pose, of which one on the face or feet counts so much
_LONG = 0.3  # metres between keypoints that measure a body
_FAR_NEARER = 0.6  # of the distance, if swapping left and right is to be believed
_BEHIND = 10.0  # metres by which a ray is taken to miss a point that is not in front of its camera
_DOWN_THE_BODY = (("shoulder", "hip"), ("hip", "knee"), ("knee", "ankle"), ("ear", "shoulder"))


class Views(NamedTuple):
    """Undistorted keypoints, as (x / z, y / z) in each camera, with relative inverse variances."""

    extrinsics: Float[AnyArray, "frames views 3 4"]
    image: Float[AnyArray, "frames views 25 2"]
    confidence: Float[AnyArray, "frames views 25"]

    @classmethod
    def through(cls, cameras: Sequence[Camera], pixels: Float[AnyArray, "views frames 25 3"]) -> "Views":
        """Padded, from pixels with a detector's scores on any scale. Each score counts as one over a spread."""
        frames, valid = pad(pixels.shape[1])
        pixels = indexable(pixels)
        poses = [camera.extrinsics(pixels.shape[1]) for camera in cameras]
        images = [camera.normalise(view[..., :2]) for camera, view in zip(cameras, pixels, strict=True)]
        return _views(*single(cut((poses, images, list(pixels[..., 2])), frames)), valid)

    @property
    def centres(self) -> Float[Array, "frames views 3"]:
        """Where the cameras are."""
        return -(self.extrinsics[..., :3].mT @ self.extrinsics[..., 3:])[..., 0]

    @property
    def rays(self) -> Float[Array, "frames views 25 3"]:
        """Unit directions in the world."""
        return geometry.normalize(self.image @ self.extrinsics[..., :2, :3] + self.extrinsics[..., 2:, :3])

    @property
    def present(self) -> Bool[Array, "frames views"]:
        """The frames and views that show enough of the body to tell its pose."""
        return (self.confidence > 0) @ np.where(keypoints.AT_JOINTS, 1, _OFF_JOINT) >= _ENOUGH - 1e-3

    @program
    def turned(self, turn: Float[Array, "4"]) -> "Views":
        """The same views once the world has turned."""
        return self._replace(
            extrinsics=self.extrinsics.at[..., :3].set(geometry.rotate(turn, self.extrinsics[..., :3]))
        )

    def project(self, points: Float[Array, "frames points 3"]) -> tuple[Array, Array]:
        """The points in each image, and their depths."""
        local = points[:, None] @ self.extrinsics[..., :3].mT + self.extrinsics[..., None, :, 3]
        return local[..., :2] / local[..., 2:].clip(NEAREST), local[..., 2]

    def misses(self, points: Float[Array, "frames 25 3"]) -> Float[Array, "frames views 25"]:
        """How far each ray passes from its point, in metres."""
        across = jnp.cross(points[:, None] - self.centres[:, :, None], self.rays)
        return ((across**2).sum(-1) + 1e-12) ** 0.5

    def normal_equations(self, weights: Float[Array, "frames views 25"]) -> tuple[Array, Array]:
        """A and b for each keypoint: the weighted squared distance of x from its rays is x'Ax - 2b'x + constant."""
        rays = self.rays
        across = (jnp.eye(3)[None, None, None] - rays[..., None] * rays[..., None, :]) * weights[..., None, None]
        return across.sum(1), (across @ self.centres[:, :, None, :, None]).sum(1)[..., 0]


def triangulate(views: Views) -> Float[Array, "frames 25 3"]:
    """The points nearest to their rays; NaN where fewer than two cameras saw them."""
    a, b = views.normal_equations(views.confidence)
    enough = ((views.confidence > 0).sum(1) > 1)[..., None]
    points = solve_by_cofactors(a + jnp.where(enough[..., None], 1e-9, 1) * jnp.eye(3)[None, None], b)
    return jnp.where(enough, points, jnp.nan)


@rowwise(3, 3, 2, block=64)
def ray_gaps(extrinsics: Array, image: Array, confidence: Array) -> Float[Array, "frames 25"]:
    """By how many metres the rays of each keypoint of some `Views` fail to meet; NaN unless two cameras saw it."""
    views = Views(extrinsics, image, confidence)
    points = triangulate(views)
    gaps = jnp.where(views.project(points)[1] > 2 * NEAREST, views.misses(points), _BEHIND).sum(1)
    return jnp.where(jnp.isfinite(points[..., 0]), gaps, jnp.nan)


@program
def standing_direction(views: Views) -> Float[Array, "3"]:
    """A vector in the world along which the person, from feet to shoulders, mostly appears."""
    total, rays = jnp.zeros(3), views.rays
    for upper, lower in _DOWN_THE_BODY:
        a, b = keypoints.among(upper), keypoints.among(lower)
        weight = views.confidence[..., a] * views.confidence[..., b]
        total += jnp.einsum("tvk,tvkx->x", weight, rays[:, :, a] - rays[:, :, b])
    return total


def measure_size(views: Views, shape: Float[Array, "frames 25 3"]) -> Float[Array, ""]:
    """The factor that brings a shape to the size that several cameras see; NaN if they never see it together."""
    views, shape = jax.lax.stop_gradient((views, shape))
    first, second = np.flatnonzero(keypoints.AT_JOINTS)[np.array(np.triu_indices(keypoints.AT_JOINTS.sum(), 1))]
    seen, own = (jnp.linalg.norm(x[:, first] - x[:, second], axis=-1) for x in (triangulate(views), shape))
    return jnp.nanmedian(jnp.where(own > _LONG, seen / own, jnp.nan))


def agree(views: Views, points: Float[Array, "frames 25 3"]) -> Views:
    """Swap the sides of whatever is then much nearer to these points."""
    expected = views.project(points)[0]
    for group in keypoints.GROUPS:
        order = keypoints.swapped(group)
        other = Views(views.extrinsics, views.image[:, :, order], views.confidence[..., order])
        before, after = (
            jnp.sum(group[None, None] * v.confidence * jnp.abs(v.image - expected).sum(-1), -1) for v in (views, other)
        )
        better = (after < _FAR_NEARER * before)[..., None]
        image = jnp.where(better[..., None], other.image, views.image)
        views = Views(views.extrinsics, image, jnp.where(better, other.confidence, views.confidence))
    return views


def solve_by_cofactors(matrix: Float[Array, "*batch 3 3"], side: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3"]:
    """Cramer's rule. JAX's batched LU waits for XLA's pool from inside it, so two threads that call it can deadlock."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, -2), jnp.roll(matrix, -2, -2))
    return jnp.sum(cofactors * side[..., None], -2) / jnp.sum(cofactors * matrix, -1)


@program
def _views(poses: list[Array], images: list[Array], scores: list[Array], valid: Array) -> Views:
    image = jnp.stack(images, 1)
    score = jax.lax.stop_gradient(jnp.stack(scores, 1)) * valid[:, None, None]
    score = jnp.nan_to_num(jnp.minimum(score / jnp.nanpercentile(jnp.where(score > 0, score, jnp.nan), 75), 1))
    seen = (score > _DOUBTFUL) & (jnp.abs(image) < _WIDEST).all(-1)
    return Views(jnp.stack(poses, 1), jnp.where(seen[..., None], image, 0), seen * score**2)
