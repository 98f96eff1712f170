"""The vertices of a PLY file."""

import os
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}
_TYPES |= {"double": "f8"} | {np.dtype(code).name: code for code in (*_TYPES.values(), "f8")}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


def read_ply(path: str | os.PathLike[str]) -> Float[np.ndarray, "points 3"]:
    """x, y and z of a text or binary file whose first element is its vertices. Colours and faces are passed over."""
    try:
        data = Path(path).read_bytes().removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path") from error
    end = re.search(rb"end_header[ \t]*(\r\n|\n|\r)", data)
    if not data.startswith(b"ply") or not end:
        raise InputError(f"{path}: not a PLY file; export it again")
    header, data = data[: end.start()].decode("latin-1"), data[end.end() :]
    lines = [
        words for line in header.splitlines() if (words := line.split()) and words[0] not in ("comment", "obj_info")
    ]
    try:
        (_, encoding, _), (_, element, size), *rest = lines[1:]
        own = rest[: next((i for i, words in enumerate(rest) if words[0] == "element"), len(rest))]
        order, count = _ORDERS[encoding], int(size)
        row = np.dtype([(name, order + _TYPES[kind]) for _, kind, name in own])
        columns = [(row.names or ()).index(axis) for axis in "xyz"]
        if element != "vertex" or count < 0:
            raise ValueError(element)
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: does not begin with vertices of plain x, y and z; export only the points") from error
    try:
        if order:
            rows = np.frombuffer(data, row, count)
            return np.stack([rows[axis] for axis in "xyz"], 1).astype(float)
        return np.array(data.split()[: count * len(own)], float).reshape(count, len(own))[:, columns]
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: does not hold the {count} vertices that it promises; export it again") from error
