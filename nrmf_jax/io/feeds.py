"""Frames as they happen: from a camera, or from a video that is played at its own rate."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from nrmf_jax.errors import InputError
from nrmf_jax.io.detections import USUAL_FPS
from nrmf_jax.io.film import Film, Frames, video_extra
from nrmf_jax.io.video_file import open_film

_FAR_BEHIND = 0.5  # seconds by which decoding may lag before it seeks
_LATE = 0.75  # frames by which a camera's image may be late and still be the next
_EARLY = 2  # frames by which a camera may run ahead of its stated rate
_PLAUSIBLE_FPS = (5, 240)  # Drivers that do not know their rate state 0, -1 or 1000.


class Feed(NamedTuple):
    """A source of images. `frames()` starts it, and numbers them by their time. `focal` is None if it is not stated."""

    size: tuple[int, int]
    fps: float
    focal: float | None
    frames: Callable[[], Frames]


@contextlib.contextmanager
def open_feed(source: int | Path, *, realtime: bool) -> Iterator[Feed]:
    """A camera by its number, or a video. Without `realtime`, a video gives every frame as soon as it is asked."""
    if isinstance(source, Path):
        film = open_film(source)
        fps = film.fps or USUAL_FPS
        yield Feed(film.size, fps, film.focal, (lambda: _played(film, fps)) if realtime else film.frames)
        return
    cv2 = video_extra("cv2")
    capture = cv2.VideoCapture(source)
    try:
        capture.set(cv2.CAP_PROP_BUFFERSIZE, 1)
        works, image = capture.read()
        if not works:
            raise InputError(
                f"camera {source}: gives no image; check that it is connected, permitted and free, or name a video"
            )
        stated = capture.get(cv2.CAP_PROP_FPS)
        fps = stated if _PLAUSIBLE_FPS[0] <= stated <= _PLAUSIBLE_FPS[1] else USUAL_FPS
        yield Feed((image.shape[1], image.shape[0]), fps, None, lambda: _captured(source, capture.read, fps))
    finally:
        capture.release()


def _played(film: Film, fps: float) -> Frames:
    """Each frame at its time."""
    start, frames = time.monotonic(), film.frames()
    while (frame := next(frames, None)) is not None:
        lag = time.monotonic() - start - frame[0] / fps
        if lag > _FAR_BEHIND and frame[0] < film.count - 1:
            # Seeking takes time too, so it aims ahead.
            frames = film.frames(min(frame[0] + round(2 * lag * fps), film.count - 1))
        else:
            time.sleep(max(-lag, 0))
        yield frame


def _captured(camera: int, read: Callable[[], tuple], fps: float) -> Frames:
    """Numbers are skipped when the camera is slower than it states, as in dim light."""
    read()  # This one has waited in the driver since the camera was opened.
    start, number = None, -1
    while True:
        works, image = read()
        if not works:
            raise InputError(f"camera {camera}: stopped giving images; check that it is connected")
        start = start or time.monotonic()
        due = (time.monotonic() - start) * fps
        if number + 1 <= due + _EARLY:
            number = max(number + 1, int(due + 1 - _LATE))
            yield number, image
