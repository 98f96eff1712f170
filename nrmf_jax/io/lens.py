"""The focal length that a photo or a video states, in pixels."""

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

_FILM_DIAGONAL = math.hypot(36, 24)  # millimetres, of the 35 mm frame to which focal lengths are made equivalent
_SENSOR_WIDTH = 0.8  # of its diagonal: a phone's sensor is 4:3, and a video takes its whole width
_LENSES = (8, 2000)  # millimetres that are believed
_APPLE_KEY = b"camera.focal_length.35mm_equivalent"
_LONGEST = 1024  # bytes that are read of a key or a value


class _Box(NamedTuple):
    """One of the nested parts of a QuickTime or MP4 file, and where its content lies."""

    kind: bytes
    start: int
    end: int


def photo_focal(path: Path) -> float | None:
    """From EXIF, unless the photo has been cropped to another shape since."""
    from PIL import ExifTags, Image

    with Image.open(path) as photo:
        tags = photo.getexif().get_ifd(ExifTags.IFD.Exif)
        size = sorted(photo.size)
    try:
        taken = sorted([tags.get(ExifTags.Base.ExifImageWidth, 0), tags.get(ExifTags.Base.ExifImageHeight, 0)])
        if all(taken) and not math.isclose(taken[0] / taken[1], size[0] / size[1], rel_tol=0.02):
            return None
        return _in_pixels(float(tags.get(ExifTags.Base.FocalLengthIn35mmFilm, 0)), math.hypot(*size))
    except (TypeError, ValueError):
        return None


def video_focal(path: Path, size: tuple[int, int]) -> float | None:
    """From Apple's metadata. An iPhone puts it in the video's track, where FFmpeg does not look."""
    with path.open("rb") as file:
        for value in _apple_values(file, _Box(b"", 0, path.stat().st_size)):
            # A type and a locale, of four bytes each, and then text, a float or an integer.
            kind, content = int.from_bytes(value[:4]), value[8:]
            if kind == 1:
                millimetres = float(number[0]) if (number := re.match(rb"\d+(\.\d+)?", content)) else 0
            elif kind in (23, 24) and len(content) in (4, 8):
                (millimetres,) = struct.unpack(">f" if len(content) == 4 else ">d", content)
            else:
                millimetres = int.from_bytes(content[:8])
            return _in_pixels(millimetres, max(size) / _SENSOR_WIDTH)
    return None


def _in_pixels(millimetres: float, diagonal: float) -> float | None:
    return millimetres * diagonal / _FILM_DIAGONAL if _LENSES[0] <= millimetres <= _LENSES[1] else None


def _apple_values(file: BinaryIO, whole: _Box) -> Iterator[bytes]:
    """A `meta` box lists names in `keys`, and their values in `ilst` under their places in that list."""
    movies = _boxes(file, whole, b"moov")
    tracks = [track for movie in movies for track in _boxes(file, movie, b"trak")]
    for meta in (meta for owner in tracks + movies for meta in _boxes(file, owner, b"meta")):
        names = [name for keys in _boxes(file, meta, b"keys") for name in _boxes(file, keys, skip=8)]
        places = [place for place, name in enumerate(names, 1) if _read(file, name).endswith(_APPLE_KEY)]
        for items in _boxes(file, meta, b"ilst") if places else ():
            for item in _boxes(file, items, places[0].to_bytes(4)):
                yield from (_read(file, data) for data in _boxes(file, item, b"data"))


def _boxes(file: BinaryIO, parent: _Box, kind: bytes | None = None, *, skip: int = 0) -> list[_Box]:
    """Those in a box, up to the first that makes no sense."""
    found = []
    at = parent.start + skip
    while at + 8 <= parent.end:
        file.seek(at)
        length, name = struct.unpack(">I4s", file.read(8))
        if length == 1:
            length = int.from_bytes(file.read(8))
        if not 8 <= length <= parent.end - at:
            break
        if kind in (None, name):
            found.append(_Box(name, file.tell(), at + length))
        at += length
    return found


def _read(file: BinaryIO, box: _Box) -> bytes:
    file.seek(box.start)
    return file.read(min(max(box.end - box.start, 0), _LONGEST))
