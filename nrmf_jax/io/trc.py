"""The markers of a TRC file, as Motion Analysis and OpenSim write it, or as a spreadsheet saves it again.

Cells may be separated by tabs, commas, semicolons or spaces. Thousands separators are refused. Empty cells, NaN, (0, 0,
0) and skipped frames are gaps. The rate is that of the rows, so every fourth frame of 100 fps is 25 fps. If `Time` and
`DataRate` disagree by over 1%, `Time` is believed, with a note, unless it is not in seconds.
"""

import array
import csv
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.marker_table import MarkerTable
from nrmf_jax.io.row_times import place_rows, rate_of
from nrmf_jax.io.text import GAPS, numbered_lines, numbers, read_text

_HEAD_LINES = 50
_DECIMAL_COMMA, _DECIMAL_POINT = re.compile(r",\d"), re.compile(r"\.\d")


def read_trc(path: str | os.PathLike[str]) -> MarkerTable:
    """Read a TRC file. Its rate is that of its rows, and rows that its frame numbers or times skip become gaps."""
    lines = numbered_lines(read_text(path))
    head = []
    for _, line in itertools.islice(lines, _HEAD_LINES):
        head.append(line)
        if re.match(r"""["']?frame\s*#""", line, re.IGNORECASE):
            break
    else:
        raise InputError(f"{path}: has no line of labels that starts with Frame#; export it as TRC")
    separator = next((mark for mark in "\t;,|" if mark in head[-1]), None)
    table = [_cells(path, line, separator) for line in head]
    names = table[-1][2:]
    labels = [name for name in names if name]
    if names[::3][: len(labels)] != labels and names[: len(labels)] != labels:
        labels = names[::3]  # Some markers have no label.
    table = [[cell.lower() for cell in row] for row in table]
    stated = next((dict(zip(a, b, strict=False)) for a, b in itertools.pairwise(table) if "datarate" in a), {})
    rate, promised = _values(f"{path}, header", [stated.get("datarate", ""), stated.get("numframes", "")])

    line_numbers, data = _rows(path, lines, separator, len(labels))
    if len(data) < 2:
        index, fps, notes = np.arange(len(data)), rate, list[str]()
    else:
        index, step = place_rows(path, line_numbers, data[:, 0], data[:, 1])
        fps, notes = rate_of(rate, step, data[:, 1], int(index[-1]))
    frames = int(index.max(initial=-1)) + 1
    limits.check_take(path, frames, len(labels), "marker")
    positions = np.full((frames, len(labels), 3), np.nan)
    positions[index] = data[:, 2:].reshape(len(data), len(labels), 3)
    if promised > frames + 1:
        notes.append(f"the header promises {promised:.0f} frames")
    return MarkerTable(positions, tuple(labels), fps if fps > 0 else None, stated.get("units") or None, tuple(notes))


def write_trc(
    path: str | os.PathLike[str], positions: Float[np.ndarray, "frames markers 3"], labels: Sequence[str], fps: float
) -> None:
    """Write markers that are in metres, in millimetres. OpenSim needs labels that differ and have no spaces."""
    names: list[str] = []
    for label in labels:
        word = "_".join(label.split()) or "marker"
        numbered = itertools.chain([word], (f"{word}_{count}" for count in itertools.count(2)))
        names.append(next(name for name in numbered if name not in names))
    frames, rate = len(positions), f"{fps:.10g}"
    stated = {"DataRate": rate, "CameraRate": rate, "NumFrames": frames, "NumMarkers": len(names), "Units": "mm"}
    stated |= {"OrigDataRate": rate, "OrigDataStartFrame": 1, "OrigNumFrames": frames}
    head: list[list[object]] = [
        ["PathFileType", 4, "(X/Y/Z)", "_".join(Path(path).name.split())],
        list(stated),
        list(stated.values()),
        ["Frame#", "Time", *(cell for name in names for cell in (name, "", ""))],
        ["", "", *(f"{axis}{number + 1}" for number in range(len(names)) for axis in "XYZ")],
    ]
    rows = np.column_stack([np.arange(frames) + 1, np.arange(frames) / fps, 1000 * positions.reshape(frames, -1)])
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", errors="surrogateescape") as file:
        file.writelines("\t".join(map(str, cells)) + "\n" for cells in [*head, []])
        np.savetxt(file, rows, ["%d", "%.6f", *["%.3f"] * 3 * len(names)], "\t")


def _cells(path: str | os.PathLike[str], line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"{path}: has a damaged line ({error}); export it again") from None


def _values(where: str, cells: list[str]) -> list[float]:
    # TRC has no thousands separators, so a comma inside a cell is a decimal comma, unless other cells have points.
    joined = " ".join(cells)
    if _DECIMAL_COMMA.search(joined) and _DECIMAL_POINT.search(joined):
        raise InputError(f"{where}: its numbers have both commas and points; save them without thousands separators")
    try:
        return numbers(["nan" if cell.lower() in GAPS else cell.replace(",", ".") for cell in cells], missing=True)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def _rows(
    path: str | os.PathLike[str], lines: Iterator[tuple[int, str]], separator: str | None, markers: int
) -> tuple[list[int], Float[np.ndarray, "rows columns"]]:
    """The numbers of the lines that hold data, and their frame numbers, times and coordinates."""
    width, values = 2 + 3 * markers, array.array("d")
    found: list[int] = []
    for number, line in lines:
        cells, where = _cells(path, line, separator), f"{path}, line {number}"
        if not any(cells) or line[0] == "#" or (not found and re.fullmatch(r"[Xx]\d*", next(filter(None, cells)))):
            continue
        while not cells[-1]:
            cells.pop()
        # Empty cells at the end are gaps, but without separators nothing says which marker is missing.
        if len(cells) < width and (separator is None or len(cells) % 3 != 2):
            raise InputError(f"{where}: {len(cells)} values where {width} belong; export it again")
        if len(cells) % 3 != 2:
            raise InputError(f"{where}: values are left over after the last marker; remove them")
        found.append(number)
        limits.check_take(where, len(found), markers, "marker")
        values.extend(_values(where, cells[:width]) + [np.nan] * (width - len(cells)))
    return found, np.array(values).reshape(len(found), width)
