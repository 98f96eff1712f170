"""What the columns of a table of points are, by the rows above its data."""

import csv
import itertools
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from nrmf_jax.errors import InputError, UnusableError
from nrmf_jax.io import limits
from nrmf_jax.io.text import numbered_lines

Row = list[str]
_SEPARATORS = "\t,;|"  # and else spaces
_HEAD_LINES = 200  # in which the header must end. Qualisys lists a take's events above it
_NEXUS = re.compile(r"""^["']?Trajectories["']?[\t,; ]*$""", re.MULTILINE | re.IGNORECASE)
_SCORES = "visibility|vis|likelihood|confidence|conf|score|probability|prob|[vcs]"
_PART = f"(?P<part>[xyz]|{_SCORES})"
# The ways to join a point's name and a coordinate in one cell: nose_x and NoseX, or x_nose and x12.
_JOINED = (
    re.compile(f"(?P<name>.*?)[\\W_]*{_PART}(?:[\\W_]?(?:coord|coordinate|pos|px|norm))?", re.IGNORECASE),
    re.compile(f"{_PART}(?:[\\W_]+|(?=\\d))(?P<name>.+)", re.IGNORECASE),
)
_ALONE = re.compile(f"{_PART}\\d*", re.IGNORECASE)
_NUMBER = re.compile(r"[-+.,\d]+|null|nan", re.IGNORECASE)
_UNIT = re.compile(r" ?[(\[] ?(\w+) ?[)\]]$")
_METRIC = {"millimeters": "mm", "centimeters": "cm", "meters": "m"}
# The other columns, by their names without case or punctuation. Of several, the first here counts.
_ROLES = {
    "frame": "frame frames framenumber framenum frameno framenr frameindex frameidx frameid syncindex fnum",
    "time": "time times timeseconds timesec timems timestamp timestamps timestampms frametime seconds t",
    "point": "keypoint keypointname landmarkname pointname jointname markername bodypart landmark joint marker point "
    "keypointid landmarkid landmarkindex landmarkidx pointid jointid markerid name label id index",
    "group": "model type",
    "person": "person personid individual individuals subject track trackid poseid objectid",
    "camera": "camera cameraid cam camid port",
}
_FEWEST_WIDE = 4  # points in a row. With fewer, each row is one point


class Point(NamedTuple):
    """The columns of one point."""

    name: str
    axes: tuple[int, ...]
    score: int | None = None


class Header(NamedTuple):
    """How to read the rows.

    Attributes:
      line: The number of its last line.
      titles: What messages call each column.
      points: One, if each row is a point and names it.
      roles: The column of the "frame", "time", "point", "group", "person" and "camera", as far as there is one.
      program: The system for markers that wrote it, if it says.
    """

    separator: str
    line: int
    titles: Row
    points: list[Point]
    roles: dict[str, int]
    fps: float | None = None
    units: str | None = None
    program: str | None = None


def read_header(path: str | os.PathLike[str], text: str) -> Header:
    """Find the separator and the columns.

    Raises:
      UnusableError: The table is not one of points.
    """
    section = _NEXUS.search(text)  # Nexus may write forces and angles first.
    lines = list(itertools.islice(numbered_lines(text, section.start() if section else 0, strip=" "), _HEAD_LINES))
    found = [header for separator in _SEPARATORS for header in _candidates(path, lines, separator)]
    found = found or list(_candidates(path, lines, " "))
    header = max(found, key=lambda header: (_is_complete(header), len(header.points)), default=None)
    if not (header and _is_complete(header)) and any("knee_angle_r" in line for _, line in lines):
        raise UnusableError(f"{path}: holds joint angles, not points; give the take that they were computed from")
    if header is None:
        raise UnusableError(
            f"{path}: no row names the coordinates of points; add a header such as frame,nose_x,nose_y,left_eye_x,..."
        )
    if len(header.points) >= _FEWEST_WIDE:
        roles = {role: column for role, column in header.roles.items() if role not in ("point", "group")}
        return header._replace(roles=roles, program="Nexus" if section else header.program)
    if "point" not in header.roles:
        raise UnusableError(
            f"{path}: column {header.titles[header.points[0].axes[0]]!r} holds coordinates, but no column says of "
            f"which point; add one called 'keypoint', or give {_FEWEST_WIDE} or more points in each row"
        )
    # A row may hold its point twice: in the image, with its score, and in the world.
    point = next((point for point in header.points if "world" in point.name.lower()), header.points[0])
    score = next((each.score for each in (point, *header.points) if each.score is not None), None)
    return header._replace(points=[point._replace(score=score)])


def split_cells(where: str, line: str, separator: str) -> Row:
    """The cells of a line, stripped."""
    if line.count(separator) >= limits.COLUMNS:
        raise InputError(f"{where}: over the limit of {limits.COLUMNS:,} columns; export fewer points")
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error as error:
        raise InputError(f"{where}: is damaged ({error}); export it again") from None


def _is_complete(header: Header) -> bool:
    return len(header.points) >= _FEWEST_WIDE or "point" in header.roles


def _candidates(path: str | os.PathLike[str], lines: list[tuple[int, str]], separator: str) -> Iterator[Header]:
    """The rows that name coordinates, up to the first that is a whole header. One above it may list fx, fy, cx, cy."""
    above: list[Row] = []
    for (number, line), below in itertools.zip_longest(lines, lines[1:]):
        cells = split_cells(f"{path}, line {number}", line.removeprefix("#"), separator)
        if header := _titled(path, separator, number, cells, above):
            if below:
                header = _with_units(header, below[0], split_cells(f"{path}, line {below[0]}", below[1], separator))
            yield _with_statements(header, above)
            if _is_complete(header):
                return
        elif sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) < max(len(cells) / 2, _FEWEST_WIDE):
            above.append(cells)
        elif listed := [row[1:] for row in above if row and row[0].upper() == "MARKER_NAMES" and any(row[1:])]:
            yield _with_statements(_untitled(separator, number, cells, list(filter(None, listed[0]))), above)
            return


def _titled(path: str | os.PathLike[str], separator: str, line: int, cells: Row, above: list[Row]) -> Header | None:
    plain = [_UNIT.sub("", cell) for cell in cells]
    if not (points := _stacked(plain, above) or _joined(path, plain)):
        return None
    titles = list(cells)
    for point in points:
        for column in filter(lambda column: _ALONE.fullmatch(plain[column]), point.axes):
            titles[column] = f"{point.name} {cells[column]}".strip()
    unit = _UNIT.search(cells[points[0].axes[0]])
    return Header(separator, line, titles, points, _roles(plain, points), units=unit[1].lower() if unit else None)


def _roles(cells: Row, points: list[Point]) -> dict[str, int]:
    taken = {column for point in points for column in (*point.axes, point.score)}
    plain = {re.sub(r"[\W_]", "", cell.lower()): column for column, cell in enumerate(cells) if column not in taken}
    roles = {role: [plain[name] for name in names.split() if name in plain] for role, names in _ROLES.items()}
    if 0 not in taken and cells[0].lower() in ("", "coords", "index") and len(points) >= _FEWEST_WIDE:
        roles["frame"].append(0)  # the index of a data frame
    return {role: columns[0] for role, columns in roles.items() if columns}


def _joined(path: str | os.PathLike[str], cells: Row) -> list[Point]:
    """The points of a header of one row."""
    readings = []
    for pattern in _JOINED:
        parts: dict[str, dict[str, list[int]]] = {}
        for column, cell in enumerate(cells):
            if len(cell) < limits.NAME_LENGTH and (match := pattern.fullmatch(cell)):
                part = match["part"].lower()
                parts.setdefault(match["name"], {}).setdefault(part if part in "xyz" else "score", []).append(column)
        readings.append({name: found for name, found in parts.items() if "x" in found and "y" in found})
    points = []
    for name, found in max(readings, key=len).items():
        if len(found["x"]) > 1:
            raise InputError(f"{path}: column {cells[found['x'][0]]!r} comes twice; give each point its own name")
        points.append(
            Point(name, tuple(found[axis][0] for axis in "xyz" if axis in found), found.get("score", [None])[0])
        )
    return points


def _stacked(cells: Row, above: list[Row]) -> list[Point]:
    """The points of a row of X, Y and Z below rows that name them, as Nexus, Motive and DeepLabCut write it."""
    parts = [match["part"].lower() if (match := _ALONE.fullmatch(cell)) else "" for cell in cells] + ["", ""]
    scores_lead = next(filter(None, parts), "x") != "x"  # as when the columns have been sorted
    points = []
    for start in (column for column in range(len(cells)) if parts[column : column + 2] == ["x", "y"]):
        end = start + 2 + (parts[start + 2] == "z")
        beside = start - 1 if scores_lead else end
        points.append(Point("", tuple(range(start, end)), None if parts[beside] in ("", "x", "y", "z") else beside))
    if len(points) < 2:
        return []

    # The rows that say one thing of each point, by their own titles.
    said: dict[str, Row] = {}
    for index, row in enumerate(above):
        row = row + [""] * (len(cells) - len(row))
        if all(row[column] in ("", row[point.axes[0]]) for point in points for column in point.axes):
            values = [row[point.axes[0]] for point in points]
            if sum(map(bool, values)) > len(points) / 2:
                said["".join(row[: points[0].axes[0]]).lower() or str(index)] = values
    if not said:
        return []
    names = said.get("bodyparts") or said.get("name") or max(said.values(), key=lambda values: len(set(values)))
    if "individuals" in said:
        names = [f"{who}:{name}" for who, name in zip(said["individuals"], names, strict=True)]
    # Motive also lists the rotations and positions of bones and rigid bodies, and where it expects the markers.
    kept = list(range(len(points)))
    for wanted in (("position",), ("marker", "bone marker")):
        for values, word in itertools.product(said.values(), wanted):
            if chosen := [index for index in kept if values[index].lower() == word]:
                kept = chosen
    return [points[index]._replace(name=names[index]) for index in kept]


def _with_units(header: Header, line: int, cells: Row) -> Header:
    """With the row below the titles, if it holds their units."""
    column = header.points[0].axes[0]
    unit = "".join(cells[column : column + 1]).strip("()[]").lower()
    if unit in ("mm", "cm", "m", "px"):
        return header._replace(line=line, units=unit)
    return header._replace(line=line) if unit == "-" and not re.search(r"\d", "".join(cells)) else header


def _with_statements(header: Header, above: list[Row]) -> Header:
    """With the rate and the unit that Motive, Nexus or Qualisys states in the first rows."""
    rows = [[cell for cell in row if cell] for row in above]
    stated = {key.lower(): value for row in rows for key, value in itertools.pairwise(row)}
    if "format version" in stated:
        units = _METRIC.get(stated.get("length units", "").lower())
        return header._replace(fps=_rate(stated.get("export frame rate", "")), units=units, program="Motive")
    if "marker_names" in stated:
        return header._replace(fps=_rate(stated.get("frequency", "")), units="mm", program="Qualisys")
    if rows and [cell.lower() for cell in rows[0]] == ["trajectories"] and len(rows) > 1:
        return header._replace(fps=_rate("".join(rows[1])))
    return header


def _untitled(separator: str, line: int, first_row: Row, names: Row) -> Header:
    """The columns of a Qualisys table that only lists its markers. Two more of them are the frame and the time."""
    timed = len(list(itertools.dropwhile(lambda cell: not cell, reversed(first_row)))) % 3 == 2
    titles = ["Frame", "Time"] * timed + [f"{name} {axis}" for name in names for axis in "XYZ"]
    starts = range(2 * timed, len(titles), 3)
    points = [Point(name, (start, start + 1, start + 2)) for name, start in zip(names, starts, strict=True)]
    return Header(separator, line - 1, titles, points, {"frame": 0, "time": 1} if timed else {})


def _rate(cell: str) -> float | None:
    return float(cell.replace(",", ".")) or None if re.fullmatch(r"\d{1,6}([.,]\d+)?", cell) else None
