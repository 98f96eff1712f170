"""The glTF 2.0 container, as `.gltf` or binary: its JSON, its buffers and its accessors.

The JSON stays as it was parsed, so that whatever we do not touch, extensions included, is written back as it came.
"""

import base64
import contextlib
import copy
import dataclasses
import json
import os
import struct
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.text import decode, read_bytes

Json = dict[str, Any]
VERTICES, INDICES = 34962, 34963  # what a buffer view is for
_MAGIC, _JSON, _BINARY = b"glTF", b"JSON", b"BIN\0"
_HEADER, _CHUNK = struct.Struct("<4sII"), struct.Struct("<I4s")
_COMPONENTS = {5120: "<i1", 5121: "<u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC3": 3, "VEC4": 4, "MAT4": 16}
_IMAGES = {b"\x89PNG": "image/png", b"RIFF": "image/webp", b"\xabKTX": "image/ktx2"}  # and otherwise JPEG


@dataclasses.dataclass
class Gltf:
    """A glTF file.

    Attributes:
      path: Where it is. Its links may lead only into this folder.
      document: Its JSON.
      buffers: The content of those of its buffers that have been read.
    """

    path: Path
    document: Json
    buffers: dict[int, bytes | bytearray]

    def item(self, kind: str, index: Any) -> Json:
        """An entry of one of the document's lists."""
        if index not in range(len(self.document.get(kind, ()))):
            raise InputError(
                f"{self.path}: refers to entry {index!r:.20} of its {kind}, which it lacks; export it again"
            )
        return self.document[kind][index]

    def array(self, index: int) -> Float[np.ndarray, "count width"]:
        """An accessor's values."""
        accessor = self.item("accessors", index)
        dtype = np.dtype(_COMPONENTS[accessor["componentType"]])
        shape = (accessor["count"], _WIDTHS[accessor["type"]])
        limits.check_take(self.path, shape[0] / 3)  # A cubic key has three values.
        values = self._view(accessor, dtype, shape) if "bufferView" in accessor else np.zeros(shape)
        if sparse := accessor.get("sparse"):
            places = sparse["indices"]
            rows = self._view(places, np.dtype(_COMPONENTS[places["componentType"]]), (sparse["count"], 1))
            values[rows[:, 0].astype(int)] = self._view(sparse["values"], dtype, (len(rows), shape[1]))
        if not np.isfinite(values).all():
            raise InputError(f"{self.path}: accessor {index} holds values that are not finite; export it again")
        return np.maximum(values / np.iinfo(dtype).max, -1) if accessor.get("normalized") else values

    def self_contained(self) -> "Gltf":
        """A copy that links to no other file, and whose first buffer can grow."""
        document = copy.deepcopy(self.document)
        file = Gltf(self.path, document, {0: bytearray(self._buffer(0) if document.get("buffers") else b"")})
        document["buffers"] = document.get("buffers") or [{}]
        document["buffers"][0].pop("uri", None)
        for buffer in document["buffers"][1:]:
            if "uri" in buffer:
                buffer["uri"] = _data_uri(self._follow(buffer["uri"]))
        for image in document.get("images", ()):
            if "uri" in image:
                content = self._follow(image.pop("uri"))
                image |= {"bufferView": file._add_view(content), "mimeType": _IMAGES.get(content[:4], "image/jpeg")}
        return file

    def add(self, kind: str, entry: Json) -> int:
        """Append to one of the document's lists, and return the index."""
        self.document.setdefault(kind, []).append(entry)
        return len(self.document[kind]) - 1

    def add_array(
        self, values: np.ndarray, dtype: str = "<f4", target: int | None = None, *, bounds: bool = False
    ) -> int:
        """Store values, and return their accessor."""
        rows = values.astype(dtype).reshape(len(values), -1)
        accessor = {
            "bufferView": self._add_view(rows.tobytes(), target),
            "componentType": next(code for code, name in _COMPONENTS.items() if name == dtype),
            "count": len(rows),
            "type": next(name for name, width in _WIDTHS.items() if width == rows.shape[1]),
        }
        if bounds:
            accessor |= {"min": rows.min(0).tolist(), "max": rows.max(0).tolist()}
        return self.add("accessors", accessor)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained file: as text if its name ends in `.gltf`, and otherwise as binary."""
        binary = bytes(self.buffers[0])
        is_text = Path(path).suffix.lower() == ".gltf"
        first, *others = self.document["buffers"]
        first = first | {"byteLength": len(binary)} | ({"uri": _data_uri(binary)} if is_text else {})
        content = json.dumps(self.document | {"buffers": [first, *others]}, separators=(",", ":")).encode()
        if not is_text:
            limits.check_bytes(path, len(content) + len(binary) + 64, 1 << 32)
            chunks = _chunk(_JSON, content, b" ") + _chunk(_BINARY, binary, b"\0")
            content = _HEADER.pack(_MAGIC, 2, _HEADER.size + len(chunks)) + chunks
        with atomic_path(path) as scratch:
            scratch.write_bytes(content)

    def _add_view(self, content: bytes, target: int | None = None) -> int:
        buffer = self.buffers[0]
        assert isinstance(buffer, bytearray)
        buffer.extend(bytes(-len(buffer) % 4))
        view = {"buffer": 0, "byteOffset": len(buffer), "byteLength": len(content)}
        buffer.extend(content)
        return self.add("bufferViews", view | ({"target": target} if target else {}))

    def _view(self, place: Json, dtype: np.dtype, shape: tuple[int, int]) -> np.ndarray:
        view = self.item("bufferViews", place["bufferView"])
        if any("meshopt" in name for name in view.get("extensions", ())):
            raise InputError(f"{self.path}: its animation is compressed with meshopt; export it without compression")
        start = view.get("byteOffset", 0)
        content = memoryview(self._buffer(view["buffer"]))[start : start + view["byteLength"]]
        strides = (view.get("byteStride") or shape[1] * dtype.itemsize, dtype.itemsize)
        offset = place.get("byteOffset", 0)
        if min(start, offset, *strides) < 0 or offset + (shape[0] - 1) * strides[0] + shape[1] * strides[1] > len(
            content
        ):
            raise InputError(f"{self.path}: an accessor reaches beyond its data; the file is cut short or damaged")
        with np.errstate(invalid="ignore"):
            return np.ndarray(shape, dtype, content, offset, strides).astype(float)

    def _buffer(self, index: int) -> bytes | bytearray:
        if index not in self.buffers:
            self.buffers[index] = self._follow(self.item("buffers", index)["uri"])
            limits.check_bytes(self.path, sum(map(len, self.buffers.values())), limits.ARRAY_BYTES)
        return self.buffers[index]

    def _follow(self, uri: str) -> bytes:
        if uri.startswith("data:"):
            return base64.b64decode(uri.partition(",")[2])
        folder = self.path.parent.resolve()
        target = Path(os.path.realpath(folder / urllib.parse.unquote(uri).replace("\\", "/")))
        if urllib.parse.urlsplit(uri).scheme or not target.is_relative_to(folder):
            raise InputError(f"{self.path}: links to {uri[:80]!r}, outside its own folder; export it as one .glb file")
        if not target.is_file():
            raise InputError(f"{self.path}: links to {uri[:80]!r}, which is not there; put that file beside it")
        return read_bytes(target, limits.ARRAY_BYTES)


def new_gltf(path: str | os.PathLike[str]) -> Gltf:
    """An empty file to add to."""
    return Gltf(Path(path), {"asset": {"version": "2.0", "generator": "nrmf-jax"}}, {}).self_contained()


def read_gltf(path: str | os.PathLike[str]) -> Gltf:
    """Read the JSON of a glTF file, binary or not, whatever its suffix. Links are followed only when needed."""
    text = read_bytes(path, limits.ARRAY_BYTES)
    buffers: dict[int, bytes | bytearray] = {}
    if text.startswith(_MAGIC):
        text, binary = _chunks(path, text)
        buffers = {0: binary} if binary else {}
    limits.check_bytes(path, len(text), limits.TEXT_BYTES)
    try:
        document = json.loads(decode(path, text))
        version = str(document["asset"]["version"])
    except (ValueError, RecursionError, KeyError, TypeError) as error:
        raise InputError(f"{path}: not a glTF file, or cut short; export it again as glTF 2.0") from error
    if not version.startswith("2"):
        raise InputError(f"{path}: is glTF {version[:10]!r}; export it as glTF 2.0")
    return Gltf(Path(path), document, buffers)


@contextlib.contextmanager
def malformed(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the errors that come of JSON with a missing key, or a value of the wrong type, into one message."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        cause = (
            f"{error} is missing or unknown" if isinstance(error, KeyError) else "a value has the wrong type or size"
        )
        raise InputError(f"{path}: not valid glTF ({cause[:80]}); export it again") from error


def _chunks(path: str | os.PathLike[str], content: bytes) -> tuple[bytes, bytes]:
    """The JSON and the binary chunk."""
    if content[4:5] == b"\1":
        raise InputError(f"{path}: is glTF 1; export it as glTF 2.0")
    total = int.from_bytes(content[8 : _HEADER.size], "little")
    chunks: dict[bytes, bytes] = {}
    start = _HEADER.size
    while start + _CHUNK.size <= total <= len(content) and len(chunks) < 2:
        length, kind = _CHUNK.unpack_from(content, start)
        start += _CHUNK.size + length
        chunks[kind] = content[start - length : start]
    if _JSON not in chunks or start > total:
        raise InputError(f"{path}: the file is cut short or damaged; copy or export it again")
    return chunks[_JSON], chunks.get(_BINARY, b"")


def _chunk(kind: bytes, content: bytes, padding: bytes) -> bytes:
    content += padding * (-len(content) % 4)
    return _CHUNK.pack(len(content), kind) + content


def _data_uri(content: bytes) -> str:
    return "data:application/octet-stream;base64," + base64.b64encode(content).decode()
