"""Joint positions saved with NumPy."""

import os
import tokenize

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits

_MOST_TRACKS = 200  # points in a frame, beyond which they are a cloud
_POINT_COLUMNS = 6  # of a single cloud, with normals or colours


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
    limits.check_bytes(path, array.size * np.dtype(float).itemsize, limits.ARRAY_BYTES)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] > _POINT_COLUMNS):
        tracks = array.shape[-2] if array.ndim > 2 and array.shape[-2] <= _MOST_TRACKS else 1
        limits.check_take(path, len(array), tracks)
    return np.array(array, float)


def split_confidence(
    path: str | os.PathLike[str], array: np.ndarray, joints: int
) -> tuple[Float[np.ndarray, "frames joints 3"], Float[np.ndarray, "frames joints"] | None]:
    """Positions, and the confidence if the array has it as a fourth column. One pose is one frame."""
    if array.ndim not in (2, 3) or array.shape[-2:] not in ((joints, 3), (joints, 4)):
        raise InputError(f"{path}: has shape {array.shape}; save (frames, {joints}, 3), or 4 with confidence last")
    array = array.reshape(-1, *array.shape[-2:])
    return array[..., :3], array[..., 3] if array.shape[-1] == 4 else None
