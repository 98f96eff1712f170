"""Undoing swaps of left and right, which show as limbs that jump. NumPy only."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from nrmf_jax.body import human, keypoints

_SMOOTH = 1 / 20  # seconds between frames in which a limb's path hardly bends
_LARGEST_BEND = 0.5  # of the body's size: an outlier counts for no more
# What it costs to overrule the labels, in body sizes: for each frame of keypoints, and each second of points in space.
_SWAP_KEYPOINTS, _SWAP_IN_SPACE = 0.01, 0.03
# What it costs points in space to change sides at all: so many body sizes, plus so many times their usual bend.
_LEAST_JUMP, _JUMP_LEVELS = 0.05, 1.0
_TURNING = 6.0  # radians a second at which a trunk may well turn
_JUMP, _FLIP = 1.0, 0.6  # radians by which BlazePose's heading may jump, and the cost of overruling it for a second
_LIMBS = (("hip", "knee", "ankle", "foot"), ("collar", "shoulder", "elbow", "wrist"))


def untangle(track: Float[np.ndarray, "frames 25 n"], *, fps: float) -> Float[np.ndarray, "frames 25 n"]:
    """A detector's keypoints with the sides of the legs, the arms and the face put right. The confidence is last."""
    order = _unswapped_order(track, keypoints.MIRROR, keypoints.GROUPS, fps, in_space=False)
    return np.take_along_axis(track, order[..., None], 1)


def unflip(track: Float[np.ndarray, "frames 25 n"], *, fps: float) -> Float[np.ndarray, "frames 25 n"]:
    """BlazePose's pixels, scores and world landmarks, without the spells in which it takes a back for a front.

    Such a body is mirrored in depth, with left and right exchanged. It shows as a heading that jumps there and back.
    """
    frames = np.flatnonzero(track[..., 2].any(1))
    if track.shape[-1] < 6 or len(frames) < 3:
        return track
    trunk = track[frames][:, keypoints.among("shoulder", "hip"), 3:]
    across = (trunk[:, 0::2] - trunk[:, 1::2]).sum(1)
    both = np.stack([across, across * [-1, -1, 1]], 1) / (np.linalg.norm(across, axis=-1)[:, None, None] + 1e-9)
    turns = np.arccos((both[:-1] @ both[1:].mT).clip(-1, 1))
    costs = np.maximum(turns - _JUMP - _TURNING * np.diff(frames)[:, None, None] / fps, 0)
    triples = np.repeat(costs[1:, None], 2, 1)
    triples[0] += costs[0, :, :, None]
    flipped = frames[_cheapest_sides(triples, _FLIP / fps)]
    track = track.copy()
    track[flipped] = track[flipped][:, keypoints.MIRROR] * [1, 1, 1, 1, 1, -1]
    track[np.ix_(flipped, keypoints.FACE | keypoints.FEET, [2])] = 0  # They were made up to suit the wrong facing.
    return track


def order_of_joints(
    joints: Float[np.ndarray, "frames 22 3"], seen: Bool[np.ndarray, "frames 22"], fps: float
) -> Int[np.ndarray, "frames 22"]:
    """For each frame, the columns that put the sides of a human's legs and arms right."""
    groups = [np.isin(np.arange(len(human.NAMES)), human.indices(*parts)) for parts in _LIMBS]
    return _unswapped_order(np.dstack([joints, seen]), human.MIRROR, groups, fps, in_space=True)


def order_of_markers(
    markers: Float[np.ndarray, "frames markers 3"], names: Mapping[int, str], fps: float
) -> Int[np.ndarray, "frames markers"]:
    """Likewise for each pair of markers, such as LANK and RANK, given our names for some columns."""
    listed = list(names.values())
    columns = {name: column for column, name in names.items() if listed.count(name) == 1}
    mirror, groups = np.arange(markers.shape[1]), []
    for name, left in columns.items():
        if name.startswith("L") and (right := columns.get(f"R{name[1:]}")) is not None:
            mirror[[left, right]] = right, left
            groups.append(np.isin(np.arange(len(mirror)), (left, right)))
    seen = np.isfinite(markers).all(-1) & np.isin(np.arange(len(mirror)), list(names))
    return _unswapped_order(np.dstack([markers, seen]), mirror, groups, fps, in_space=True)


def body_size(people: Float[np.ndarray, "*batch points n"]) -> Float[np.ndarray, "*batch"]:
    """About the length of a body, from the scatter of its points. The confidence is the last column."""
    weights = (people[..., -1:] > 0) / np.maximum((people[..., -1:] > 0).sum(-2, keepdims=True), 1)
    centred = people[..., :-1] - np.sum(weights * people[..., :-1], -2, keepdims=True)
    return 3 * np.sqrt(np.sum(weights * centred**2, (-2, -1)))


def _unswapped_order(
    track: Float[np.ndarray, "frames points n"],
    mirror: Int[np.ndarray, " points"],
    groups: Sequence[Bool[np.ndarray, " points"]],
    fps: float,
    *,
    in_space: bool,
) -> Int[np.ndarray, "frames points"]:
    """The columns under which each group's paths bend least, at a cost for overruling the labels."""
    order = np.tile(np.arange(track.shape[1]), (len(track), 1))
    frames = np.flatnonzero(track[..., -1].any(1))
    if len(frames) < 3:
        return order
    track = np.where(track[frames, :, -1:] > 0, track[frames], 0)
    points = np.where(track[..., -1:] > 0, track[..., :-1], np.nan) / (np.median(body_size(track)) + 1e-9)
    if in_space:
        points = _without_spikes(points)
    # Between frames that are far apart, real limbs jump too.
    discount = np.maximum((frames[2:] - frames[:-2]) / (2 * fps * _SMOOTH), 1) ** 2
    for group in groups:
        both = np.stack([points[:, group], points[:, mirror[group]]])
        # Accelerations rather than steps: legs that cross in a side view would take smaller steps by bouncing back.
        bends = both[:, None, None, :-2] - 2 * both[None, :, None, 1:-1] + both[None, None, :, 2:]
        bends = np.minimum(np.linalg.norm(bends, axis=-1), _LARGEST_BEND)
        usable = np.isfinite(bends).all((0, 1, 2))
        costs = np.where(usable, bends, 0).sum(-1) / np.maximum(usable.sum(-1), 1) / discount
        costs = np.moveaxis(costs, -1, 0)
        if in_space:
            change = (_LEAST_JUMP + _JUMP_LEVELS * np.median(costs[:, 0, 0, 0])) * (1 - np.eye(2))
            costs += change
            costs[0] += change[..., None]
        if (costs[:, 0, 0, 0] > costs.min((1, 2, 3)) + 1e-9).any():
            swapped = frames[_cheapest_sides(costs, _SWAP_IN_SPACE / fps if in_space else _SWAP_KEYPOINTS)]
            order[np.ix_(swapped, group)] = mirror[group]
    return order


def _without_spikes(points: Float[np.ndarray, "frames points n"]) -> Float[np.ndarray, "frames points n"]:
    """A median of three frames, which keeps the step of a swap. A single outlier must not pass for one."""
    padded = np.concatenate([points[2:3], points, points[-3:-2]])
    return np.median([padded[:-2], points, padded[2:]], 0)


def _cheapest_sides(costs: Float[np.ndarray, "triples 2 2 2"], per_frame: float) -> Bool[np.ndarray, " frames"]:
    """Viterbi's algorithm over whether each of three frames in a row is swapped."""
    total, choices = per_frame * np.array([[0.0, 1], [1, 2]]), []
    for cost in costs + np.array([0, per_frame]):
        options = total[..., None] + cost
        total = options.min(0)
        choices.append(options.argmin(0))
    sides = list(np.unravel_index(total.argmin(), (2, 2))[::-1])
    for choice in reversed(choices):
        sides.append(choice[sides[-1], sides[-2]])
    return np.array(sides[::-1], bool)
