"""One person's keypoints in every view, from a detector's files or arrays."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from nrmf_jax.arrays import AnyArray, is_traced, numbers
from nrmf_jax.body.axes import UP_AXES
from nrmf_jax.body.camera import Camera, guess_camera, guess_size
from nrmf_jax.body.layouts import BLAZEPOSE_COUNTS, SCORE, from_layout, is_blazepose
from nrmf_jax.body.motion import check_fps
from nrmf_jax.detect.layouts import choose_layout, has_relative_depth
from nrmf_jax.detect.several_views import AUTO, follow_views, warn_if_ambiguous
from nrmf_jax.detect.shots import lone_camera, takes_in
from nrmf_jax.detect.sides import unflip, untangle
from nrmf_jax.detect.tables import read_view
from nrmf_jax.detect.timing import Timing
from nrmf_jax.detect.tracking import Person, follow
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.views import Views, standing_direction
from nrmf_jax.io.calibration import read_cameras
from nrmf_jax.io.detections import USUAL_FPS, Detections, Shot, from_array

View = AnyArray  # or a path, or `Detections`
Cameras = Sequence[Camera] | str | os.PathLike[str] | None
_NEAREST, _FARTHEST = 0.02, 200.0  # metres between cameras
_EDGE = 0.02  # of an image: how far beyond it a keypoint may be that is still seen
_PIXELS = (4, 1e5)  # the range in which the largest coordinates lie


class Footage(NamedTuple):
    """One person, as the cameras saw them.

    Attributes:
      pixels: With the detector's score last.
      layout: The one in which they were read.
      first: The number of the first frame.
      landmarks: From BlazePose, its landmarks in space, or zeros where only its pixels are known.
      shot: The part of a lone video that this is.
      timing: Of several views, which have been brought to the first one's frames.
      self_calibrated: Whether the cameras were found from the person. Their world is then the first one's frame.
      outside: The keypoints that the detector put beyond the image's edge, if that is known.
    """

    pixels: Float[AnyArray, "views frames 25 3"]
    cameras: tuple[Camera, ...]
    layout: str
    fps: float
    first: int = 0
    landmarks: Float[AnyArray, "views frames 25 3"] | None = None
    shot: Shot | None = None
    timing: Timing | None = None
    self_calibrated: bool = False
    outside: Bool[np.ndarray, "views frames 25"] | None = None

    @classmethod
    def of(cls, rows: AnyArray, cameras: Sequence[Camera], layout: str, fps: float, first: int = 0) -> "Footage":
        """From rows of pixels and a score, and perhaps landmarks in space."""
        landmarks = rows[..., -3:] * (rows.shape[-1] > 3) if is_blazepose(layout) else None
        return cls(rows[..., :3], tuple(cameras), layout, fps, first, landmarks)


def read_footage(
    views: Sequence[View],
    cameras: Cameras,
    *,
    layout: str | None,
    fps: float | None,
    person: int,
    size: tuple[int, int] | None = None,
    focal: float | None = None,
    offsets: Sequence[float] | None = None,
) -> Footage:
    """`read_takes` for one person in one take, which is the first if a video has cuts.

    Nothing can be found in traced views: each must be one person's keypoints, and is taken as it is.
    """
    known = _checked_cameras(cameras, views)
    if known is not None and is_traced(views, known):
        if offsets is not None:
            raise InputError("traced views are taken as they are; line them up yourself, and drop `offsets`")
        return _as_given(views, known, layout, _rate([], fps))
    if person == "all":
        raise InputError("one fit is of one person; give a number for `person`, or use `fit_shots`")
    first, *later = read_takes(
        views, known or cameras, layout=layout, fps=fps, person=person, size=size, focal=focal, offsets=offsets
    ).values()
    warn_if_ambiguous(first[person].timing)
    if later:
        warnings.warn(
            f"the video has {len(later) + 1} takes; this is the first, and `fit_shots` fits all", stacklevel=2
        )
    return first[person]


def read_takes(
    views: Sequence[View],
    cameras: Cameras,
    *,
    layout: str | None,
    fps: float | None,
    person: Person,
    size: tuple[int, int] | None = None,
    focal: float | None = None,
    offsets: Sequence[float] | None = None,
) -> dict[int, dict[int, Footage]]:
    """The people who are asked for, by their shot's number and then their own. Shots without them are left out."""
    cameras = _checked_cameras(cameras, views)
    if offsets is not None and len(views) == 1:
        raise InputError("`offsets` are between several views; drop them")
    takes, errors = {}, []
    for number, take in takes_in([_in_pixels(_read(view), size) for view in views], cameras).items():
        try:
            takes[number] = _read_people(take, cameras, layout, fps, person, size, focal, offsets)
        except InputError as error:
            errors.append(error)
    if not takes:
        raise errors[0]
    return takes


def _read_people(
    views: Sequence[Detections],
    cameras: Sequence[Camera] | None,
    layout: str | None,
    fps: float | None,
    person: Person,
    size: tuple[int, int] | None,
    focal: float | None,
    offsets: Sequence[float] | None,
) -> dict[int, Footage]:
    """Find the layout, a lone camera, whom to follow, and swaps of left and right."""
    given_size, size = size, size or views[0].size
    rates = [_rate([view, *views], fps) for view in views]
    fps = rates[0]
    if len({view.people[0].shape[1:] for view in views}) > 1:
        raise InputError("the views have different numbers of keypoints; use one detector for all")
    layout = choose_layout(np.concatenate([people[..., :3] for view in views for people in view.people]), layout)
    views = [view._replace(people=[from_layout(x, layout, score=SCORE) for x in view.people]) for view in _align(views)]
    seen = np.concatenate([people[people[..., SCORE] > 0, :2] for view in views for people in view.people])
    if not len(seen):
        raise InputError("nobody is seen in any frame; check the detector's output")
    if not _PIXELS[0] < np.percentile(np.abs(seen), 99) < _PIXELS[1]:
        raise InputError("the keypoints are not in pixels; if they run from 0 to 1, give `image_size` or scale them")
    if focal is not None and not size:
        raise InputError("`focal` needs `image_size`, which tells where the image's centre is")
    if len(views) > 1:
        known: dict[str, Any] = {"rates": rates, "offsets": offsets, "size": given_size, "focal": focal}
        everyone, placed, timing = follow_views(views, cameras, person=person, blazepose=is_blazepose(layout), **known)
        footages = {number: Footage.of(rows, placed, layout, fps, views[0].first) for number, rows in everyone.items()}
        return {number: each._replace(timing=timing, self_calibrated=not cameras) for number, each in footages.items()}
    shot = views[0].shots[0] if len(views[0].shots) == 1 else None
    if shot and size:
        cameras = [lone_camera(shot, size, cameras[0] if cameras else None, focal)]
    cameras = cameras or [guess_camera(size or guess_size(seen), focal)]

    people = {}
    for number, rows in follow(views, cameras, fps=fps, person=person).items():
        # The lifter has learned how BlazePose confuses the sides of single limbs.
        rows = np.stack([(unflip if is_blazepose(layout) else untangle)(view, fps=fps) for view in rows])
        outside = np.stack([_is_outside(each, view.size) for each, view in zip(rows, views, strict=True)])
        people[number] = Footage.of(rows, cameras, layout, fps, views[0].first)._replace(shot=shot, outside=outside)
    return people


def _is_outside(rows: Float[np.ndarray, "frames 25 n"], size: tuple[int, int] | None) -> Bool[np.ndarray, "frames 25"]:
    if size is None:
        return np.zeros(rows.shape[:2], bool)
    return (np.abs(rows[..., :2] / size - 0.5) > 0.5 + _EDGE).any(-1)


def _checked_cameras(cameras: Cameras, views: Sequence[View]) -> Sequence[Camera] | None:
    if not views:
        raise InputError("there are no keypoints; give at least one view")
    if isinstance(cameras, str) and cameras == AUTO:
        if len(views) == 1 or is_traced(views):
            raise InputError(
                "`cameras='auto'` finds the cameras of several views, outside `jit`; give those, or drop it"
            )
        return None
    if isinstance(cameras, str | os.PathLike):
        cameras = list(read_cameras(cameras).values())
    if cameras is None and (len(views) > 1 or is_traced(views)):
        which, otherwise = ("traced", "") if is_traced(views) else ("several", ", or `cameras='auto'` to find it")
        raise InputError(f"{which} views need a calibration; give `cameras`{otherwise}")
    if cameras is not None:
        _check_cameras(cameras, len(views))
    return cameras


def standing_axis(views: Views) -> str:
    """The axis of the world along which the person, from feet to shoulders, mostly appears."""
    if is_traced(views):
        raise InputError("traced views do not tell which way is up; give the calibration's up axis")
    direction = np.asarray(standing_direction(views))
    return max(UP_AXES, key=lambda name: direction @ UP_AXES[name])


def _read(view: View) -> Detections:
    if isinstance(view, Detections):
        return view
    if isinstance(view, str | os.PathLike):
        return read_view(view)
    return from_array(np.array(numbers(view, "keypoints"), float))


def _in_pixels(view: Detections, size: tuple[int, int] | None) -> Detections:
    """Without MediaPipe's depth in the image, and with fractions of an image of known size multiplied out."""
    everyone = np.concatenate(view.people)
    if everyone.shape[-1] == 3 and has_relative_depth(everyone):
        everyone[..., SCORE] = everyone[..., :2].any(-1)
    elif everyone.shape[-1] > 3 and everyone.shape[1] not in BLAZEPOSE_COUNTS:
        raise InputError(f"the keypoints have {everyone.shape[-1]} columns; give x, y and a confidence")
    elif everyone.shape[-1] == 4:
        everyone = np.delete(everyone, SCORE, -1)
    known = everyone[..., :2][np.isfinite(everyone[..., :2])]
    if size and known.size and np.percentile(np.abs(known), 99) < _PIXELS[0]:
        everyone[..., :2] *= size
    return view._replace(people=np.split(everyone, np.cumsum([len(people) for people in view.people])[:-1]))


def _rate(views: Sequence[Detections], given: float | None) -> float:
    stated = [view.fps for view in views if view.fps]
    check_fps(fps := (stated or [USUAL_FPS])[0] if given is None else given)
    return fps


def _as_given(views: Sequence[View], cameras: Sequence[Camera], layout: str | None, fps: float) -> Footage:
    arrays = [numbers(view, "keypoints") for view in views]
    shape = arrays[0].shape
    if len({array.shape for array in arrays}) > 1 or len(shape) not in (2, 3) or shape[-1] not in (2, 3, 6):
        raise InputError("traced views must be alike, and one person's: (frames, keypoints, 2), or 3 with a score")
    rows = jnp.stack(arrays).reshape(len(arrays), -1, *shape[-2:])
    rows = jnp.pad(rows, [(0, 0)] * 3 + [(0, 1)], constant_values=1) if shape[-1] == 2 else rows
    layout = choose_layout(rows[0, ..., :3], layout)
    return Footage.of(from_layout(rows, layout, score=SCORE), cameras, layout, fps)


def _align(views: Sequence[Detections]) -> list[Detections]:
    """Line the views up by their frame numbers."""
    first, ends = min(view.first for view in views), [view.first + len(view.people) for view in views]
    if max(view.first for view in views) >= min(ends):
        raise InputError("the views have no frame number in common; number simultaneous frames alike")

    def padded(frames: list, start: int) -> list:
        return [frames[0][:0]] * (start - first) + frames + [frames[0][:0]] * (max(ends) - start - len(frames))

    return [
        view._replace(
            people=padded(view.people, view.first),
            first=first,
            identities=view.identities and padded(view.identities, view.first),
        )
        for view in views
    ]


def _check_cameras(cameras: Sequence[Camera], views: int) -> None:
    if len(cameras) != views:
        raise InputError(f"there are {len(cameras)} cameras for {views} views; give one for each, in the same order")
    if is_traced(cameras):
        return
    centres = np.array([(-c.rotation.mT @ c.translation[..., None]).reshape(-1, 3)[0] for c in cameras])
    apart = np.ptp(centres, axis=0).max()
    if views > 1 and apart < _NEAREST:
        raise InputError("the cameras are all in one place; give each its own pose, and check `units`")
    if apart > _FARTHEST:
        raise InputError(f"the cameras are {apart:.0f} m apart; if that is millimetres, give `units='mm'`")
