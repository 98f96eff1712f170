"""The vertices of a PLY file.

It may be text or binary. In a binary file the vertices must come before the faces.
"""

import io
import itertools
import os
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits, text

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4"}
_TYPES |= {"double": "f8"} | {np.dtype(code).name: code for code in (*_TYPES.values(), "f8", "i8", "u8")}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_END = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(\r*\n|\r|\Z)", re.IGNORECASE)


class _Element(NamedTuple):
    name: str
    size: int
    properties: list[list[str]]

    def row(self, order: str) -> np.dtype:
        """Raises `ValueError` if a property is a list, whose length varies."""
        return np.dtype([(name, order + _TYPES[kind]) for kind, name in self.properties])


def read_ply(path: str | os.PathLike[str]) -> Float[np.ndarray, "points 3"]:
    """x, y and z of the vertices of a text or binary file. Colours and faces are passed over."""
    data = text.read_bytes(path, limits.TEXT_BYTES)
    if text.encoding_of(data) != "utf-8":
        data = text.decode(path, data).encode()
    end = _END.search(data)
    # Split as bytes, because a comment may be in any encoding.
    header = data[: end.start() if end else 0].removeprefix(b"\xef\xbb\xbf").lower()
    lines = [[word.decode("latin-1") for word in line.split()] for line in header.splitlines() if line.strip()]
    if not end or lines[:1] != [["ply"]]:
        raise InputError(f"{path}: not a PLY file; export it again")
    try:
        order, before, vertices = _elements(lines)
        row = vertices.row(order)
        columns = [(row.names or ()).index(axis) for axis in "xyz"]
        skipped = sum(element.size * (element.row(order).itemsize if order else 1) for element in before)
    except (LookupError, ValueError) as error:
        raise InputError(f"{path}: has no vertices of plain x, y and z before its faces; export the points") from error
    limits.check_points(path, vertices.size, limits.FRAME_POINTS)
    try:
        if order:
            rows = np.frombuffer(data, row, vertices.size, end.end() + skipped)
            return np.stack([rows[axis] for axis in "xyz"], 1).astype(float)
        return _table(data[end.end() :], skipped, vertices.size, len(vertices.properties))[:, columns]
    except (ValueError, OverflowError) as error:
        promise = f"the {vertices.size} vertices that it promises"
        raise InputError(f"{path}: does not hold {promise}; export it again") from error


def _elements(header: list[list[str]]) -> tuple[str, list[_Element], _Element]:
    """The byte order, which is empty for text, the elements before the vertices, and the vertices."""
    elements: list[_Element] = []
    for key, *words in header:
        if key == "element":
            elements.append(_Element(words[0], int(words[1]), []))
        elif key == "property":
            elements[-1].properties.append(words)
    if any(element.size < 0 for element in elements):
        raise ValueError("a negative count")
    at = [element.name for element in elements].index("vertex")
    encoding = next((words[1] for words in header if words[0] == "format"), "")
    return _ORDERS[encoding], elements[:at], elements[at]


def _table(body: bytes, skipped: int, rows: int, width: int) -> Float[np.ndarray, "rows width"]:
    stream = io.TextIOWrapper(io.BytesIO(body.rstrip(b"\0\x1a")), "utf-8", "replace")
    lines = itertools.islice(filter(str.strip, stream), skipped, skipped + rows)
    plain = b"," not in body and b";" not in body
    if not rows:  # NumPy would warn of a cloud without points.
        return np.zeros((0, width))
    table = np.loadtxt(lines if plain else (" ".join(text.split_row(line, width)) for line in lines), ndmin=2)
    if table.shape != (rows, width):
        raise ValueError("too few rows or columns")
    return table
