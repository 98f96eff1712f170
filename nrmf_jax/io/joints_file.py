"""Joint positions saved with NumPy."""

import os
import tokenize

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body.axes import UNITS
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.errors import InputError


def read_array(path: str | os.PathLike[str]) -> np.ndarray:
    """A numeric `.npy` file in float64. Nothing is unpickled."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")  # checks the header against the size before reading
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path") from error
    except (ValueError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise InputError(f"{path}: truncated, pickled or not a .npy file; save the numbers with numpy.save") from error
    if array.dtype.kind not in "iuf":
        raise InputError(f"{path}: holds {array.dtype}, not numbers; save an array of floats")
    return np.array(array, float)


def split_confidence(
    path: str | os.PathLike[str], array: np.ndarray, joints: int
) -> tuple[Float[np.ndarray, "frames joints 3"], Float[np.ndarray, "frames joints"] | None]:
    """Positions, and the confidence if the array has it as a fourth column. One pose is one frame."""
    if array.ndim not in (2, 3) or array.shape[-2:] not in ((joints, 3), (joints, 4)):
        raise InputError(f"{path}: has shape {array.shape}; save (frames, {joints}, 3), or 4 with confidence last")
    array = array.reshape(-1, *array.shape[-2:])
    return array[..., :3], array[..., 3] if array.shape[-1] == 4 else None


def holds_pixels(array: np.ndarray) -> bool:
    """Whether an array of keypoints is 2D: it has two columns, or a third that is a confidence rather than a length."""
    if array.shape[-1] != 3 or array.ndim > 3:
        return array.shape[-1] == 2 or array.ndim > 3
    seen = array[np.isfinite(array).all(-1) & array[..., :2].any(-1)]
    if not len(seen) or seen[:, 2].min() < 0:
        return False
    if seen[:, :2].min() > -0.1 and seen.max() < 1.1 and np.median(seen[:, 2]) > 0.3:
        return True  # as fractions of the image, which the fit refuses with advice
    return bool(seen[:, 2].max() <= 2 and np.ptp(seen[:, :2], axis=0).max() > 20)


def check_size(
    points: Float[np.ndarray, "frames points 3"],
    confidence: Float[np.ndarray, "frames points"] | None,
    skeleton: Skeleton,
    *,
    unit: float,
    up: str | None,
) -> str:
    """Refuse points, in metres with Y up, that are far from the skeleton's size. Returns advice on a body that lies."""
    seen = np.isfinite(points).all(-1) & (True if confidence is None else confidence > 0)
    points = np.where(seen[..., None], points, np.nan)[seen.sum(1) > 1]
    if not len(points):
        return ""
    extent = np.median(np.nanmax(points, 1) - np.nanmin(points, 1), 0)
    usual = np.ptp(ancestry(skeleton.parents) @ np.asarray(skeleton.offsets), axis=0).max()
    size, whole = float(extent.max()), np.median(seen.sum(1)[seen.sum(1) > 1]) >= 0.7 * seen.shape[1]
    if size == 0 and whole:
        raise InputError("all points of a frame are in one place; mark what is missing with NaN")
    if size > 4 * usual or (whole and size < 0.15 * usual):
        likely = min(("m", "cm", "mm", "in"), key=lambda name: abs(np.log(size / unit * UNITS[name] / usual)))
        raise InputError(f"the body would be {size:.3g} m across; give the real --units, which may be {likely}")
    if up is None and whole and human.is_human(skeleton) and extent[2] > 2 * extent[1]:
        return "; the body lies along Z: if it should stand, give --up z"
    return ""
