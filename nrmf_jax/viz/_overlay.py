"""The reprojected fit, drawn over the keypoints or over the footage."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from PIL import Image, ImageDraw

from nrmf_jax.body import human, keypoints
from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.film import Film, Frames, video_extra
from nrmf_jax.io.video_file import CODECS, open_film, video_writer
from nrmf_jax.viz._pictures import _FAINT, _check, _line, _write

if TYPE_CHECKING:
    from nrmf_jax.fitting.result import Fit

_LEFT, _RIGHT, _MIDDLE = (36, 112, 210), (226, 110, 30), (110, 118, 134)
_NAMES = human.NAMES + keypoints.NAMES
_BONES: list[tuple[int, int]] = [
    *((joint, parent) for joint, parent in enumerate(human.PARENTS) if joint and joint not in human.TOES),
    *(
        (22 + k, keypoints.CARRIERS[k])
        for k in np.flatnonzero(keypoints.FEET | keypoints.among("nose", "head_top")).tolist()
    ),
]
_FINE = 3  # drawn this much larger, and then reduced


def reprojection(result: "Fit", *, columns: int = 8, size: int = 260) -> Image.Image:
    """A strip for each camera, `size` pixels high, that follows the person through `columns` frames.

    Rings are the detector's keypoints and lines are the fit. The left side is blue and the right orange.
    """
    _check(size, columns)
    fitted, line = result.reproject(), _line(size)
    frames = np.unique(np.linspace(0, fitted.shape[1] - 1, columns).round().astype(int))
    width = size * 4 // 5
    sheet = Image.new("RGB", (len(frames) * width, len(fitted) * (size + line)), "white")
    for view, (ours, theirs) in enumerate(zip(fitted[:, frames], np.asarray(result.keypoints)[:, frames], strict=True)):
        low, high = np.fmin.reduce(ours, 1), np.fmax.reduce(ours, 1)
        scale = 0.88 / np.fmax.reduce((high - low) / [width, size], None, initial=1e-3)
        for column, frame in enumerate(frames):
            shift = np.array([width, size]) / 2 - scale * (low[column] + high[column]) / 2
            cell = _cell(
                scale * ours[column] + shift, scale * theirs[column, :, :2] + shift, theirs[column, :, 2], size
            )
            left, top = column * width, view * (size + line)
            sheet.paste(cell, (left, top))
            label = f"camera {view + 1}, " * (len(fitted) > 1) + f"frame {result.first_frame + frame}"
            _write(sheet, label, left + width // 2, top + size, width, line * 3 // 4, _FAINT)
    return sheet


def overlay(
    result: "Fit | Sequence[Fit]",
    videos: Sequence[str | os.PathLike[str]],
    outputs: Sequence[str | os.PathLike[str]],
    *,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Write each camera's footage with a fit drawn on it, or those of several shots and people.

    It needs the extra `video`. An output is an `.mp4`, `.webm`, `.mov` or `.avi`; or a `.png` or `.jpg`, which gets
    the first fitted frame. The left side is blue and the right orange. Lines are thin where the person was not seen.
    """
    fits = list(result) if isinstance(result, Sequence) else [result]
    if not fits:
        raise InputError("there is no fit to draw; give at least one")
    fitted = [fit.reproject() for fit in fits]
    if isinstance(videos, str) or not len(videos) == len(outputs) == len(fitted[0]):
        raise InputError(f"the fit has {len(fitted[0])} cameras; give lists of as many videos and outputs")
    films = [open_film(video) for video in videos]
    for view, (film, output) in enumerate(zip(films, map(Path, outputs), strict=True)):
        late = film.first - min(each.first for each in films)
        # A rate that was given for the fit stands for those of all its films.
        own_rates = film.fps and films[0].fps and np.isclose(films[0].fps, fits[0].motion.fps)
        fps = film.fps if own_rates and film.fps else fits[0].motion.fps
        tracks = [_track(fit, points[view], view, fps, late) for fit, points in zip(fits, fitted, strict=True)]
        if output.suffix.lower() not in CODECS:
            number, image = next(film.frames(max(tracks[0].first, 0)))
            with atomic_path(output) as scratch:
                Image.fromarray(_draw_all(image, number, tracks)[..., ::-1]).save(scratch)
            continue
        with video_writer(output, film.size, fps) as write:
            for number, image in _as_played(film):
                write(_draw_all(image, number, tracks))
                if progress:
                    progress(number + 1, film.count)


class _Track(NamedTuple):
    """One fit in one film, from that film's frame `first`."""

    first: int
    pixels: Float[np.ndarray, "frames 47 2"]
    seen: Bool[np.ndarray, " frames"]


def _track(fit: "Fit", pixels: Float[np.ndarray, "frames 47 2"], view: int, fps: float, late: int) -> _Track:
    """At the frames of a view that has its own rate and offset, and whose numbers begin `late`."""
    step = fit.motion.fps / fps
    start = 0.0 if fit.offsets is None else float(fit.offsets[view]) * fps
    numbers = np.arange(round(start), round(start + (len(pixels) - 1) / step) + 1)
    at = np.clip((numbers - start) * step, 0, len(pixels) - 1)
    before, after, share = np.floor(at).astype(int), np.ceil(at).astype(int), (at % 1)[:, None, None]
    seen = np.asarray(fit.keypoints)[view, np.rint(at).astype(int), :, 2].max(-1) > 0
    return _Track(fit.first_frame - late + numbers[0], (1 - share) * pixels[before] + share * pixels[after], seen)


def _as_played(film: Film) -> Frames:
    """Each image stays for as long as frames were dropped after it."""
    frames = film.frames()
    number, image = next(frames)
    for following, next_image in frames:
        yield from ((held, image) for held in range(number, following))
        number, image = following, next_image
    yield number, image


def _draw_all(image: np.ndarray, number: int, tracks: Sequence[_Track]) -> np.ndarray:
    image = image.copy()
    for first, pixels, seen in tracks:
        if 0 <= number - first < len(pixels):
            draw_body(image, pixels[number - first], seen[number - first])
    return image


def draw_body(image: np.ndarray, fitted: Float[np.ndarray, "47 2"], seen: bool) -> None:
    """Draw the pixels of the joints and keypoints on an image in blue, green and red."""
    cv2, thickness = video_extra("cv2"), max(min(image.shape[:2]) // 220, 2) if seen else 1
    for end, start in _BONES:
        if np.isfinite(fitted[[end, start]]).all():
            ends = fitted[[start, end]].clip(-1e4, 1e4).round().astype(int).tolist()
            cv2.line(image, *ends, (255, 255, 255), thickness + 2 * int(seen), cv2.LINE_AA)
            cv2.line(image, *ends, _colour(_NAMES[end])[::-1], thickness, cv2.LINE_AA)


def _cell(
    fitted: Float[np.ndarray, "47 2"], seen: Float[np.ndarray, "25 2"], confidence: Float[np.ndarray, "25"], size: int
) -> Image.Image:
    image = Image.new("RGB", (_FINE * (size * 4 // 5), _FINE * size), "white")
    pen, thickness = ImageDraw.Draw(image), max(_FINE * size // 130, 1)
    fitted, seen = (np.clip(_FINE * points, -1e4, 1e4) for points in (fitted, seen))
    for name, point, score in zip(keypoints.NAMES, seen, confidence, strict=True):
        if score > 0 and np.isfinite(point).all():
            box = [*(point - 2 * thickness), *(point + 2 * thickness)]
            pen.ellipse(box, outline=_colour(name), width=max(thickness // 2, 1))
    for end, start in _BONES:
        if np.isfinite(fitted[[end, start]]).all():
            pen.line([*fitted[start], *fitted[end]], _colour(_NAMES[end]), thickness)
    return image.reduce(_FINE)


def _colour(name: str) -> tuple[int, int, int]:
    return _LEFT if name.startswith("left") else _RIGHT if name.startswith("right") else _MIDDLE
