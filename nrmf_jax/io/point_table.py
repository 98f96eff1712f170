"""Tables of points in 2D or 3D, with a row for each frame (wide) or for each point of each frame (long)."""

import array
import contextlib
import datetime
import math
import os
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.ordering import last_number
from nrmf_jax.io.row_times import Column, place_rows, rate_of, resolution
from nrmf_jax.io.table_header import Header, Point, Row, read_header, split_cells
from nrmf_jax.io.text import GAPS, numbered_lines, numbers, read_text

TABLES = (".csv", ".tsv")
_NEXUS_SECTIONS = frozenset(("devices", "joints", "model outputs", "segments", "events", "trajectories"))
_COMMENT = re.compile(r'"?#(?!N/A|[A-Z/0]+[!?])')  # but no spreadsheet's error
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a number that may have a thousands separator
_RATES = (2.0, 500.0)  # frames a second, which tell the unit of times that are not in seconds


class PointTable(NamedTuple):
    """Points as the table has them. A rate or unit that it does not state is None.

    Attributes:
      points: NaN where they are missing.
      scores: Zero where they are missing, and one for the others if the table has no scores.
      names: After a colon, if the table says whose they are.
      first: The number of the first frame.
    """

    points: Float[np.ndarray, "frames points axes"]
    scores: Float[np.ndarray, "frames points"]
    names: tuple[str, ...]
    first: int
    fps: float | None
    units: str | None
    notes: tuple[str, ...]


class _Rows(NamedTuple):
    """The rows of data. Those with the same prefix, which names a person or a point, form a track."""

    lines: Int[np.ndarray, " rows"]
    frames: Column
    times: Column
    tracks: Int[np.ndarray, " rows"]
    prefixes: list[str]
    values: Float[np.ndarray, "rows columns"]


def read_point_table(path: str | os.PathLike[str]) -> PointTable:
    """Read a CSV or TSV file. Frames that its rows skip become gaps, as do points at 0 or at -1 on every axis."""
    text = read_text(path)
    header = read_header(path, text)
    axes = len(header.points[0].axes)
    if odd := next((point for point in header.points if len(point.axes) != axes), None):
        flat = min(odd, header.points[0], key=lambda point: len(point.axes))
        raise InputError(f"{path}: column {header.titles[flat.axes[0]]!r} has no Z, and others do; give all or none")
    scored = [index for index, point in enumerate(header.points) if point.score is not None]
    columns = [column for point in header.points for column in point.axes]
    rows = _read_rows(path, text, header, columns + [point.score for point in header.points if point.score is not None])
    index, first, fps, notes = _timing(path, header, rows)
    frames, count = int(index.max()) + 1, len(header.points)
    limits.check_take(path, frames, len(rows.prefixes) * count, "point")
    _check_once_each(path, header, rows, index)

    points = np.full((frames, len(rows.prefixes), count, axes), np.nan)
    points[index, rows.tracks] = rows.values[:, : len(columns)].reshape(-1, count, axes)
    scores = np.ones(points.shape[:-1])
    if (stated := rows.values[:, len(columns) :]).any(where=stated > 0):
        scores[index[:, None], rows.tracks[:, None], scored] = np.nan_to_num(stated, nan=1).clip(0)
    seen = np.isfinite(points).all(-1) & points.any(-1) & (points != -1).any(-1)
    points[~seen] = np.nan
    names = tuple(prefix + _own_name(header, point) for prefix in rows.prefixes for point in header.points)
    scores = (scores * seen).reshape(frames, -1)
    return PointTable(points.reshape(frames, -1, axes), scores, names, first, fps, header.units, tuple(notes))


def _own_name(header: Header, point: Point) -> str:
    return "" if "point" in header.roles else point.name


def _data(path: str | os.PathLike[str], text: str, header: Header) -> Iterator[tuple[int, Row]]:
    """The cells below the header, one for each of its titles, without comments."""
    for number, line in numbered_lines(text, strip=" "):
        if number <= header.line or _COMMENT.match(line):
            continue
        cells = split_cells(f"{path}, line {number}", line, header.separator)
        if header.program == "Nexus" and cells[0].lower() in _NEXUS_SECTIONS:
            return
        if any(cells[len(header.titles) :]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} values under {len(header.titles)} titles; name every column, "
                "and quote numbers that hold the separator"
            )
        if any(len(cells) in point.axes[1:] for point in header.points) and len(cells) > 1:
            raise InputError(
                f"{path}, line {number}: ends before column {header.titles[len(cells)]!r}; export it again"
            )
        yield number, cells + [""] * (len(header.titles) - len(cells))


def _read_rows(path: str | os.PathLike[str], text: str, header: Header, columns: list[int]) -> _Rows:
    roles, parser = header.roles, _Numbers(path, header.titles)
    is_dated = "frame" in roles or "time" in roles or "point" in roles
    table, prefixes, cameras = array.array("d"), dict[str, int](), set[str]()
    count = filled = 0
    for number, cells in _data(path, text, header):
        named = {role: cells[column] for role, column in roles.items()}
        # Where rows are only counted, an empty one is a frame in which nobody was seen.
        if not any(cells) and is_dated:
            continue
        cameras.add(named.get("camera", ""))
        if len(cameras) > 1:
            title = header.titles[roles["camera"]]
            raise InputError(
                f"{path}: column {title!r} names several cameras; save a table for each, or give 3D points"
            )
        if named.get("point") == "":
            raise InputError(
                f"{path}, line {number}: column {header.titles[roles['point']]!r} is empty; name the point"
            )
        prefix = f"{named['person']}:" if "person" in roles else ""
        prefix += "_".join(named[role] for role in ("group", "point") if role in roles)
        track = prefixes.setdefault(prefix, len(prefixes))
        frame = parser.frame(number, cells, roles["frame"]) if "frame" in roles else math.nan
        table.extend([number, frame, _seconds(named.get("time", "")), track, *parser.row(number, cells, columns)])
        count += 1
        filled = count if any(cells) else filled
        limits.check_take(path, count / len(prefixes), len(prefixes) * len(header.points), "point")
    if not filled:
        raise InputError(f"{path}: has no rows below its header; export it again")
    parser.check_grouping()
    data = np.frombuffer(table).reshape(count, -1)[:filled]
    return _Rows(data[:, 0].astype(int), data[:, 1], data[:, 2], data[:, 3].astype(int), list(prefixes), data[:, 4:])


class _Numbers:
    """Reads cells as numbers, and sees to it that a comma or a point means the same in all of them."""

    def __init__(self, path: str | os.PathLike[str], titles: Row) -> None:
        self.path = path
        self.titles = titles
        self.marks: dict[str, str] = {}  # where each was first seen
        self.has_decimals = False
        self.has_integers = False

    def row(self, line: int, cells: Row, columns: list[int]) -> list[float]:
        words = ["nan" if cells[column].lower() in GAPS else cells[column] for column in columns]
        joined = "".join(words)
        for mark in ".,":
            if mark not in self.marks and mark in joined:
                self.marks[mark] = self._where(line, cells, next(at for at in columns if mark in cells[at]))
        if len(self.marks) > 1:
            raise InputError(
                f"{self.marks[',']} has a comma, and other numbers have points; save them all with one decimal mark "
                "and no thousands separators"
            )
        if not self.has_decimals:
            self.has_decimals = any(re.search("[.,]", word) and not _GROUPED.fullmatch(word) for word in words)
            self.has_integers |= any(re.fullmatch(r"-?[1-9]\d+", word) for word in words)
        words = [word.replace(",", ".") for word in words] if "," in self.marks else words
        with contextlib.suppress(ValueError):
            return numbers(words, missing=True)
        return [self._one(line, cells, column, word) for column, word in zip(columns, words, strict=True)]

    def frame(self, line: int, cells: Row, column: int) -> float:
        """A frame's number, which may be part of a picture's name."""
        stem, _, suffix = cells[column].rpartition(".")
        if suffix.isalpha() and (number := last_number(stem)) is not None:
            return number
        if not (value := self._one(line, cells, column, cells[column].replace(",", "."))).is_integer():
            raise InputError(f"{self._where(line, cells, column)} is no frame number; give whole numbers")
        return value

    def check_grouping(self) -> None:
        if self.marks and self.has_integers and not self.has_decimals:
            where = next(iter(self.marks.values()))
            raise InputError(f"{where} may have decimals or thousands; save the numbers without thousands separators")

    def _one(self, line: int, cells: Row, column: int, word: str) -> float:
        try:
            return numbers([word], missing=True)[0]
        except ValueError:
            raise InputError(f"{self._where(line, cells, column)} is not a usable number; correct it") from None

    def _where(self, line: int, cells: Row, column: int) -> str:
        return f"{self.path}, line {line}, column {self.titles[column][:40]!r}: {cells[column][:40]!r}"


def _seconds(cell: str) -> float:
    """A time as a number, on a clock or with a date. NaN if it is none of those."""
    cell = cell.replace(",", ".")
    with contextlib.suppress(ValueError):
        return float(cell or "nan")
    if clock := re.fullmatch(r"(?:(\d{1,4}):)?(\d\d?):(\d\d\.?\d*)", cell):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(cell).replace(tzinfo=datetime.UTC).timestamp()
    return math.nan


def _timing(
    path: str | os.PathLike[str], header: Header, rows: _Rows
) -> tuple[Int[np.ndarray, " rows"], int, float | None, list[str]]:
    """Each row's frame, the number of the first, the rate, and notes."""
    if "frame" in header.roles:
        keys = rows.frames
    elif "time" in header.roles and len(rows.prefixes) > 1:
        if not (timed := np.isfinite(rows.times)).all():
            where = f"{path}, line {rows.lines[timed.argmin()]}, column {header.titles[header.roles['time']]!r}"
            raise InputError(f"{where}: is no time; correct it, or add a column called 'frame'")
        keys = rows.times
    else:
        counts = Counter[int]()
        keys = np.array([counts.update([track]) or counts[track] for track in rows.tracks.tolist()], float)
    distinct, examples, inverse = np.unique(keys, return_index=True, return_inverse=True)
    frames = distinct if "frame" in header.roles else np.arange(len(distinct), dtype=float)
    if len(frames) == 1:
        return inverse, int(frames[0]), header.fps, []
    times = _in_seconds(rows.times[examples], frames)
    index, step = place_rows(path, rows.lines[examples].tolist(), frames, times)
    if not times.any() and not header.fps:  # The rate that the user gives is then that of the frame numbers.
        notes = [
            f"column {header.titles[at]!r} gives no rate; see `fps`"
            for role, at in header.roles.items()
            if role == "time"
        ]
        return step * index[inverse], int(frames[0]), None, notes
    fps, notes = rate_of(header.fps or math.nan, step, times, int(index[-1]))
    whole = round(float(fps))
    if times.any() and whole and abs(index[-1] / whole - times[-1]) <= resolution(times) + 1e-6:
        fps = whole
    return index[inverse], int(frames[0]) // step, float(fps), notes


def _in_seconds(times: Column, frames: Column) -> Column:
    """From the first, in the unit that gives a usual rate. Zeros if there is none, or if they do not always rise."""
    if np.isfinite(times).all() and (np.diff(times) > 0).all():
        rate = np.median(np.diff(frames) / np.diff(times))
        for per_second in (1, 1e3, 1e6, 1e9):
            if _RATES[0] <= rate * per_second <= (_RATES[1] if per_second > 1 else 4 * _RATES[1]):
                return (times - times[0]) / per_second
    return np.zeros(len(times))


def _check_once_each(
    path: str | os.PathLike[str], header: Header, rows: _Rows, index: Int[np.ndarray, " rows"]
) -> None:
    places = index * len(rows.prefixes) + rows.tracks
    repeats = np.setdiff1d(np.arange(len(places)), np.unique(places, return_index=True)[1])
    if len(repeats):
        title = header.titles[header.roles.get("frame", header.roles.get("time", 0))]
        raise InputError(
            f"{path}, line {rows.lines[repeats[0]]}: column {title!r} repeats an earlier frame; keep one take in a "
            "table, and tell people apart in a column called 'person'"
        )
