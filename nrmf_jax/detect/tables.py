"""What the points of a table are: markers, or a detector's keypoints in one of the layouts."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human, keypoints
from nrmf_jax.body.layouts import COUNTS, LAYOUTS, UNUSED
from nrmf_jax.body.marker_sets import FEWEST, LOOSE, marker_sites, recognise
from nrmf_jax.detect.layouts import has_relative_depth
from nrmf_jax.errors import InputError, UnusableError
from nrmf_jax.io import limits
from nrmf_jax.io.detections import MAX_PEOPLE, Detections, read_detections
from nrmf_jax.io.point_table import TABLES, PointTable, read_point_table
from nrmf_jax.io.table_header import read_header
from nrmf_jax.io.text import read_text

_PARTS = {"Eye": "eye", "Ear": "ear", "BigToe": "big_toe", "SmallToe": "small_toe", "HEE": "heel"}
_PARTS |= {joint.title(): joint for joint in ("shoulder", "elbow", "wrist", "hip", "knee", "ankle")}
# The keypoint for each name that `recognise` gives. Programs disagree on where the neck and the head are.
_KEYPOINTS = {"Nose": "nose"} | {
    side[0].upper() + name: f"{side}_{part}" for side in ("left", "right") for name, part in _PARTS.items()
}
_NUMBERED = re.compile(r"(?:(?:body|pose|landmarks?|lm|keypoints?|kpt?|point|joint|mediapipe|p)[\W_]*)*(\d{1,6})", re.I)
_OTHER_PARTS = 100  # from this number on, Caliscope lists the hands and the face
_POSE_FIRST = (75, 501)  # MediaPipe's 33 landmarks, and then those of the hands or of the face
_NO_DEPTH = 0.02  # of the trunk's length
_MEDIAPIPE = "mediapipe33"
_WIDEST = "halpe26"  # the layout that has a place for every keypoint


class TableKeypoints(NamedTuple):
    """A table's points in the order of a layout, with a score last.

    Attributes:
      in_image: Whether they are pixels, or fractions of an image, perhaps with MediaPipe's depth.
    """

    points: Float[np.ndarray, "frames people points n"]
    in_image: bool
    table: PointTable


def read_keypoint_table(path: str | os.PathLike[str], layout: str | None = None) -> TableKeypoints:
    """Read a table whose points are named or numbered, or are in the order of `layout`."""
    return _arranged(path, read_point_table(path), layout)


def read_view(path: str | os.PathLike[str], layout: str | None = None) -> Detections:
    """The keypoints in one camera's images, from a table or from a detector's own files."""
    if Path(path).suffix.lower() not in TABLES:
        return read_detections(path)
    found = read_keypoint_table(path, layout)
    if not found.in_image:
        raise InputError(f"{path}: its points are in space, not in an image; fit it alone, without `cameras`")
    people = [frame[frame[..., -1].any(-1)] for frame in found.points]
    return Detections(people, found.table.first, fps=found.table.fps)


def may_hold_points(path: Path) -> bool:
    """Whether a table's header is one of points, or is damaged, which reading it will then report."""
    try:
        read_header(path, read_text(path))
    except InputError as error:
        return not isinstance(error, UnusableError)
    return True


def table_holds(path: str | os.PathLike[str], layout: str | None = None) -> str:
    """One of "markers", "pixels" and "points"."""
    if not layout and read_header(path, read_text(path)).program:
        return "markers"
    table = read_point_table(path)
    if not layout and table.points.shape[-1] == 3 and _are_markers(table.names):
        return "markers"
    return "pixels" if _arranged(path, table, layout).in_image else "points"


def _are_markers(labels: Sequence[str]) -> bool:
    """Whether they name landmarks on the skin, or nothing that a detector's would; a mapping can then name them."""
    names = {found[1] for label in labels if (found := recognise(label))}
    on_skin = [name for name in names - {*_KEYPOINTS, "Neck", "Head", "MidHip"} if marker_sites([name]).spreads < LOOSE]
    bare = [label.rpartition(":")[2] for label in labels]
    return len(on_skin) >= FEWEST or not (_by_name(bare) or _by_number(bare))


def _arranged(path: str | os.PathLike[str], table: PointTable, layout: str | None) -> TableKeypoints:
    people: dict[str, dict[str, int]] = {}
    for column, label in enumerate(table.names):
        person, _, name = label.rpartition(":")
        people.setdefault(person, {})[name] = column
    people.pop("single", None)  # DeepLabCut's name for points that belong to nobody
    names = list(dict.fromkeys(name for own in people.values() for name in own))
    order = _order(path, names, layout, mediapipe=_seems_mediapipe(table))
    if len(people) > MAX_PEOPLE:
        raise InputError(f"{path}: holds over {MAX_PEOPLE} people; keep the one to fit")
    limits.check_take(path, len(table.points), len(people) * len(order), "point")

    scored = np.pad(np.dstack([np.nan_to_num(table.points), table.scores]), ((0, 0), (0, 1), (0, 0)))
    points = scored[:, np.array([[own.get(name, -1) for name in order] for own in people.values()])]
    if not points[..., -1].any():
        raise InputError(f"{path}: nobody is seen in any frame; check the detector's output")
    in_image = table.points.shape[-1] == 2 or has_relative_depth(points)
    if not in_image and len(people) > 1:
        raise InputError(f"{path}: holds the 3D points of {len(people)} people; save a table for each")
    return TableKeypoints(points, in_image, table)


def _seems_mediapipe(table: PointTable) -> bool:
    """Whether the hips are at no depth and Y points down the trunk, as when a script saved a few of its landmarks."""
    named = _by_name(table.names)
    wanted = [f"{side}_{part}" for part in ("hip", "shoulder") for side in ("left", "right")]
    if table.points.shape[-1] != 3 or not named.keys() >= set(wanted):
        return False
    trunk = table.points[:, [table.names.index(named[name]) for name in wanted]]
    if not len(trunk := trunk[np.isfinite(trunk).all((1, 2))]):
        return False
    hips, shoulders = trunk[:, :2].mean(1), trunk[:, 2:].mean(1)
    return bool(np.abs(hips[:, 2]).mean() < _NO_DEPTH * np.mean(hips[:, 1] - shoulders[:, 1]))


def _order(path: str | os.PathLike[str], names: list[str], layout: str | None, *, mediapipe: bool) -> list[str]:
    """The table's name for each point of a layout, or `UNUSED`."""
    # Of MediaPipe's two kinds of landmarks, those in the world need no size of an image.
    in_world = {re.sub(r"[\W_]?world|^world[\W_]?", "", name, flags=re.I): name for name in names}
    spelt = {plain: name for plain, name in in_world.items() if plain != name} or dict(zip(names, names, strict=True))
    bare = list(spelt)
    if layout and "," in layout and not _by_number(bare):
        return list(spelt.values())
    if {name.lower() for name in bare} >= set(human.NAMES) and layout in (None, "smpl22"):
        lower = {plain.lower(): name for plain, name in spelt.items()}
        return [lower[joint] for joint in human.NAMES]
    if named := _by_name(bare):
        mediapipe |= any(re.search(r"foot[\W_]?index", name, re.I) for name in bare)
        chosen = LAYOUTS.get(layout or "") or LAYOUTS[_MEDIAPIPE if mediapipe else _WIDEST]
        return [spelt[named[name]] if name in named else UNUSED for name in chosen]
    if numbered := _by_number(bare):
        return [spelt.get(name, UNUSED) for name in numbered]
    if layout:
        return list(spelt.values())
    raise InputError(
        f"{path}: points such as {names[0][:40]!r} and {names[-1][:40]!r} name no side and joint; call them "
        "left_knee and so on, or name each in `layout`, as in nose,-,left_wrist"
    )


def _by_name(labels: Sequence[str]) -> dict[str, str]:
    """The label of each keypoint, if enough of the limbs have one. A prefix such as "body_" must be common to them."""
    groups: dict[str, dict[str, str]] = {}
    for label in labels:
        if (found := recognise(label.replace(".", "_"))) and found[1] in _KEYPOINTS:
            groups.setdefault(found[0], {}).setdefault(_KEYPOINTS[found[1]], label)
    best = max(groups.values(), key=len, default={})
    return best if np.isin(keypoints.NAMES, list(best))[keypoints.AT_JOINTS].sum() >= FEWEST else {}


def _by_number(labels: Sequence[str]) -> list[str]:
    """The labels in the order of their numbers, with `UNUSED` for numbers that are skipped."""
    found = {int(match[1]): label for label in labels if (match := _NUMBERED.fullmatch(label))}
    if len(found) < FEWEST:
        return []
    if _OTHER_PARTS - 1 not in found:
        found = {number: label for number, label in found.items() if number < _OTHER_PARTS}
    from_one = 0 not in found and len(found) == max(found, default=0) in (*COUNTS, *_POSE_FIRST)
    order = [found.get(number, UNUSED) for number in range(from_one, max(found, default=-1) + 1)]
    return order[: len(LAYOUTS[_MEDIAPIPE])] if len(order) in _POSE_FIRST else order
