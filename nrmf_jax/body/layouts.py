"""The orders in which programs list a body's points, by the names of our keypoints and joints."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import human, keypoints
from nrmf_jax.errors import InputError
from nrmf_jax.programs import rowwise

UNUSED = "-"
SCORE = 2  # the column of a keypoint in an image that holds its score. Any further ones are its place in space
_GUESSED = 0.25  # the score of a landmark that BlazePose could not see: it guesses those better than nothing does


def _spell(words: str, count: int = 0) -> tuple[str, ...]:
    """Names from a list in which `*` is left and then right, filled up to a count with points that are not used."""
    sides = ("left_", "right_")
    names = [word.replace("*", side) for word in words.split() for side in (sides if "*" in word else ("",))]
    return (*names, *[UNUSED] * (count - len(names)))


def _side(side: str, parts: str) -> str:
    return " ".join(part if part == UNUSED else f"{side}_{part}" for part in parts.split())


_ARM, _LEG = "shoulder elbow wrist", "hip knee ankle"
_COCO = "nose *eye *ear *shoulder *elbow *wrist *hip *knee *ankle"
_FEET = f"{_side('left', 'big_toe small_toe heel')} {_side('right', 'big_toe small_toe heel')}"
_OPENPOSE = f"nose mid_shoulder {_side('right', _ARM)} {_side('left', _ARM)}"
_OPENPOSE_BELOW = f"{_side('right', _LEG)} {_side('left', _LEG)} right_eye left_eye right_ear left_ear"
_MEDIAPIPE = (
    "nose - left_eye - - right_eye - *ear - - *shoulder *elbow *wrist - - - - - - *hip *knee *ankle *heel *big_toe"
)
_SMPL = " ".join(human.NAMES)
# Midpoints of other keypoints say nothing new, and are left out of fits. Of one count, the commonest comes first.
LAYOUTS = {
    "coco17": _spell(_COCO),
    "h36m17": _spell(
        f"pelvis {_side('right', _LEG)} {_side('left', _LEG)} spine2 neck head head_top "
        f"{_side('left', _ARM)} {_side('right', _ARM)}"
    ),
    "openpose18": _spell(f"{_OPENPOSE} {_OPENPOSE_BELOW}"),
    "body25": _spell(f"{_OPENPOSE} mid_hip {_OPENPOSE_BELOW} {_FEET}"),
    "body25b": _spell(f"{_COCO} neck head_top {_FEET}"),
    "kinect25": _spell(
        f"pelvis spine2 neck head {_side('left', _ARM)} - {_side('right', _ARM)} - "
        f"{_side('left', _LEG)} left_foot {_side('right', _LEG)} right_foot",
        25,
    ),
    "halpe26": _spell(f"{_COCO} head_top neck mid_hip *big_toe *small_toe *heel"),
    "mediapipe33": _spell(_MEDIAPIPE),
    "wholebody133": _spell(f"{_COCO} {_FEET}", 133),
    "halpe136": _spell(f"{_COCO} head_top neck mid_hip *big_toe *small_toe *heel", 136),
    **{f"holistic{count}": _spell(_MEDIAPIPE, count) for count in (543, 553)},  # without and with the irises
    **{f"smpl{count}": _spell(_SMPL, count) for count in (22, 24, 45)},
    **{f"smplh{count}": _spell(_SMPL, count) for count in (52, 73)},
    **{f"smplx{count}": _spell(_SMPL, count) for count in (55, 127, 144)},
}
COUNTS = sorted({len(names) for names in LAYOUTS.values()})


def names_in(layout: str) -> tuple[str, ...]:
    """The points of one of `LAYOUTS`, or of an order that is written out with commas."""
    if layout in LAYOUTS:
        return LAYOUTS[layout]
    names = tuple(name.strip() for name in layout.split(","))
    if len(names) == 1:
        raise InputError(f"unknown layout {layout!r}; give one of {', '.join(LAYOUTS)}, or names with commas between")
    for name in set(names) - {UNUSED}:
        if name not in (*human.NAMES, *keypoints.NAMES):
            raise InputError(f"the layout names {name!r}; use names such as left_wrist, and {UNUSED} for other points")
        if names.count(name) > 1:
            raise InputError(f"the layout names {name} twice; give each once")
    return names


def is_blazepose(layout: str) -> bool:
    """Whether it holds MediaPipe's landmarks, whose errors the lifter has learned."""
    return layout.startswith(("mediapipe", "holistic"))


BLAZEPOSE_COUNTS = [len(names) for name, names in LAYOUTS.items() if is_blazepose(name)]


def lists_joints(layout: str) -> bool:
    """Whether it is a skeleton's joints, and not a detector's keypoints."""
    return not set(names_in(layout)).isdisjoint(set(human.NAMES) - set(keypoints.NAMES))


def from_layout(
    points: Float[AnyArray, "*batch layout n"],
    layout: str,
    *,
    wanted: tuple[str, ...] = keypoints.NAMES,
    score: int = -1,
) -> Float[AnyArray, "*batch wanted n"]:
    """The rows with the wanted names, of which one column is a score. What is missing or not finite becomes zeros."""
    names = names_in(layout)
    chosen = points[..., np.array([names.index(name) if name in names else 0 for name in wanted]), :]
    return _zero_missing(chosen, np.isin(wanted, names), score=score, blazepose=is_blazepose(layout))


@rowwise(1, 0)
def _zero_missing(point: Array, listed: Array, *, score: int, blazepose: bool) -> Array:
    seen = listed & jnp.isfinite(point).all(-1) & (point[..., score] > 0)
    if blazepose:
        point = point.at[..., score].set(_GUESSED + (1 - _GUESSED) * point[..., score])
    return jnp.where(seen[..., None], point, 0)
