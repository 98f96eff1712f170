"""NumPy's `.npz` container, which AMASS, `.smpl` and body model files share."""

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path

MAX_BYTES = 4 << 30
_DAMAGED = (ValueError, EOFError, SyntaxError, RuntimeError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)


def read_npz(
    path: str | os.PathLike[str], *, unpickle: Callable[[str, IO[bytes]], Any] = lambda name, file: None
) -> dict[str, Any]:
    """All arrays by name. A pickled one is None, or what `unpickle` makes of its name and bytes."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise InputError(f"{path}: unpacks to over {MAX_BYTES >> 30} GB; split it into shorter takes")
            return {member.filename[:-4]: _read(archive, member, unpickle) for member in members}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path") from error
    except _DAMAGED as error:
        raise InputError(f"{path}: not a readable NumPy archive ({error}); save it again with numpy.savez") from error


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo, unpickle: Callable[[str, IO[bytes]], Any]) -> Any:
    with archive.open(member) as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            return unpickle(member.filename[:-4], file)
        if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
            raise ValueError(f"{member.filename!r} claims the shape {shape} but holds {member.file_size} bytes")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def write_npz(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Write arrays under any names, to a path with any suffix. Nothing is pickled."""
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(array), allow_pickle=False)


def numbers(path: str | os.PathLike[str], arrays: Mapping[str, Any], name: str, *shape: int) -> np.ndarray:
    """One numeric array, in float64, with this shape; -1 is any size. Trailing axes may be split or joined."""
    if name not in arrays:
        raise InputError(f"{path}: has no `{name}`; add that array")
    array = arrays[name]
    if array is None or array.dtype.kind not in "iuf":
        raise InputError(f"{path}: `{name}` is pickled or not numeric; save it as a plain array of numbers")
    try:
        if len(shape) > 1 and shape[0] >= 0 and array.shape[:1] != shape[:1] and shape[0] != 1:
            raise ValueError("the first axis disagrees")
        return np.asarray(array, np.float64).reshape(shape)
    except ValueError as error:
        wanted = ", ".join("n" if size < 0 else str(size) for size in shape)
        raise InputError(f"{path}: `{name}` has the shape {array.shape}; it should be ({wanted})") from error


def text(arrays: Mapping[str, Any], name: str, default: str) -> str:
    """One string, whether it was stored as text or as bytes."""
    array = arrays.get(name)
    if array is None or array.size != 1 or array.dtype.kind not in "SU":
        return default
    value = array.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value
