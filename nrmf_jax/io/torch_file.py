"""What `torch.save` writes, in its zip and its legacy form, read without torch and without running the pickle."""

import functools
import math
import pickle
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nrmf_jax.errors import InputError
from nrmf_jax.io import safe_pickle

_MAGIC = 0x1950A86A20F9469CFC6C
_TYPES = {"Float": "<f4", "Double": "<f8", "Half": "<f2", "BFloat16": jnp.bfloat16}
_TYPES |= {"Long": "<i8", "Int": "<i4", "Short": "<i2", "Char": "i1", "Byte": "u1", "Bool": "?"}


class _Tensor(NamedTuple):
    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


_ALLOWED: safe_pickle.AllowList = {
    **safe_pickle.NUMPY,
    **{("torch", f"{name}Storage"): functools.partial(lambda name: name, name) for name in _TYPES},
    ("torch._utils", "_rebuild_tensor_v2"): lambda *arguments: _Tensor(*arguments[:4]),
    ("torch._utils", "_rebuild_parameter"): lambda tensor, *_: tensor,
}


def is_torch_file(path: Path) -> bool:
    """Whether a file begins as one of torch's does."""
    with path.open("rb") as file:
        start = file.read(32)
    return start.startswith(b"PK\x03\x04") or _MAGIC.to_bytes(10, "little") in start


def read_state_dict(path: Path, key: str) -> dict[str, np.ndarray]:
    """The tensors in the dictionary under `key`, or in the file's own if it has no such key."""
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"PK"
            file.seek(0)
            content, storages = _read_zip(file) if zipped else _read_legacy(file)
        state = content.get(key, content)
        return {name: _array(x, storages) for name, x in state.items() if isinstance(x, _Tensor) and type(name) is str}
    except pickle.UnpicklingError as error:
        raise InputError(f"{path}: not read, because {error}; give a checkpoint that holds only weights") from error
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, OverflowError) as error:
        raise InputError(f"{path}: damaged ({error}); copy it again") from error
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: cut short or not a checkpoint of torch's; copy it again or give a prior") from error


def _read_zip(file: IO[bytes]) -> tuple[Any, dict[str, np.ndarray]]:
    size = file.seek(0, 2)
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 20 * size:
            raise pickle.UnpicklingError("it unpacks to far more than its size")
        folder = archive.namelist()[0].split("/")[0]
        if f"{folder}/byteorder" in archive.namelist() and archive.read(f"{folder}/byteorder") != b"little":
            raise pickle.UnpicklingError("it was written on a big-endian machine")
        with archive.open(f"{folder}/data.pkl") as stored:
            content, types = _unpickle(stored)
        return content, {key: np.frombuffer(archive.read(f"{folder}/data/{key}"), types[key]) for key in types}


def _read_legacy(file: IO[bytes]) -> tuple[Any, dict[str, np.ndarray]]:
    """Five pickles, the fourth the content and the fifth the order of the storages, which follow with their lengths."""
    for _ in range(3):
        safe_pickle.load(file)
    content, types = _unpickle(file)
    keys, rest = safe_pickle.load(file), file.read()
    storages, offset = {}, 0
    for key in keys:
        count = int.from_bytes(rest[offset : offset + 8], "little")
        storages[key] = np.frombuffer(rest, types[key], count, offset + 8)
        offset += 8 + storages[key].nbytes
    return content, storages


def _unpickle(file: IO[bytes]) -> tuple[Any, dict[str, Any]]:
    types = {}

    def note(reference: tuple[str, Callable[[], str], str]) -> str:
        _, kind, key = reference[:3]
        if type(key) is not str:
            raise pickle.UnpicklingError("a storage has no name")
        types[key] = _TYPES[kind()]
        return key

    return safe_pickle.load(file, _ALLOWED, persistent_load=note), types


def _array(tensor: _Tensor, storages: dict[str, np.ndarray]) -> np.ndarray:
    storage = storages[tensor.storage]
    if not all(type(n) is int and n >= 0 for n in (tensor.offset, *tensor.shape, *tensor.strides)):
        raise pickle.UnpicklingError("a tensor's layout makes no sense")
    if math.prod(tensor.shape) > len(storage):
        raise pickle.UnpicklingError("a tensor is larger than its storage")
    # This constructor checks that the strides stay inside the buffer.
    strides = [stride * storage.itemsize for stride in tensor.strides]
    return np.ndarray(tensor.shape, storage.dtype, storage.view("u1"), tensor.offset * storage.itemsize, strides)
