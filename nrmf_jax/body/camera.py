"""Cameras in OpenCV's conventions: X right, Y down, Z forward, and its two models of distortion."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax.arrays import is_traced
from nrmf_jax.errors import InputError
from nrmf_jax.programs import rowwise
from nrmf_jax.sharding import varying_like

_NEWTON_STEPS, _PROBE, _SOLVED = 10, 1e-3, 1e-5  # of undistortion; the others are in units of x / z
_PHONE = 0.8  # the focal length in longer sides of the image: a 26 mm lens, less the margin that stabilises video
_SIZES = ((640, 480), (720, 576), (1280, 720), (1920, 1080), (2560, 1440), (3840, 2160))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Camera:
    """A camera, fixed or moving: a world point x is at `rotation @ x + translation` in its frame. A pytree.

    Attributes:
      matrix: The intrinsics in pixels.
      rotation: One matrix, or one for each frame. Leave it out if only the intrinsics are known.
      translation: In metres; one, or one for each frame.
      distortion: k1, k2, p1, p2 and optionally k3 to k6; for a fisheye, k1 to k4.
      fisheye: Whether the lens is equidistant.
    """

    matrix: Float[np.ndarray, "*#frames 3 3"]
    rotation: Float[np.ndarray, "*#frames 3 3"] = dataclasses.field(default_factory=lambda: np.eye(3))
    translation: Float[np.ndarray, "*#frames 3"] = dataclasses.field(default_factory=lambda: np.zeros(3))
    distortion: Float[np.ndarray, " coefficients"] = dataclasses.field(default_factory=lambda: np.zeros(4))
    fisheye: bool = False

    def __post_init__(self) -> None:
        for name, shape in (("matrix", (3, 3)), ("rotation", (3, 3)), ("translation", (3,)), ("distortion", ())):
            if is_traced(getattr(self, name)):
                continue
            value = np.asarray(getattr(self, name), float)
            object.__setattr__(self, name, value)
            if not np.isfinite(value).all() or (shape and shape not in (value.shape, value.shape[1:])):
                raise InputError(f"the camera's {name} must be finite, of shape {shape or '(n,)'} or one per frame")
        if is_traced(self):
            return
        if self.distortion.ndim != 1 or self.distortion[4 if self.fisheye else 8 :].any():
            raise InputError("the camera's distortion has too many terms; give up to 8, or 4 for a fisheye")
        if (self.matrix[..., [0, 1], [0, 1]] <= 0).any() or not np.allclose(self.matrix[..., 2, :], [0, 0, 1]):
            raise InputError("the camera's matrix is not [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]; is it transposed?")
        if np.abs(self.rotation @ self.rotation.mT - np.eye(3)).max() > 0.01 or np.any(
            np.linalg.det(self.rotation) < 0
        ):
            raise InputError("the camera's rotation is not a rotation matrix; correct it")

    def extrinsics(self, frames: int) -> Float[np.ndarray, "frames 3 4"]:
        """The rotation beside the translation, at each frame."""
        parts = (self.matrix, self.rotation, self.translation[..., None])
        if wrong := {len(part) for part in parts if part.ndim == 3} - {1, frames}:
            raise InputError(f"a camera has {wrong.pop()} frames and the keypoints {frames}; give one pose per frame")
        return _side_by_side(self.rotation, self.translation, np.zeros(frames))

    def in_world(self, turn: Float[np.ndarray, "3 3"], shift: Float[np.ndarray, "3"]) -> "Camera":
        """The same camera once every point x of the world has become `turn @ x + shift`."""
        with jax.default_matmul_precision("highest"):
            rotation = self.rotation @ turn.T
            return dataclasses.replace(self, rotation=rotation, translation=self.translation - rotation @ shift)

    def project(self, points: Float[np.ndarray, "frames points 3"]) -> Float[np.ndarray, "frames points 2"]:
        """The pixels of world points; NaN behind the camera."""
        pose = self.rotation[..., None, :, :], self.translation[..., None, :]
        return _project(points, *pose, self.matrix[..., None, :, :], self.distortion[:8], fisheye=self.fisheye)

    def normalise(self, pixels: Float[np.ndarray, "frames points 2"]) -> Float[np.ndarray, "frames points 2"]:
        """(x / z, y / z) of the rays through these pixels; NaN where the lens sends none."""
        return _normalise(pixels, self.matrix[..., None, :, :], self.distortion[:8], fisheye=self.fisheye)


@rowwise(2, 1, 0)
def _side_by_side(rotation: Array, translation: Array, frames: Array) -> Float[Array, "frames 3 4"]:
    return jnp.concatenate([rotation, translation[..., None]], -1)


@rowwise(1, 2, 1, 2, 1)
def _project(
    point: Array, rotation: Array, translation: Array, matrix: Array, distortion: Array, *, fisheye: bool
) -> Float[Array, "... 2"]:
    local = (rotation @ point[..., None])[..., 0] + translation
    image = _distort(local[..., :2] / jnp.where(local[..., 2:] > 0, local[..., 2:], jnp.nan), distortion, fisheye)
    return (matrix[..., :2, :2] @ image[..., None])[..., 0] + matrix[..., :2, 2]


@rowwise(1, 2, 1)
def _normalise(pixel: Array, matrix: Array, distortion: Array, *, fisheye: bool) -> Float[Array, "... 2"]:
    target = _solve_two(matrix[..., :2, 0], matrix[..., :2, 1], pixel - matrix[..., :2, 2])

    def newton(image: Array, _: None) -> tuple[Array, None]:
        """OpenCV's fixed-point iteration diverges in the corners of wide lenses."""
        here = _distort(image, distortion, fisheye)
        columns = (_distort(image.at[..., axis].add(_PROBE), distortion, fisheye) - here for axis in range(2))
        return image + _PROBE * _solve_two(*columns, target - here), None

    image = jax.lax.scan(newton, varying_like(target, distortion), length=_NEWTON_STEPS)[0]
    solved = jnp.abs(_distort(image, distortion, fisheye) - target).max(-1, keepdims=True) < _SOLVED
    return jnp.where(solved, image, jnp.nan)


def _solve_two(*vectors: Float[Array, "... 2"]) -> Float[Array, "... 2"]:
    """The solution of two equations, given the two columns of their matrix and their right-hand side."""
    (a, c), (b, d), (x, y) = (jnp.unstack(vector, axis=-1) for vector in vectors)
    return jnp.stack([d * x - b * y, a * y - c * x], -1) / (a * d - b * c)[..., None]


def _distort(image: Float[Array, "... 2"], distortion: Float[Array, "... n"], fisheye: bool) -> Float[Array, "... 2"]:
    k = [*jnp.unstack(distortion[..., None], axis=-2), *jnp.zeros(8, image.dtype)]
    x, y = jnp.split(image, 2, -1)
    square = x**2 + y**2 + 1e-16

    def series(x: Array, *terms: int) -> Array:
        return sum((k[term] * x ** (power + 1) for power, term in enumerate(terms)), jnp.ones_like(x))

    if fisheye:
        angle = jnp.arctan(jnp.sqrt(square))
        return image * angle * series(angle**2, 0, 1, 2, 3) / jnp.sqrt(square)
    scale = series(square, 0, 1, 4) / series(square, 5, 6, 7) + 2 * (x * k[3] + y * k[2])
    return jnp.concatenate([x * scale + k[3] * square, y * scale + k[2] * square], -1)


def _rebuild(fisheye: bool, arrays: tuple) -> Camera:
    """Without the checks, since JAX puts all kinds of things in a pytree's leaves."""
    camera = object.__new__(Camera)
    vars(camera).update(zip(_ARRAYS, arrays, strict=True), fisheye=fisheye)
    return camera


_ARRAYS = ("matrix", "rotation", "translation", "distortion")


def _flatten(camera: Camera) -> tuple[Any, bool]:
    return [getattr(camera, name) for name in _ARRAYS], camera.fisheye


jax.tree_util.register_pytree_node(Camera, _flatten, _rebuild)


def guess_size(pixels: Float[np.ndarray, "points 2"]) -> tuple[int, int]:
    """The smallest usual video frame, upright or on its side, that holds nearly all of these points."""
    width, height = np.percentile(pixels, 99.5, axis=0)
    sizes = (size for usual in _SIZES for size in (usual, usual[::-1]))
    return next(((w, h) for w, h in sizes if width <= 1.03 * w and height <= 1.03 * h), (int(width), int(height)))


def guess_camera(size: tuple[int, int], focal: float | None = None) -> Camera:
    """A pinhole at the image's centre whose focal length is by default that of a phone's main camera."""
    if not min(size) > 0 or not (focal is None or 0 < focal < np.inf):
        raise InputError("the image size and the focal length must be positive numbers of pixels")
    focal = focal or _PHONE * max(size)
    return Camera(matrix=np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]]))
