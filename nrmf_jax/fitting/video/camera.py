"""Cameras in OpenCV's conventions: X right, Y down, Z forward, and its two models of distortion."""

import dataclasses

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError

_SIZES = ((640, 480), (720, 576), (1280, 720), (1920, 1080), (2560, 1440), (3840, 2160))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Camera:
    """A calibrated camera, fixed or moving. A world point x is at `rotation @ x + translation` in its frame.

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
            value = np.asarray(getattr(self, name), float)
            object.__setattr__(self, name, value)
            if not np.isfinite(value).all() or (shape and shape not in (value.shape, value.shape[1:])):
                raise InputError(f"the camera's {name} must be finite, of shape {shape or '(n,)'} or one per frame")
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
        return np.concatenate([np.broadcast_to(part, (frames, *part.shape[-2:])) for part in parts[1:]], -1)

    def in_world(self, change: Float[np.ndarray, "4 4"]) -> "Camera":
        """The same camera once every point x of the world has become `change @ x`, a rigid motion."""
        rotation = self.rotation @ change[:3, :3].T
        return dataclasses.replace(self, rotation=rotation, translation=self.translation - rotation @ change[:3, 3])

    def project(self, points: Float[np.ndarray, "frames points 3"]) -> Float[np.ndarray, "frames points 2"]:
        """The pixels of world points; NaN behind the camera."""
        local = points @ self.rotation.mT + self.translation[..., None, :]
        image = self._distort(local[..., :2] / np.where(local[..., 2:] > 0, local[..., 2:], np.nan))
        return image @ self.matrix[..., :2, :2].mT + self.matrix[..., None, :2, 2]

    def normalise(self, pixels: Float[np.ndarray, "frames points 2"]) -> Float[np.ndarray, "frames points 2"]:
        """(x / z, y / z) of the rays through these pixels; NaN where the lens sends none."""
        target = (pixels - self.matrix[..., None, :2, 2]) @ np.linalg.inv(self.matrix[..., :2, :2]).mT
        if not self.fisheye and not self.distortion.any():
            return target
        image, step = target, 1e-6
        with np.errstate(all="ignore"):
            for _ in range(10):  # Newton's method; OpenCV's fixed point diverges in the corners of wide lenses
                here = self._distort(image)
                (a, c), (b, d) = (np.moveaxis(self._distort(image + step * e) - here, -1, 0) / step for e in np.eye(2))
                x, y = np.moveaxis(target - here, -1, 0)
                image = image + np.stack([d * x - b * y, a * y - c * x], -1) / (a * d - b * c)[..., None]
            return np.where(np.abs(self._distort(image) - target).max(-1, keepdims=True) < 1e-5, image, np.nan)

    def _distort(self, image: np.ndarray) -> np.ndarray:
        k, square = np.pad(self.distortion, (0, 8)), np.sum(image**2, -1, keepdims=True) + 1e-30
        if self.fisheye:
            angle = np.arctan(np.sqrt(square))
            return image * angle * np.polyval([*k[3::-1], 1], angle**2) / np.sqrt(square)
        radial = np.polyval([*k[[4, 1, 0]], 1], square) / np.polyval([*k[[7, 6, 5]], 1], square)
        tangential = k[[3, 2]]
        return image * (radial + 2 * image @ tangential[:, None]) + tangential * square


def guess_size(pixels: Float[np.ndarray, "points 2"]) -> tuple[int, int]:
    """The smallest usual video frame, upright or on its side, that holds nearly all of these points."""
    width, height = np.percentile(pixels, 99.5, axis=0)
    sizes = (size for usual in _SIZES for size in (usual, usual[::-1]))
    return next(((w, h) for w, h in sizes if width <= 1.03 * w and height <= 1.03 * h), (int(width), int(height)))


def guess_camera(size: tuple[int, int], focal: float | None = None) -> Camera:
    """A pinhole at the image's centre whose focal length is by default the diagonal: a 43 mm lens on 35 mm film."""
    if not min(size) > 0 or not (focal is None or 0 < focal < np.inf):
        raise InputError("the image size and the focal length must be positive numbers of pixels")
    focal = focal or float(np.hypot(*size))
    return Camera(matrix=np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]]))
