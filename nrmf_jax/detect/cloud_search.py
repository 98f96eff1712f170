"""Rough joints from point clouds alone, by search. In NumPy.

A set of points is summarised by the sum of its Fourier features. Inner products of summaries measure overlap, and a
body's summary is the sum of its parts', so each limb is chosen from a list by one matrix product.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import to_matrices, world_frames
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.body.surface import Surface

_HEADINGS, _OPTIONS, _POINTS = 12, 128, 240
_POSTURES = ((0.0, True), (0.45, True), (0.95, True), (0.1, False))  # forward lean; whether the legs are in view
_SIZES = (1.0, 0.93, 1.07, 0.8, 0.66)
_WAVES = (np.random.default_rng(0).standard_normal((3, 192)) / 0.08).astype(np.float32)
_RARITY, _TURN, _FORWARD = 0.0007, 0.06, 0.03  # costs beside one minus the overlap
# Each joint's part: 0 for the trunk, then the legs and the arms.
_PART = (ancestry(human.PARENTS)[:, human.indices("hip", "shoulder")] @ np.arange(1, 5)).astype(int)


class _Shapes(NamedTuple):
    """Every option of every part, for one heading and posture, as a camera on the +Z side sees it."""

    summaries: Complex[np.ndarray, "5 options waves"]
    moments: Float[np.ndarray, "5 options 4"]  # sums of x, y, z and 1
    joints: Float[np.ndarray, "options 22 3"]


def search_joints(
    skin: Surface,
    clouds: Float[np.ndarray, "frames points 3"],
    times: Float[np.ndarray, " frames"],
    sensor: Float[np.ndarray, "3"] | None,
) -> Float[np.ndarray, "frames 22 3"]:
    """The joints, to about 10 cm, of a person on their feet or seated. Legs that are out of view are NaN.

    Args:
      skin: The body.
      clouds: Finite points.
      times: Of the frames, in seconds.
      sensor: Where they were seen from, or None if from all sides.
    """
    middles = np.median(clouds, 1, keepdims=True)
    near = np.linalg.norm(clouds - middles, axis=-1, keepdims=True) < 1.2
    centres = np.sum(clouds * near, 1) / np.maximum(near.sum(1), 1) + middles[:, 0] * ~near.any(1)
    bearings = np.zeros(len(clouds)) if sensor is None else np.arctan2(*(sensor - centres)[:, ::2].T)
    views = _about_y(bearings)
    local = (clouds - centres[:, None]) @ views

    headings = 2 * np.pi * np.arange(_HEADINGS) / _HEADINGS
    rotations, rarity = _limb_options()
    shapes = [s for posture in _POSTURES for s in _shapes(skin, rotations, *posture, headings, sensor is not None)]

    def match(points: np.ndarray, among: list[_Shapes]) -> list[np.ndarray]:
        summary = _features(points).sum(1)
        summary /= np.linalg.norm(summary, axis=-1, keepdims=True)
        return [np.stack(part, 1) for part in zip(*(_match(summary, each, rarity) for each in among), strict=True)]

    few = local[:: 1 + len(local) // 6]
    size = min(_SIZES, key=lambda size: match(few / size, shapes)[0].min(1).mean() + 0.1 * abs(size - 1))
    costs, joints = match(local / size, shapes)

    # Front and back look alike, but people seldom turn fast or walk backwards.
    facing, posture = np.tile(headings, len(_POSTURES)) + bearings[:, None], np.arange(len(shapes)) // _HEADINGS
    travel = np.gradient(centres, times, axis=0) if len(times) > 1 else np.zeros((1, 3))
    costs -= _FORWARD * np.clip(travel[:, [0]] * np.sin(facing) + travel[:, [2]] * np.cos(facing), -1, 1)
    path = _cheapest_path(costs, facing, np.not_equal.outer(posture, posture))
    return size * joints[np.arange(len(path)), path] @ views.mT + centres[:, None]


def _match(cloud: Complex[np.ndarray, "frames waves"], shapes: _Shapes, rarity: np.ndarray) -> tuple[np.ndarray, ...]:
    """Choose each limb in turn, given the others. Returns each frame's cost and joints."""
    summaries, parts = shapes.summaries.view(np.float32), np.arange(5)
    norms, chosen = np.sum(summaries**2, -1), np.zeros((len(cloud), 5), int)
    body = summaries[parts, chosen].sum(1)
    for _ in range(3):
        moments = shapes.moments[parts, chosen].sum(1)
        centre = moments[:, :3] / moments[:, 3:]
        target = (cloud * _features(centre)).view(np.float32)
        for part in parts[1:]:
            rest, options = body - summaries[part, chosen[:, part]], summaries[part]
            overlap = np.vecdot(target, rest)[:, None] + target @ options.T
            overlap /= np.sqrt(np.vecdot(rest, rest)[:, None] + 2 * rest @ options.T + norms[part])
            chosen[:, part] = np.argmax(overlap - rarity[part], 1)
            body = rest + options[chosen[:, part]]
    cost = 1 - np.vecdot(target, body) / np.linalg.norm(body, axis=1) + rarity[parts, chosen].sum(1)
    return cost, shapes.joints[chosen[:, _PART], np.arange(22)] - centre[:, None]


def _limb_options() -> tuple[Float[np.ndarray, "options 22 4"], Float[np.ndarray, "5 options"]]:
    """Random limbs about those of a person standing, which come first, and the cost of each for being unusual."""
    draws = np.random.default_rng(0).standard_normal((7, _OPTIONS)) * np.linspace(0, 1, _OPTIONS) ** 0.3
    stride, spread, knee, lift, swing, twist, elbow = draws
    rotations = np.tile(quat.IDENTITY, (_OPTIONS, 22, 1))
    for part, order, angles in (
        ("hip", "XZ", [-0.1 - np.where(stride > 0, 0.8, 0.35) * stride, np.where(spread > 0, 0.3, 0.1) * spread]),
        ("knee", "X", [0.15 + np.minimum(0.8 * np.abs(knee), 2.2)]),
        (
            "shoulder",
            "XZX",
            [-np.where(swing > 0, 1.1, 0.4) * swing, np.minimum(0.9 * np.abs(lift) ** 1.5, 2.7) - 1.4, 0.7 * twist],
        ),
        ("elbow", "Y", [-0.3 - np.minimum(np.abs(elbow), 2.1)]),
    ):
        left = quat.from_euler(order, np.stack(angles, -1))
        rotations[:, human.indices(part)] = np.stack([left, left * [1, 1, -1, -1]], 1)
    legs, arms = np.sum(draws[:3] ** 2, 0), np.sum(draws[3:] ** 2, 0)
    return rotations, _RARITY * np.stack([0 * legs, legs, legs, arms, arms])


def _shapes(
    skin: Surface, rotations: np.ndarray, lean: float, legs: bool, headings: np.ndarray, one_side: bool
) -> list[_Shapes]:
    rotations, bend, hips = rotations.copy(), quat.exp(np.array([lean, 0, 0])), human.indices("hip")
    rotations[:, 0], rotations[:, hips] = bend, quat.multiply(quat.inverse(bend), rotations[:, hips])
    joints, axes = world_frames(Motion(human.SKELETON, rotations, np.zeros((_OPTIONS, 3)), 1.0))
    rest, pivots = skin.model.fold(22).rest(None, np.asarray(human.SKELETON.offsets))
    carriers = np.argmax(skin.model.weights[:_POINTS], 1)
    points = joints[:, carriers] + np.einsum("kpab,pb->kpa", axes[:, carriers], rest[:_POINTS] - pivots[carriers])
    normals = np.einsum("kpab,pb->kpa", axes[:, carriers], skin.normals[:_POINTS])
    in_view = legs | ~np.isin(np.arange(5), (1, 2))
    joints[:, ~in_view[_PART]] = np.nan

    shapes = []
    for turn in _about_y(headings):
        seen, weights = points @ turn.T, np.ones(points.shape[:2])
        if one_side:
            weights = np.maximum(normals @ turn[2], 0) * ~_covered(seen, seen[0, _PART[carriers] == 0])
        summaries, moments = np.zeros((5, _OPTIONS, _WAVES.shape[1]), np.complex64), np.zeros((5, _OPTIONS, 4))
        for part in np.flatnonzero(in_view):
            own = np.s_[: _OPTIONS if part else 1, _PART[carriers] == part]
            shares = np.float32(weights[own][:, None])
            summaries[part] = (shares @ _features(seen[own]).view(np.float32))[:, 0].view(np.complex64)
            moments[part] = (shares @ np.insert(seen[own], 3, 1, -1))[:, 0]
        shapes.append(_Shapes(summaries, moments, joints @ turn.T))
    return shapes


def _covered(points: Float[np.ndarray, "*batch 3"], trunk: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, "*batch"]:
    """Whether the trunk is in front of each point, by a depth buffer of 7 cm cells."""

    def cells(points: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.clip(np.round(points[..., axis] / 0.07).astype(int) + 20, 0, 40) for axis in (0, 1))

    depths = np.full((41, 41), -np.inf)
    np.maximum.at(depths, cells(trunk), trunk[:, 2])
    return points[..., 2] < depths[cells(points)] - 0.08


def _cheapest_path(costs: np.ndarray, facing: np.ndarray, changes: np.ndarray) -> Int[np.ndarray, " frames"]:
    """Viterbi's algorithm over headings and postures."""
    total, origins = costs[0], []
    for cost, now, before in zip(costs[1:], facing[1:], facing, strict=False):
        turns = (now[:, None] - before + np.pi) % (2 * np.pi) - np.pi
        options = total + _TURN * (turns**2 + np.abs(turns) + changes)
        origins.append(options.argmin(1))
        total = cost + options.min(1)
    path = [total.argmin()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1])


def _features(points: Float[np.ndarray, "*batch 3"]) -> Complex[np.ndarray, "*batch waves"]:
    phases = (points.reshape(-1, 3).astype(np.float32) @ _WAVES).reshape(*points.shape[:-1], -1)
    features = np.empty(phases.shape, np.complex64)
    features.real, features.imag = np.cos(phases), np.sin(phases)
    return features


def _about_y(angles: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3 3"]:
    return to_matrices(quat.exp(angles[:, None] * np.array([0.0, 1, 0])))
