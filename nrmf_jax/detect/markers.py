"""One person's markers from a file, in metres with Y up."""

import math
import os
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import axes, human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.marker_sets import FEWEST, marker_sites, recognise
from nrmf_jax.detect.marker_labels import read_labels, subjects_of
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.marker_geometry import measure, rough_joints
from nrmf_jax.fitting.sources.markers import SIZES
from nrmf_jax.io.mapping import read_mapping
from nrmf_jax.io.marker_files import read_markers
from nrmf_jax.io.smpl_take import up_rotation

_LISTED = 6  # labels that are named when they are left out
# Heights in metres of the lowest marker: of someone standing on the floor, lying on it, and lying on a table.
_FOOT_MARKERS = 0.15
_LYING_MARKERS = 0.1
_TABLE = 1.2
_SUNK = 0.02  # metres by which a calibration may put the floor too high
_LEVEL = 0.5  # the sine of a lying body's slope
_MOSTLY = 0.6  # of the frames
_LIMBS = {
    "head": human.indices("head"),
    "trunk": human.indices("spine1", "spine2", "spine3", "collar"),
    "pelvis": human.indices("pelvis"),
    **{
        f"{side} {limb}": human.indices(*parts)[index::2]
        for limb, parts in {"arm": ("shoulder", "elbow", "wrist"), "leg": ("hip", "knee"), "foot": ("ankle",)}.items()
        for index, side in enumerate(("left", "right"))
    },
}


class MarkerTake(NamedTuple):
    """What `fit_markers` takes, the file's own up axis and unit in metres, and one printable line on what was found.

    Attributes:
      labels: Our names. Those of unknown markers that may be on the body are the file's, and end in "?".
      skipped: The file's other labels.
      own_labels: The file's for each of `labels`, without a subject before a colon.
    """

    positions: Float[np.ndarray, "frames markers 3"]
    labels: tuple[str, ...]
    fps: float
    up: str
    unit: float
    description: str
    skipped: tuple[str, ...]
    own_labels: tuple[str, ...]

    def usage(self, fitted: Float[np.ndarray, "frames markers 3"]) -> str:
        """How many of the file's labels a fit with these `markers` has used, and which limbs had none."""
        used = np.isfinite(fitted).any((0, 2)) & np.isfinite(self.positions).any((0, 2))
        names = [label for label, kept in zip(self.labels, used, strict=True) if kept and not label.endswith("?")]
        left = [label.removesuffix("?") for label, kept in zip(self.labels, used, strict=True) if not kept]
        left += self.skipped
        details = [f"{used.sum() - len(names)} placed by their motion"] * bool(used.sum() - len(names))
        if left:
            details.append(f"not {', '.join(map(repr, left[:_LISTED]))}" + ", ..." * (len(left) > _LISTED))
        carriers = np.where([name.endswith(("Hip", "HJC")) for name in names], 0, marker_sites(names).carriers)
        bare = [limb for limb, joints in _LIMBS.items() if not np.isin(joints, carriers).any()]
        return (
            f"{used.sum()} of {used.sum() + len(left)} labels used"
            + (f" ({'; '.join(details)})" if details else "")
            + (f", none on the {', '.join(bare)} (guessed)" if bare else ", on every limb")
        )


def read_marker_take(
    path: str | os.PathLike[str],
    *,
    fps: float | None = None,
    units: str | float | None = None,
    up: str | None = None,
    mapping: str | os.PathLike[str] | None = None,
    subject: str | None = None,
) -> MarkerTake:
    """Read one subject's markers from a file. Options that are not given come from the file or are detected.

    Args:
      path: A `.c3d` or `.trc` file, or a table of 3D points.
      fps: Its frames per second.
      units: Its unit of length, by name or in metres.
      up: Its up axis, such as "z" or "-y".
      mapping: A JSON file that gives the file's labels for known markers, such as `{"RELB": "EPICl"}`.
      subject: The prefix of the labels to read. By default the one with the most known markers.
    """
    file = read_markers(path)
    labels = list(file.labels) if mapping is None else _rename(file.labels, mapping, path)
    notes = list(file.notes)
    try:
        found = read_labels(labels, file.positions, subject)
        names, positions = tuple(found.names.values()), file.positions[:, list(found.names)]
        if np.isfinite(positions[..., 0]).sum(1).max() < FEWEST:
            raise InputError(f"no frame holds {FEWEST} known markers; check the labels and the gaps")
        if (fps := file.fps if fps is None else fps) is None:
            raise InputError("states no frame rate; give `fps`")
        unit = (
            _detect_units(file.units, float(measure(names, positions)[0]), notes)
            if units is None
            else axes.metres_per_unit(units)
        )
        up = up or _detect_up(names, unit * positions, notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if others := [other for other in subjects_of(labels) if other != found.subject]:
        notes.append(f"`subject` chooses another of {others}")
    parts = [f"{len(positions)} frames at {fps:g} fps" + (f" of {found.subject!r}" if found.subject else "")]
    parts += [*_gaps(positions), axes.describe_units(unit), f"{up} up", *notes, *found.notes]
    columns = [*found.names, *found.unknown]
    own = tuple(file.labels[column].rpartition(":")[2] for column in columns)
    unknown = tuple(f"{label}?" for label in own[len(names) :])
    skipped = tuple(label for column, label in enumerate(file.labels) if column not in columns)
    positions = unit * file.positions[:, columns] @ up_rotation(up).T
    return MarkerTake(positions, names + unknown, fps, up, unit, ", ".join(parts), skipped, own)


def _gaps(positions: Float[np.ndarray, "frames markers 3"]) -> list[str]:
    seen = np.isfinite(positions[..., 0])
    first, last = np.flatnonzero(seen.any(1))[[0, -1]]
    ends = [f"markers only in frames {first} to {last} (the rest is guessed)"] * bool(last - first + 1 < len(seen))
    return [*ends, f"{1 - seen[first : last + 1].mean():.1%} gaps"]


def _rename(labels: tuple[str, ...], mapping: str | os.PathLike[str], path: str | os.PathLike[str]) -> list[str]:
    renamed: dict[int, tuple[str, str]] = {}
    for name, label in read_mapping(mapping).items():
        if not (known := recognise(name)):
            raise InputError(f"{mapping}: {name!r} is not a known marker; use Vicon's names, such as LKNE")
        columns = [i for i, own in enumerate(labels) if label in (own, own.rpartition(":")[2])]
        if not columns:
            raise InputError(f"{mapping}: {path} has no marker {label!r}; correct the mapping")
        renamed |= {column: (labels[column].rpartition(":")[0], known[1]) for column in columns}
    kept = ["" if recognise(label) in renamed.values() else label for label in labels]
    return [":".join(renamed[column]) if column in renamed else label for column, label in enumerate(kept)]


def _detect_units(stated: str | None, size: float, notes: list[str]) -> float:
    """The stated unit, unless the body could not be that size."""
    unit = axes.UNITS.get((stated or "").lower())
    if unit and not (size * unit < SIZES[0] or size * unit > SIZES[1]):
        return unit
    likely = [name for name in ("m", "cm", "mm") if SIZES[0] < size * axes.UNITS[name] < SIZES[1]]
    if not likely or math.isnan(size):
        raise InputError("its markers are not a human's size in any usual unit; check the labels or give `units`")
    if unit:
        notes.append(f"though the file says {stated}")
    return axes.UNITS[likely[0]]


def _detect_up(names: tuple[str, ...], positions: Float[np.ndarray, "frames markers 3"], notes: list[str]) -> str:
    """The axis along which the body stands, unless it has no floor there and lies on something across Y or Z."""
    positions = positions[np.isfinite(positions[..., 0]).sum(1) >= FEWEST]
    positions = positions[:: 1 + len(positions) // 300]
    joints = rough_joints(names, positions, np.isfinite(positions).all(-1))[0]
    body = joints[:, human.indices("shoulder")].mean(1) - joints[:, human.indices("hip", "ankle")].mean(1)
    standing = axes.detect_up(joints, body, 0.82)
    lowest = {name: np.nanmin(positions @ axis, 1) for name, axis in axes.UP_AXES.items()}
    has_shanks = np.isin(marker_sites(names).carriers, human.indices("knee", "ankle")).any()
    if not has_shanks or abs(np.median(lowest[standing])) < _FOOT_MARKERS:
        return standing
    # Markerless data often stands along Y or Z with its floor at any height, so it takes more to overrule those.
    highest = _LYING_MARKERS if standing in ("y", "z") else _TABLE
    for name in sorted({"y", "z"} - {standing}, key=lambda name: abs(np.median(lowest[name]))):
        supported = (lowest[name] > -_SUNK) & (lowest[name] < highest)
        level = np.abs(quat.unit(body) @ axes.UP_AXES[name]) < _LEVEL
        if np.mean(supported & level) > _MOSTLY:
            notes.append("lying down")
            return name
    notes.append("though no floor at zero confirms that axis")
    return standing
