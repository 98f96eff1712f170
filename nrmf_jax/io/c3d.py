"""The markers of a C3D file, as c3d.org specifies it. Analog samples are stepped over, never interpreted.

Intel, DEC and MIPS files are read, with integers or floats and any number of labels. A negative residual is a gap.
Points that `POINT:ANGLES`, `FORCES`, `MOMENTS`, `POWERS`, `REACTIONS` or `SCALARS` list are left out, with a note. The
number of frames is the first of `POINT:FRAMES`, `POINT:LONG_FRAMES`, the `TRIAL` group and the header that matches the
size of the data. A count that is stuck at 65,535 means all the data.

The tests compare this reader with ezc3d. That reads no MIPS files, so those are tested only as the tests write them.
"""

import itertools
import math
import os
import struct
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.marker_table import MarkerTable

Bytes = UInt8[np.ndarray, "..."]
_BLOCK, _KEY = 512, 0x50
_INTEL, _DEC, _MIPS = 84, 85, 86
_TEXT, _BYTE, _INTEGER, _FLOAT = -1, 1, 2, 4  # the types of parameters, and their sizes
_WORD = 1 << 16
_SATURATED = (_WORD - 1, _WORD // 2 - 1)  # what a 16-bit count holds when the true one does not fit
# Parameters that list the results of a model, which Vicon and others store among the points.
_NOT_POSITIONS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "REACTIONS", "SCALARS")


class _Header(NamedTuple):
    points: int
    analog: int  # samples of all channels in one frame
    frames: int  # of the recording, which may since have been cropped
    scale: float  # negative if the data are floats
    start: int  # the first block of data, counted from 1
    rate: float


def read_c3d(path: str | os.PathLike[str]) -> MarkerTable:
    """Read a file of any processor, in integers or floats. Points with a negative residual are NaN."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            return _read(path, np.asarray(np.memmap(path, np.uint8, "r")))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path") from error
    except (IndexError, ValueError, struct.error) as error:
        raise InputError(f"{path}: damaged, or not a C3D file; export it again") from error


def _read(path: str | os.PathLike[str], data: Bytes) -> MarkerTable:
    stated = _Parameters(data)
    header, processor = stated.header, stated.processor
    points = stated.count("POINT:USED") or header.points
    scale, rate = stated.number("POINT:SCALE") or header.scale, stated.number("POINT:RATE") or header.rate
    start = header.start or stated.count("POINT:DATA_START")
    if not points:
        return MarkerTable(np.zeros((0, 0, 3)), (), None, None)
    if start < 2 or not 0 < abs(scale) < math.inf:
        raise ValueError("no start or scale")
    end = stated.count("ROTATION:DATA_START") if stated.count("ROTATION:USED") else 0
    body = data[(start - 1) * _BLOCK : (end - 1) * _BLOCK if end > start else None]

    size = _FLOAT if scale < 0 else _INTEGER
    samples = stated.number("ANALOG:RATE") / rate if rate > 0 else 0
    strides = [size * (4 * points + analog) for analog in (header.analog, stated.count("ANALOG:USED") * round(samples))]
    frames, stride, notes = _layout(path, body, _frame_counts(stated), [stride for stride in strides if stride > 0])
    limits.check_take(path, frames, points, "marker")

    labels = (stated.strings("POINT:LABELS") + [""] * points)[:points]
    derived = {label for kind in _NOT_POSITIONS for label in stated.strings(f"POINT:{kind}") if label}
    kept = [point for point, label in enumerate(labels) if label not in derived]
    if len(kept) < points:
        notes += (f"{points - len(kept)} angles, forces and other model outputs left out",)
    cells = body[: frames * stride].reshape(frames, stride)[:, : 4 * size * points].reshape(frames, points, 4 * size)
    cells = cells.take(kept, axis=1)
    values = _floats(cells, processor) if scale < 0 else cells.view(f"{_order(processor)}i2")
    positions = values[..., :3].astype(float)
    positions *= 1 if scale < 0 else scale
    positions[values[..., 3] < 0] = np.nan
    fps = float(str(np.float32(rate))) if 0 < rate < math.inf else None  # 59.94, rather than 59.9399986
    units = next(iter(stated.strings("POINT:UNITS")), "")
    return MarkerTable(positions, tuple(labels[point] for point in kept), fps, units or None, notes)


def _frame_counts(stated: "_Parameters") -> list[int]:
    """The lengths that a file states, the most trusted first. Each maker went past 16 bits in a way of its own."""
    first, last = (stated.count(f"TRIAL:ACTUAL_{end}_FIELD", words=2) for end in ("START", "END"))
    counts = [stated.count("POINT:FRAMES"), stated.count("POINT:LONG_FRAMES"), last and last - first + 1]
    counts = [count for count in (*counts, stated.header.frames) if count > 0]
    if counts and counts[0] in _SATURATED:
        return [count for count in counts if count > counts[0]] or counts[:1]
    return counts or [0]


def _layout(
    path: str | os.PathLike[str], body: Bytes, counts: list[int], strides: list[int]
) -> tuple[int, int, tuple[str, ...]]:
    """The frames, the bytes in each, and notes. Where the file contradicts itself, the size of its data decides."""
    for stride, frames in itertools.product(strides, counts):
        if frames not in _SATURATED and 0 <= len(body) - frames * stride <= _BLOCK:
            return frames, stride, ()
    frames, stride = counts[0], strides[0]
    held = len(body) // stride
    if held < frames - 1:  # Writers disagree by one on how to count.
        raise InputError(f"{path}: ends after {held} of its {frames} frames; copy or export it again")
    if frames in _SATURATED:
        padded = max(frames, held - _BLOCK // stride)
        while held > padded and not body[(held - 1) * stride : held * stride].any():
            held -= 1
        return held, stride, ()
    if held <= frames:
        return held, stride, ()
    if (held - frames) % _WORD * stride <= _BLOCK:  # The count has wrapped around.
        return held - (held - frames) % _WORD, stride, ()
    unread = body[frames * stride :].any()
    return frames, stride, (f"data after its {frames} stated frames left out",) if unread else ()


class _Parameters:
    """The header, and the parameters by "GROUP:NAME". One that is absent is zero or empty."""

    def __init__(self, data: Bytes) -> None:
        start = (int(data[0]) - 1) * _BLOCK
        self.processor = int(data[start + 3])
        if data[1] != _KEY or start < _BLOCK or self.processor not in (_INTEL, _DEC, _MIPS):
            raise ValueError("no C3D header")
        order = _order(self.processor)
        points, analog, first, last, block = struct.unpack_from(f"{order}2x4H6xH", data.data)
        scale, rate = (float(_floats(data[at : at + 4], self.processor)[0]) for at in (12, 20))
        self.header = _Header(points, analog, last - first + 1, scale, block, rate)

        # The section's own count of its blocks is often wrong, so its chain of records is followed instead.
        section = data[start : (block - 1) * _BLOCK if (block - 1) * _BLOCK > start else None]
        groups, records, at = {}, [], 4
        while at + 2 < len(section):
            length, group = struct.unpack_from("bb", section.data, at)  # A negative length means locked.
            if not length or not group:
                break
            link = at + 2 + abs(length)
            name = _text(section[at + 2 : link]).upper()
            if group < 0:
                groups[-group] = name
            else:
                records.append((group, name, section[link + 2 :]))
            if not (step := struct.unpack_from(f"{order}H", section.data, link)[0]):
                break
            at = link + step
        self.records = {f"{groups.get(group)}:{name}": record for group, name, record in records}

    def number(self, name: str) -> float:
        """The first value, or 0."""
        return next(iter(self._numbers(name)), 0)

    def count(self, name: str, *, words: int = 1) -> int:
        """A whole number, stored as a float or as unsigned 16-bit words with the low one first."""
        return sum(int(value) * _WORD**place for place, value in enumerate(self._numbers(name)[:words]))

    def strings(self, name: str) -> list[str]:
        """A list of texts. It goes on in NAME2, NAME3 and so on, since one parameter holds at most 255."""
        texts: list[str] = []
        for part in itertools.chain([name], (f"{name}{number}" for number in itertools.count(2))):
            kind, shape, content = self._content(part)
            if kind != _TEXT:
                break
            texts += map(_text, content.reshape(math.prod(shape[1:]), shape[0] if shape else 1))
        return texts

    def _numbers(self, name: str) -> list[float]:
        kind, _, content = self._content(name)
        if kind == _FLOAT:
            return np.nan_to_num(_floats(content, self.processor), posinf=0, neginf=0).tolist()
        return content.view(f"{_order(self.processor)}u{kind}").tolist() if kind in (_BYTE, _INTEGER) else []

    def _content(self, name: str) -> tuple[int, list[int], Bytes]:
        if (record := self.records.get(name)) is None:
            return 0, [], np.zeros(0, np.uint8)
        kind, rank = struct.unpack_from("bB", record.data)
        shape = record[2 : 2 + rank].tolist()
        if math.prod(shape[1:]) > _WORD:
            raise ValueError("larger than a record can be")
        return kind, shape, record[2 + rank :][: abs(kind) * math.prod(shape)]


def _order(processor: int) -> str:
    return ">" if processor == _MIPS else "<"


def _floats(content: Bytes, processor: int) -> Float[np.ndarray, "..."]:
    if processor != _DEC:
        return content.view(f"{_order(processor)}f4")
    # DEC's are IEEE's with their 16-bit halves swapped and an exponent greater by 2.
    bits = content.view("<u4")
    return (bits << 16 | bits >> 16).view(np.float32) / 4


def _text(content: Bytes) -> str:
    raw = content.tobytes().partition(b"\0")[0]
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()
