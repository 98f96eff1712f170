"""The people in several views of one take, on one clock, with the cameras that saw them."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import keypoints
from nrmf_jax.body.camera import Camera, guess_camera, guess_size
from nrmf_jax.body.layouts import SCORE
from nrmf_jax.detect.self_calibration import Lens, find_cameras
from nrmf_jax.detect.sides import untangle
from nrmf_jax.detect.timing import Timing, find_offsets, sampled
from nrmf_jax.detect.tracking import Person, Track, choose, find_candidates
from nrmf_jax.errors import InputError
from nrmf_jax.io.detections import Detections

AUTO = "auto"
_TELLING = 3  # the tracks of each view that are searched for offsets and cameras
# Standard deviations of the logarithm of a focal length, by where it comes from.
_FOCAL_SPREADS = {"given": 1e-4, "stated": 0.07, "measured": 0.1, "guessed": 0.3}


class Synchronised(NamedTuple):
    """Each person's keypoints at the first view's frames."""

    people: dict[int, Float[np.ndarray, "views frames 25 n"]]
    cameras: list[Camera]
    timing: Timing


def follow_views(
    views: Sequence[Detections],
    cameras: Sequence[Camera] | None,
    *,
    rates: Sequence[float],
    person: Person,
    blazepose: bool,
    offsets: Sequence[float] | None,
    size: tuple[int, int] | None,
    focal: float | None,
) -> Synchronised:
    """Find the offsets and the cameras, unless they are given, and then the people. The views are equally long."""
    if offsets is not None:
        offsets = _checked(offsets, len(views))
    tracks = [find_candidates(view, fps=rate, person=person) for view, rate in zip(views, rates, strict=True)]
    if not blazepose:  # The lifter has learned how that one confuses the sides.
        tracks = [[untangle(track, fps=rate) for track in view] for view, rate in zip(tracks, rates, strict=True)]
    telling = [view[:_TELLING] for view in tracks]
    if cameras is None:
        lenses = [_lens(view, size, focal) for view in views]
        find = functools.partial(find_cameras, lenses=lenses, rates=rates, blazepose=blazepose, offsets=offsets)
        try:
            cameras, timing = find(telling)
        except InputError:
            if not blazepose:
                raise
            # That detector may have turned the person back to front for a while, which spoils the whole track.
            cameras, timing = find([[part for track in view for part in _by_facing(track)] for view in telling])
    else:
        timing = find_offsets(telling, cameras, rates) if offsets is None else Timing(offsets, tuple(rates))

    count = len(views[0].people)
    if any(timing.offsets) or len(set(rates)) > 1:
        ends = [
            (_length(view) / rate - offset) * rates[0] for view, offset, rate in zip(views, *timing[:2], strict=True)
        ]
        frames = [timing.frames_of(view, max(round(max(ends)), 1)) for view in range(len(views))]
        tracks = [[sampled(track, at) for track in view] for view, at in zip(tracks, frames, strict=True)]
        cameras = [_at_frames(camera, at, count) for camera, at in zip(cameras, frames, strict=True)]
        count = len(frames[0])
    return Synchronised(choose(tracks, cameras, count, fps=rates[0], person=person), list(cameras), timing)


def describe_timing(timing: Timing | None) -> list[str]:
    """A remark on the offsets of several views."""
    if not timing:
        return []
    if not any(timing.offsets):
        return ["the views are taken as synchronised"]
    offsets = " ".join(f"{round(offset, 3) + 0:g}" for offset in timing.offsets)
    return [f"the views are lined up by offsets of {offsets} s"]


def doubts(timing: Timing | None) -> list[str]:
    """A remark on the offsets that the motion leaves open, if there are any."""
    if not timing or not timing.ambiguous:
        return []
    views = f"view{'s' * (len(timing.ambiguous) > 1)} {', '.join(str(view + 1) for view in timing.ambiguous)}"
    return [f"THE TIMING OF {views.upper()} IS UNSURE, since another offset fits as well; check it, or give `offsets`"]


def warn_if_ambiguous(timing: Timing | None) -> None:
    for remark in doubts(timing):
        warnings.warn(remark, stacklevel=3)


def _checked(offsets: Sequence[float], views: int) -> tuple[float, ...]:
    seconds = np.array(offsets, float)
    if seconds.shape != (views,) or not np.isfinite(seconds).all():
        raise InputError(f"there are {views} views; give as many `offsets`, each the seconds by which one began early")
    return tuple((seconds - seconds[0]).tolist())


def _by_facing(track: Track) -> list[Track]:
    """The frames that show the person's front, and those that show the back, with the longer part first."""
    left, right = np.moveaxis(track[:, keypoints.among("shoulder"), 0], 1, 0)
    front = (left > right)[:, None, None]
    parts = sorted([track * front, track * ~front], key=lambda part: -part[..., SCORE].sum())
    return [part for part in parts if part.any()]


def _lens(view: Detections, size: tuple[int, int] | None, focal: float | None) -> Lens:
    seen = np.concatenate([people[people[..., SCORE] > 0, :2] for people in view.people])
    size = size or view.size or guess_size(seen if len(seen) else np.ones((1, 2)))
    if focal is None and view.shots:
        return Lens(guess_camera(size, view.shots[0].focal), _FOCAL_SPREADS[view.shots[0].focal_source])
    return Lens(guess_camera(size, focal), _FOCAL_SPREADS["guessed" if focal is None else "given"])


def _length(view: Detections) -> int:
    """Up to the last frame that shows anybody."""
    return max((frame + 1 for frame, people in enumerate(view.people) if len(people)), default=0)


def _at_frames(camera: Camera, at: Float[np.ndarray, " frames"], count: int) -> Camera:
    """A camera that has a pose or a lens for each of its `count` frames, at the nearest to these."""
    rows = np.rint(at).astype(int).clip(0, count - 1)
    camera.extrinsics(count)  # refuses another number
    parts = {"matrix": 3, "rotation": 3, "translation": 2}
    moving = [
        name for name, axes in parts.items() if getattr(camera, name).ndim == axes and len(getattr(camera, name)) > 1
    ]
    return dataclasses.replace(camera, **{name: getattr(camera, name)[rows] for name in moving})
