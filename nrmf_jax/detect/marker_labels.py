"""What the labels of markers mean, where only their positions can tell.

`R.Knee` is a marker on the skin in a set of such markers, and the joint's centre among keypoints. A cluster's label,
such as `r_thigh1`, gives only the segment, and the fit finds the place.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.arrays import nanmean, nanmedian
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.marker_sets import FEWEST, ON_SKIN, Sites, choose_markers, marker_sites, recognise
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.fitting.marker_geometry import measure, rough_joints, usual_distances

Tracks = Float[np.ndarray, "frames markers 3"]
_SAMPLES = 100  # frames that are looked at
_MEDIAL = {"KNE": "KNM", "Knee": "KNM", "ANK": "MED", "Ankle": "MED", "ELB": "MEL", "Elbow": "MEL"}
_ACROSS = (0.04, 0.18)  # metres between the two sides of a joint
_TROCHANTERS = 0.68  # of a thigh's length: the hips' centres are about 0.45 apart, and markers beside them 0.85
_TOE_TIP = 0.255  # metres from the heel on an adult: the ball of the foot is at 0.22, and the tip at 0.27
_BENT, _THUMB_BACKWARDS = 0.6, -0.35  # the sine of a bent elbow, and the mean cosine at which no forearm is held
_STEADY, _LEEWAY = 0.04, 0.06  # metres: the scatter of a distance that can be checked, and what a person adds to it
_MISLABELLED = 0.2  # the share of labels that may be wrong. With more, the fit is left to say that this is no body
_NEAR, _SLIDING = 0.45, 0.03  # metres from a known marker, and by which a marker may wander on its segment
_GLIMPSE = 0.2  # of the frames: in fewer, anything may seem rigid
_COPY = 0.001  # metres: a column this near to a marker is that marker again
_NEARNESS = 0.1  # metres of wandering that are as bad as a metre from the bone
_LOOSE = 0.05  # metres: the spread of a place that was read from a first fit
_MOST = 112  # markers in all; a model's virtual points can be hundreds
# Metres from the bone within which markers, and their wands, lie. Toes and neck move too much on their own.
_REACH = human.per_joint(
    0.22, hip=0.2, knee=0.17, ankle=0.12, foot=0, neck=0, collar=0.14, shoulder=0.14, elbow=0.12, wrist=0.15
)


class Reading(NamedTuple):
    """One subject's markers.

    Attributes:
      names: Ours, by column.
      unknown: The other columns that keep near one of those, and so may be on the body.
      notes: Where the positions overruled a label.
    """

    subject: str
    names: dict[int, str]
    unknown: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


def read_labels(labels: Sequence[str], positions: Tracks, subject: str | None = None) -> Reading:
    """Name markers by their labels, their set and their positions, which may be in any units and on any axes."""
    seen = np.isfinite(positions).all(-1)
    # A label that comes twice is read from the column that has the most of it.
    order = np.argsort(-seen.sum(0), kind="stable").tolist()
    subject, chosen = choose_markers([labels[column] for column in order], subject)
    names = {order[place]: name for place, name in chosen.items()}
    frames = np.flatnonzero(seen[:, list(names)].sum(1) >= FEWEST)
    frames = frames[:: 1 + len(frames) // _SAMPLES]
    tracks = np.where(seen[frames, :, None], positions[frames], np.nan)
    if not len(frames) or not (size := measure(tuple(names.values()), tracks[:, list(names)])[0]) > 0:
        return Reading(subject, names)

    tracks = tracks / size
    for settle in (_medial_twins, _trochanters, _toe_tips):
        names |= settle(names, tracks, labels)
    wrong = _misplaced(names, tracks)
    names = {column: name for column, name in names.items() if column not in wrong}
    turned, others = _turned_wrists(names, tracks), set(subjects_of(labels)) - {subject}
    unknown = [
        column
        for column in order
        if column not in names
        and not _is_foreign(labels[column], subject, others)
        and _keeps_near(tracks[:, column], tracks[:, list(names)])
    ]
    notes = [f"{labels[column]!r} is not where its name says" for column in wrong]
    notes += [f"{labels[column]!r} is on the thumb's side" for column in turned if turned[column][1:] in ("WRA", "RSP")]
    names = dict(sorted((names | turned).items(), key=lambda item: item[1]))
    return Reading(subject, names, tuple(unknown[: max(_MOST - len(names), 0)]), tuple(notes))


def subjects_of(labels: Sequence[str]) -> list[str]:
    """The prefixes that have enough known markers for a fit."""
    counts = Counter(found[0] for found in set(map(recognise, labels)) if found)
    return sorted(subject for subject, count in counts.items() if count >= FEWEST)


def place_markers(motion: Motion, positions: Tracks, carriers: np.ndarray) -> tuple[np.ndarray, Sites]:
    """Which of these markers move rigidly with a segment of a fitted body, and their sites.

    Args:
      motion: Fitted to other markers.
      positions: In its frames and its world.
      carriers: Of those others. Segments beyond the last of them were guessed, so nothing is placed there.
    """
    frames = np.flatnonzero(np.isfinite(positions).any((1, 2)))
    frames = frames[:: 1 + len(frames) // (4 * _SAMPLES)]
    joints, axes = world_frames(Motion(motion.skeleton, motion.rotations[frames], motion.translation[frames], 1.0))
    local = np.einsum("tjab,tmja->tmjb", axes, positions[frames, :, None] - joints[:, None])
    (places, wander), travel = _scatter(local), _scatter(positions[frames])[1]
    children = [human.PARENTS.index(joint) if joint in human.PARENTS else 0 for joint in range(len(human.PARENTS))]
    bones = np.asarray(motion.skeleton.offsets)[children] * (np.array(children) > 0)[:, None]
    along = np.clip(np.sum(places * bones, -1) / (np.sum(bones**2, -1) + 1e-9), 0, 1)
    away = np.linalg.norm(places - along[..., None] * bones, axis=-1)
    # What stands still beside a still limb may as well be on the floor.
    rigid = (wander < _SLIDING) & (wander < travel[:, None] / 2)
    possible = rigid & (away < _REACH) & ancestry(human.PARENTS)[carriers].any(0)
    placed = np.flatnonzero(possible.any(1))
    best = np.argmin(np.where(possible, wander + _NEARNESS * away, np.inf), 1)[placed]
    rest = np.zeros((len(best), len(bones))), places[placed, best], np.full(len(best), _LOOSE)
    return placed, Sites(best, *(column.astype(np.float32) for column in rest))


def _scatter(tracks: Float[np.ndarray, "frames *points 3"]) -> tuple[np.ndarray, np.ndarray]:
    """Each point's median, and the distance from it within which it mostly stays. NaN if it is never seen."""
    middle = nanmedian(tracks, 0)
    distances = np.sort(np.linalg.norm(tracks - middle, axis=-1), 0)  # NaN sorts last
    return middle, np.take_along_axis(distances, 4 * np.isfinite(distances).sum(0, keepdims=True) // 5, 0)[0]


def _keeps_near(track: Float[np.ndarray, "frames 3"], known: Tracks) -> bool:
    if np.isfinite(track[:, 0]).mean() < _GLIMPSE:
        return False
    usual, wander = _scatter(np.linalg.norm(known - track[:, None], axis=-1, keepdims=True))
    return bool(np.any((usual[:, 0] < _NEAR) & (wander < _SLIDING)) and not np.any(usual < _COPY))


def _is_foreign(label: str, subject: str, others: set[str]) -> bool:
    if ":" in label:
        return label.rpartition(":")[0] != subject
    return not (subject and label.startswith(subject)) and label.startswith(tuple(filter(None, others)))


def _track(names: dict[int, str], tracks: Tracks, *wanted: str) -> Float[np.ndarray, "frames 3"]:
    """That of the first of these markers that there is, or NaN."""
    columns = {name: column for column, name in names.items()}
    return next((tracks[:, columns[name]] for name in wanted if name in columns), np.nan * tracks[:, 0])


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return nanmedian(np.linalg.norm(first - second, axis=-1), 0)


def _medial_twins(names: dict[int, str], tracks: Tracks, labels: Sequence[str]) -> dict[int, str]:
    """Labels cut to four letters make "R.Knee" and "R.Knee.Medial" alike. The outer marker is the lateral one."""
    left, right = (_track(names, tracks, *(side + name for name in ("ASI", "FWT", "PSI", "GTR"))) for side in "LR")
    found: dict[int, str] = {}
    for column, name in names.items():
        twins = [other for other, label in enumerate(labels) if label == labels[column] and other != column]
        medial = name[0] + _MEDIAL.get(name[1:], "")
        if name[1:] in _MEDIAL and len(twins) == 1 and medial not in names.values():
            first, second = sorted([column, *twins])
            if _ACROSS[0] < _distance(tracks[:, first], tracks[:, second]) < _ACROSS[1]:
                leftwards = nanmean(np.sum((tracks[:, first] - tracks[:, second]) * (left - right), -1))
                inside_first = leftwards < 0 if name[0] == "L" else leftwards > 0
                found |= dict(zip((second, first) if inside_first else (first, second), (name, medial), strict=True))
    return found


def _trochanters(names: dict[int, str], tracks: Tracks, labels: Sequence[str]) -> dict[int, str]:
    """Hips that are too far apart for joints are on the skin, and then so is whatever else is named for a joint."""
    left, right, knee = (_track(names, tracks, *each) for each in (["LHip"], ["RHip"], ["LKNE", "LKnee", "LKJC"]))
    if not _distance(left, right) > _TROCHANTERS * _distance(left, knee):
        return {}
    meant = ON_SKIN | {"LHip": "LGTR", "RHip": "RGTR"}
    return {column: meant[name] for column, name in names.items() if meant.get(name, name) not in names.values()}


def _toe_tips(names: dict[int, str], tracks: Tracks, labels: Sequence[str]) -> dict[int, str]:
    """A toe marker is on the ball of the foot in some sets, and on its tip in others."""
    feet = [_distance(_track(names, tracks, f"{side}HEE"), _track(names, tracks, f"{side}TOE")) for side in "LR"]
    if not nanmean(np.array(feet)) > _TOE_TIP or {"LTIP", "RTIP"} & set(names.values()):
        return {}
    return {column: f"{name[0]}TIP" for column, name in names.items() if name[1:] == "TOE"}


def _misplaced(names: dict[int, str], tracks: Tracks) -> list[int]:
    """The markers at the wrong distance from most of their neighbours, as when a label means something else."""
    columns, ours = list(names), tuple(names.values())
    (usual, varies), spreads = usual_distances(ours), marker_sites(ours).spreads
    misses = np.abs(_distance(tracks[:, columns, None], tracks[:, None, columns]) - usual)
    checked = (varies < _STEADY) & np.isfinite(misses) & ~np.eye(len(ours), dtype=bool)
    astray = misses > _LEEWAY + 2 * varies + 3 * np.hypot(spreads, spreads[:, None])
    wrong: list[int] = []
    while (shares := (astray & checked).sum(1) / (checked.sum(1) + 1)).max() > 0.5:
        wrong.append(worst := int(shares.argmax()))
        checked[worst] = checked[:, worst] = False
    return [columns[each] for each in wrong] if len(wrong) <= _MISLABELLED * len(ours) else []


def _turned_wrists(names: dict[int, str], tracks: Tracks) -> dict[int, str]:
    """Sets disagree on which side of a wrist is inner or medial. But no thumb points away from the elbow's crook."""
    known = tracks[:, list(names)]
    found: dict[int, str] = {}
    joints = rough_joints(tuple(names.values()), known, np.isfinite(known).all(-1))[0]
    for side, arm in zip("LR", human.indices("shoulder", "elbow", "wrist").reshape(3, 2).T, strict=True):
        shoulder, elbow, wrist = joints[:, arm].swapaxes(0, 1)
        forearm, upwards = quat.unit(wrist - elbow), quat.unit(shoulder - elbow)
        crook = upwards - np.sum(upwards * forearm, -1, keepdims=True) * forearm
        bent = np.linalg.norm(crook, axis=-1) > _BENT
        bent &= np.isfinite(_track(names, tracks, f"{side}ELB", f"{side}MEL", f"{side}EJC")[:, 0])
        for pair in ((f"{side}WRA", f"{side}WRB"), (f"{side}RSP", f"{side}USP")):
            thumb = _track(names, tracks, pair[0]) - _track(names, tracks, pair[1])
            cosines = np.sum(thumb * quat.unit(crook), -1) / np.linalg.norm(thumb, axis=-1)
            if nanmean(cosines[bent]) < _THUMB_BACKWARDS:
                found |= {column: pair[name == pair[0]] for column, name in names.items() if name in pair}
    return found
