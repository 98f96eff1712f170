"""Finding a humanoid's joints from its tree and proportions alone, for rigs whose names say nothing.

A humanoid has two pairs of long, matching branches. Each holds two bones of about the same length, the legs' pair forks
nearer to the root than the arms', and a head rises between the arms. Knees and toes point forward, which tells left
from right.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from nrmf_jax.body import quaternions as quat
from nrmf_jax.rigs.rig import Animation, Tracks, descendants, lineage

_FRAMES = 60  # that are looked at
_LONGEST_CHAIN = 10  # joints from a fork within which a limb must end
_MOST_BRANCHES = 24  # of one joint that are compared, the longest first
_MISMATCH = 0.12  # the share by which left and right bones may differ
_LOWER_OVER_UPPER, _MOST_UNEVEN = 0.95, 0.6  # the usual ratio of a limb's bones, and the log of its greatest factor
_TWIST_JOINT_COST = 0.45  # of passing over a joint within a bone, beside the logarithms of ratio and length
_UPRIGHT = 0.6  # the cosine between legs and trunk, which an animal on all fours does not reach
_LONGEST_TRUNK = 2.0  # in legs
_STILL = 1e-3  # of a quaternion's components


class _Limb(NamedTuple):
    upper: int
    lower: int
    end: int
    onward: list[int]  # from the end to the tip


class _Pair(NamedTuple):
    length: float
    fork: int
    limbs: tuple[_Limb, _Limb]


def find_parts(rig: Animation) -> dict[str, int] | None:
    """The joints of the limbs and the head by their human names, or None if this is no biped. It has no gaps."""
    rig = rig.every(-(-len(rig.rotations) // _FRAMES))
    # The first frame becomes the unrotated pose.
    rig = dataclasses.replace(
        rig,
        rotations=np.insert(rig.rotations, 0, quat.IDENTITY, 0),
        positions={joint: np.vstack([path[0], path]) for joint, path in rig.positions.items()},
    )
    points, turns = rig.world(range(len(rig.names)))
    lengths = np.array(
        [_distance(points, joint, parent) if parent >= 0 else 0 for joint, parent in enumerate(rig.parents)]
    )
    paths = _longest_paths(rig.parents, lengths)
    pairs = sorted(_pairs(rig, points, lengths, paths), reverse=True)
    others = [pair for pair in pairs if pair.fork != pairs[0].fork]
    if not others:
        return None
    legs, arms = sorted((pairs[0], others[0]), key=lambda pair: len(lineage(rig.parents, pair.fork)))

    hips = _middle(points, legs, "upper")
    trunk = _middle(points, arms, "upper") - hips
    upright = np.sum(quat.unit(trunk) * quat.unit(hips - _middle(points, legs, "end")), -1)
    too_long = np.median(np.linalg.norm(trunk, axis=-1)) > _LONGEST_TRUNK * legs.length
    head = _head(rig, points, paths, arms, quat.unit(trunk))
    if max(upright[0], np.percentile(upright[1:], 75)) < _UPRIGHT or too_long or head is None:
        return None

    left = points[legs.limbs[0].upper] - points[legs.limbs[1].upper]
    tips = {joint: points[joint] + quat.rotate(turns[joint], tip) for joint, tip in rig.tips.items()}
    left *= _facing(points, tips, legs, np.cross(quat.unit(left), quat.unit(trunk)))
    parts = {"head": head}
    for pair, names in ((legs, ("hip", "knee", "ankle", "foot")), (arms, ("shoulder", "elbow", "wrist"))):
        limbs = sorted(pair.limbs, key=lambda limb: -np.sum(points[limb.upper] * left))
        for side, limb in zip(("left", "right"), limbs, strict=True):
            joints = (limb.upper, limb.lower, limb.end, *limb.onward)
            parts |= {f"{side}_{name}": joint for name, joint in zip(names, joints, strict=False)}
    return parts


def _distance(points: Tracks, a: int, b: int) -> float:
    return float(np.median(np.linalg.norm(points[a] - points[b], axis=-1)))


def _middle(points: Tracks, pair: _Pair, part: str) -> np.ndarray:
    return np.mean([points[getattr(limb, part)] for limb in pair.limbs], 0)


def _longest_paths(parents: tuple[int, ...], lengths: np.ndarray) -> list[list[int]]:
    """From each joint down to its farthest tip."""
    paths = [[joint] for joint in range(len(parents))]
    for joint, parent in reversed(list(enumerate(parents))):
        if parent >= 0 and lengths[paths[joint]].sum() >= lengths[paths[parent][1:]].sum():
            paths[parent] = [parent, *paths[joint]]
    return paths


def _pairs(rig: Animation, points: Tracks, lengths: np.ndarray, paths: list[list[int]]) -> list[_Pair]:
    """All the sibling branches that hold limbs of matching lengths."""
    pairs = []
    for fork in set(rig.parents) - {-1}:
        branches = [paths[joint] for joint, parent in enumerate(rig.parents) if parent == fork]
        branches.sort(key=lambda path: -lengths[path].sum())
        for first, second in itertools.combinations(branches[:_MOST_BRANCHES], 2):
            count = min(len(first), len(second), _LONGEST_CHAIN)
            mismatch = np.abs(lengths[first[:count]] - lengths[second[:count]]).sum()
            if mismatch < _MISMATCH * lengths[first].sum() and (places := _limb(rig, points, first[:count])):
                upper, lower, end = places
                a, b = (_Limb(path[upper], path[lower], path[end], path[end + 1 :]) for path in (first, second))
                length = _distance(points, a.upper, a.lower) + _distance(points, a.lower, a.end)
                pairs.append(_Pair(length, fork, (a, b)))
    return pairs


def _limb(rig: Animation, points: Tracks, path: list[int]) -> tuple[int, int, int] | None:
    """The places in a chain of the three joints that best make two long, straight bones of about the same length."""
    bones = np.diff([points[joint] for joint in path], axis=0)
    cosines = np.sum(quat.unit(bones[:-1]) * quat.unit(bones[1:]), -1)
    bends = np.pad(np.arccos(cosines.clip(-1, 1)), ((1, 0), (0, 0)))
    # A hand forks into fingers, and no bone runs on through that.
    forks = [
        sum(parent == joint and child in rig.parents for child, parent in enumerate(rig.parents)) for joint in path
    ]
    costs = {}
    for upper, lower, end in itertools.combinations(range(len(path)), 3):
        first = _distance(points, path[upper], path[lower])
        second = _distance(points, path[lower], path[end])
        within = [k for k in range(upper + 1, end) if k != lower]
        if min(first, second) == 0 or max(forks[upper + 1 : end]) > 2:
            continue
        if (uneven := abs(np.log(second / first / _LOWER_OVER_UPPER))) < _MOST_UNEVEN:
            passed = _TWIST_JOINT_COST * len(within) + bends[within, 1:].max(-1).sum()
            never_straight = bends[lower].min()  # as an ankle is
            costs[upper, lower, end] = uneven + passed + never_straight - 2 * np.log(first + second)
    return min(costs, key=costs.__getitem__, default=None)


def _head(rig: Animation, points: Tracks, paths: list[list[int]], arms: _Pair, up: np.ndarray) -> int | None:
    """The first fork, or else the last real joint, of the branch that rises highest between the arms."""
    taken = {joint for limb in arms.limbs for joint in lineage(rig.parents, limb.upper)}
    necks = [joint for joint, parent in enumerate(rig.parents) if parent == arms.fork and joint not in taken]
    if not necks:
        return None

    def rise(neck: int) -> float:
        return max(np.sum(points[joint] * up) for joint in (neck, *descendants(rig.parents, neck)))

    chain = paths[max(necks, key=rise)]
    if forks := [joint for joint in chain if rig.parents.count(joint) > 1]:
        return forks[0]
    ends_in_tip = (
        len(chain) > 2 and chain[-1] not in rig.tips and np.ptp(rig.rotations[1:, chain[-1]], axis=0).max() < _STILL
    )
    return chain[-2] if ends_in_tip else chain[-1]


def _facing(points: Tracks, tips: Tracks, legs: _Pair, forward: np.ndarray) -> float:
    """1 if knees and toes point along `forward`, and -1 if against it. With neither, the body faces +Z."""
    lean = _middle(points, legs, "lower") - (_middle(points, legs, "upper") + _middle(points, legs, "end")) / 2
    for limb in legs.limbs:
        last = (limb.end, *limb.onward)[-1]
        lean += tips.get(last, points[last]) - points[limb.end]
    return -1.0 if np.sum((lean + np.array([0, 0, 1e-3 * legs.length])) * forward) < 0 else 1.0
