"""Labelled markers from C3D and TRC files, as the files state them."""

import collections
import csv
import itertools
import os
import re
import struct
import warnings
from pathlib import Path
from typing import NamedTuple

import c3d
import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError
from nrmf_jax.io.text import numbered_lines, numbers, read_text

# What the c3d package raises on damaged files.
_DAMAGED = (AssertionError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError, struct.error)
_GAPS = frozenset(("", "na", "n/a", "#n/a", "null", "none"))
_LONGEST_SKIP = 100_000


class MarkerFile(NamedTuple):
    """Positions in the file's own units and axes, NaN in gaps. A rate or unit that it does not state is None."""

    positions: Float[np.ndarray, "frames markers 3"]
    labels: tuple[str, ...]
    fps: float | None
    units: str | None
    notes: tuple[str, ...] = ()


def read_markers(path: str | os.PathLike[str]) -> MarkerFile:
    """Read a `.c3d` or `.trc` file. A marker at exactly the origin is in a gap, as many exporters mean it."""
    file = _read_c3d(path) if Path(path).suffix.lower() == ".c3d" else _read_trc(path)
    if not file.positions.size:
        raise InputError(f"{path}: holds no frames of markers; export the trajectories")
    file.positions[~file.positions.any(-1) | ~np.isfinite(file.positions).all(-1)] = np.nan
    return file


def _read_c3d(path: str | os.PathLike[str]) -> MarkerFile:
    try:
        with open(path, "rb") as handle, warnings.catch_warnings(action="ignore"):
            reader = c3d.Reader(handle)
            count, promised = int(reader.point_used), int(reader.last_frame) - int(reader.first_frame) + 1
            frames = [points for _, points, _ in reader.read_frames()] if count else []
            lists = [reader.get(f"POINT:LABELS{part}") for part in ("", 2, 3, 4)]
            labels = [str(label).strip("\0 ") for part in lists if part is not None for label in part.string_array]
            unit = reader.get("POINT:UNITS")
            units, fps = "" if unit is None else unit.string_value.strip("\0 "), float(reader.point_rate)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path") from error
    except _DAMAGED as error:
        raise InputError(f"{path}: damaged, or not a C3D file; export it again") from error
    # Writers disagree by one on how to count frames.
    if count and len(frames) < promised - 1:
        raise InputError(f"{path}: ends after {len(frames)} of its {promised} frames; copy or export it again")
    points = np.array(frames, float).reshape(len(frames), count, 5)
    positions = np.where(points[..., 3:4] < 0, np.nan, points[..., :3])
    return MarkerFile(positions, tuple((labels + [""] * count)[:count]), fps if fps > 0 else None, units or None)


def _read_trc(path: str | os.PathLike[str]) -> MarkerFile:
    lines = numbered_lines(read_text(path))
    head = []
    for _, line in itertools.islice(lines, 50):
        head.append(line)
        if re.match(r"""["']?frame\s*#""", line, re.IGNORECASE):
            break
    else:
        raise InputError(f"{path}: has no line of labels that starts with Frame#; export it as TRC")
    separator = next((mark for mark in "\t;,|" if mark in head[-1]), None)

    def cells(line: str) -> list[str]:
        if separator is None:
            return line.split()
        if '"' not in line:
            return [cell.strip() for cell in line.split(separator)]
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        except csv.Error as error:
            raise InputError(f"{path}: has a damaged line ({error}); export it again") from None

    def values(words: list[str], where: str) -> list[float]:
        # TRC has no thousands separators, so a comma inside a cell is a decimal comma.
        try:
            return numbers(["nan" if word.lower() in _GAPS else word.replace(",", ".") for word in words], missing=True)
        except ValueError as error:
            raise InputError(f"{path}, {where}: {error}") from None

    names = cells(head[-1])[2:]
    labels = [name for name in names if name]
    if names[::3][: len(labels)] != labels and names[: len(labels)] != labels:
        labels = names[::3]  # Some markers have no label.
    table = [[cell.lower() for cell in cells(line)] for line in head]
    stated = next((dict(zip(a, b, strict=False)) for a, b in itertools.pairwise(table) if "datarate" in a), {})
    fps, promised = values([stated.get("datarate", ""), stated.get("numframes", "")], "header")

    width = 2 + 3 * len(labels)
    rows: dict[int, list[float]] = {}
    for number, line in lines:
        words = cells(line)
        if not any(words) or line[0] == "#" or (not rows and re.fullmatch(r"[Xx]\d*", next(filter(None, words)))):
            continue
        while not words[-1]:
            words.pop()
        # Empty cells at the end are gaps, but without separators nothing says which marker is missing.
        if len(words) < width and (separator is None or len(words) % 3 != 2):
            raise InputError(f"{path}, line {number}: {len(words)} values where {width} belong; export it again")
        if len(words) % 3 != 2:
            raise InputError(f"{path}, line {number}: values are left over after the last marker; remove them")
        rows[number] = values((words + [""] * width)[:width], f"line {number}")
    data = np.array(list(rows.values())).reshape(len(rows), width)
    positions = _on_frames(path, list(rows), data[:, 0], data[:, 2:].reshape(len(rows), len(labels), 3))
    if not fps > 0 and len(data) > 1 and data[-1, 1] > data[0, 1]:
        fps = (len(positions) - 1) / (data[-1, 1] - data[0, 1])
    notes = (f"the header promises {promised:.0f} frames",) if promised > len(positions) + 1 else ()
    return MarkerFile(positions, tuple(labels), fps if fps > 0 else None, stated.get("units") or None, notes)


def _on_frames(path: str | os.PathLike[str], lines: list[int], frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Rows that the frame numbers skip become gaps."""
    steps = np.diff(frames)
    if not steps.any():
        return positions
    usual = collections.Counter(steps.tolist()).most_common(1)[0][0]
    if (wrong := ~(steps > 0) | (steps > _LONGEST_SKIP)).any():
        raise InputError(f"{path}, line {lines[wrong.argmax() + 1]}: the frame number is out of order; correct it")
    index = np.append(0, np.cumsum(np.maximum(np.round(steps / usual), 1))).astype(int)
    if index[-1] > len(frames) + _LONGEST_SKIP:
        raise InputError(f"{path}: its frame numbers skip {index[-1] + 1 - len(frames)} frames; split it into takes")
    filled = np.full((index[-1] + 1, *positions.shape[1:]), np.nan)
    filled[index] = positions
    return filled
