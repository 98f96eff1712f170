"""A human motion on a body of other proportions, with its feet still planted and on the floor.

The limbs keep their directions and the path is scaled by leg length. That alone lets the feet slide, sink or float, as
soon as hips, thighs, shins and feet are not all scaled alike. One linear least-squares problem over the whole take then
shifts the pelvis and each foot to undo that, while the knees keep their bend, and the legs are aimed at those feet.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import spsolve

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_poses
from nrmf_jax.body.skeleton import Skeleton

Track = Float[np.ndarray, "frames sides 3"]
X, Y, Z = np.eye(3)
HIPS, KNEES, ANKLES, TOES, WRISTS = (human.indices(part) for part in ("hip", "knee", "ankle", "foot", "wrist"))
# Lengths are in legs: thigh plus shin.
TOE_HEIGHT = 0.025  # of the toe joint of a flat foot, where nothing shows it
_TOE_LENGTH = 0.1
_WRIST_HEIGHT = 0.05  # of a hand that rests on the floor
_FLAT = np.cos(np.radians(20))  # of a sole's tilt
_PLANTED_SPEED = 0.5  # a second
_PLANTED_HEIGHT, _NEAR_FLOOR = 0.06, 0.15
_SLIDE_KEPT = 0.2  # the share of the source's own slide
_LEAST_ROLL = 0.4  # the share of its tilt that the largest foot keeps
_MOST_KNEE_CHANGE = np.radians(6)
# The errors that weigh alike.
_SLIDE, _HEIGHT, _KNEE = 0.01, 0.003, np.radians(2)
_FOOT_FROM_PELVIS, _PELVIS_SHIFT = 0.05, 0.15
_FOOT_ACCELERATION, _PELVIS_ACCELERATION = 15.0, 1.5
_LINEARISATIONS = 2


class _Limb(NamedTuple):
    parts: tuple[str, str, str]
    hinges: Float[np.ndarray, "sides 3"]  # about which it bends, in the T-pose
    most_change: float  # of that bend


_LEGS = _Limb(("hip", "knee", "ankle"), np.array([X, X]), _MOST_KNEE_CHANGE)
_ARMS = _Limb(("shoulder", "elbow", "wrist"), np.array([-Y, Y]), np.radians(90))


class _Legs(NamedTuple):
    """Both legs in the world, in leg lengths. The heel is under the ankle, level with the toe joint of a flat foot."""

    hip: Track
    knee: Track
    ankle: Track
    heel: Track
    toe: Track
    turns: Float[np.ndarray, "frames joints 4"]

    @property
    def lowest(self) -> Float[np.ndarray, "frames sides"]:
        return np.minimum(self.heel[..., 1], self.toe[..., 1])


def leg_length(skeleton: Skeleton) -> float:
    """Thigh plus shin, in metres."""
    return float(np.linalg.norm(np.asarray(skeleton.offsets)[np.r_[KNEES, ANKLES]], axis=-1).sum() / 2)


def fit_to(motion: Motion, skeleton: Skeleton, toe_height: float) -> Motion:
    """`motion`, which has no gaps, on `skeleton`, whose toe joints are `toe_height` legs above a floor at zero."""
    source = _legs(motion)
    floor = _toe_level(source)
    played = Motion(skeleton, _aimed(motion, skeleton), np.zeros((motion.frames, 3)), motion.fps)
    played = _rolling_less(played, motion.skeleton)
    lift = toe_height + _ankle_drop(skeleton) - floor - _ankle_drop(motion.skeleton)
    path = source.hip.mean(1) + lift * Y - _legs(played).hip.mean(1)
    played = dataclasses.replace(played, translation=path * leg_length(skeleton))

    legs = _legs(played)
    pelvis, feet = _shifts(source, legs, floor, toe_height, motion.fps)
    played = dataclasses.replace(played, translation=(path + pelvis) * leg_length(skeleton))
    played = _reaching(played, _LEGS, feet - pelvis[:, None])
    played = _hands_above_floor(played, _frames(motion)[0][:, WRISTS, 1] - floor + TOE_HEIGHT)
    rotations = np.array(played.rotations)
    rotations[:, TOES] = _toes_above_floor(legs, rotations[:, TOES], legs.toe[..., 1] + feet[..., 1] - toe_height)
    return dataclasses.replace(played, rotations=rotations)


def _ankle_drop(skeleton: Skeleton) -> float:
    return float(-np.asarray(skeleton.offsets)[TOES, 1].mean() / leg_length(skeleton))


def _frames(motion: Motion) -> tuple[Float[np.ndarray, "frames joints 3"], Float[np.ndarray, "frames joints 4"]]:
    """World positions in leg lengths, and world rotations."""
    offsets = np.asarray(motion.skeleton.offsets, float)
    points, turns = world_poses(offsets, motion.rotations, motion.translation, parents=human.PARENTS)
    return points / leg_length(motion.skeleton), turns


def _legs(motion: Motion) -> _Legs:
    points, turns = _frames(motion)
    heel = points[:, ANKLES] - _ankle_drop(motion.skeleton) * quat.rotate(turns[:, ANKLES], Y)
    return _Legs(points[:, HIPS], points[:, KNEES], points[:, ANKLES], heel, points[:, TOES], turns)


def _toe_level(legs: _Legs) -> float:
    """The height of the toe joint of a foot that stands. If none ever does, the floor is at zero or under the feet."""
    lower = legs.lowest == legs.lowest.min(1, keepdims=True)
    under_body = legs.ankle[..., 1] < legs.knee[..., 1]
    standing = lower & under_body & (quat.rotate(legs.turns[:, ANKLES], Y)[..., 1] > _FLAT)
    if standing.any():
        return float(np.percentile(legs.lowest[standing], 25))
    return float(min(np.percentile(legs.lowest.min(1), 15), TOE_HEIGHT))


def _aimed(motion: Motion, skeleton: Skeleton) -> Float[np.ndarray, "frames joints 4"]:
    """The rotations with which the skeleton's limbs point as the motion's do."""
    ends = human.indices("knee", "ankle", "elbow", "wrist")
    parents = np.array(human.PARENTS)
    swing = np.tile(quat.IDENTITY, (len(parents), 1))
    swing[parents[ends]] = quat.between(
        *(np.asarray(body.offsets, float)[ends] for body in (skeleton, motion.skeleton))
    )
    rotations = quat.unit(np.asarray(motion.rotations, float))
    return quat.multiply(quat.multiply(quat.inverse(swing[parents.clip(0)]), rotations), swing)


def _rolling_less(motion: Motion, source: Skeleton) -> Motion:
    """With feet that are larger for their legs than the source's tilted less, so that they lift the body no more."""
    own, given = (np.linalg.norm(body.offsets[TOES]) / leg_length(body) for body in (motion.skeleton, source))
    legs = _legs(motion)
    upright = quat.unit(legs.hip - legs.ankle)[..., 1].clip(0) ** 2
    tilt = quat.log(quat.between(quat.rotate(legs.turns[:, ANKLES], Y), Y))
    tilted = np.linalg.norm(tilt, axis=-1)
    share = (1 - np.clip(given / own, _LEAST_ROLL, 1)) * upright * np.cos(tilted / 2)  # An upturned foot stays so.
    levelled = quat.multiply(quat.exp(share[..., None] * tilt), legs.turns[:, ANKLES])
    rotations = np.array(motion.rotations)
    rotations[:, ANKLES] = quat.multiply(quat.inverse(legs.turns[:, KNEES]), levelled)
    return dataclasses.replace(motion, rotations=rotations)


def _contact(source: _Legs, legs: _Legs, floor: float, fps: float) -> tuple[Float[np.ndarray, "steps sides"], Track]:
    """From each frame to the next: how firmly each foot is planted, and the velocity that would undo its slide."""
    given = np.stack([source.heel, source.toe])
    velocity = np.diff(given, axis=1) * fps
    height = (given[:, 1:, :, 1] - floor).clip(0)
    looseness = np.sum(velocity**2, -1) / _PLANTED_SPEED**2 + (height / _PLANTED_HEIGHT) ** 2
    # A foot rolls and pivots about whichever of heel and toe is firmer.
    shares = 1 / (looseness + 1e-3)
    slide = np.diff([legs.ankle, legs.toe], axis=1) * fps - _SLIDE_KEPT * velocity
    return np.exp(-looseness.min(0)), -np.sum(shares[..., None] * slide, 0) / shares.sum(0)[..., None]


def _shifts(
    source: _Legs, legs: _Legs, floor: float, toe_height: float, fps: float
) -> tuple[Float[np.ndarray, "frames 3"], Track]:
    """How far to move the pelvis and each foot. The unknowns are those nine numbers in each frame."""
    frames = len(legs.hip)
    planted, velocity = _contact(source, legs, floor, fps)
    clearance = (source.lowest - floor).clip(0)
    grounded = np.pad(planted, ((1, 0), (0, 0)), "edge") if frames > 1 else np.zeros((1, 2))
    rise = toe_height + clearance * (1 - grounded) - legs.lowest

    each = sparse.eye_array(frames, format="csr")
    rate = (each[1:] - each[:-1]) * fps
    acceleration = (rate[1:] - rate[:-1]) * fps
    pelvis, feet = np.split(np.eye(9), [3])
    from_pelvis = feet - np.tile(pelvis, (2, 1))
    horizontal = [0, 2, 3, 5]

    def term(
        in_time: sparse.sparray, of: np.ndarray, weight: np.ndarray | float, target: np.ndarray | float = 0
    ) -> tuple:
        weights, targets = (np.broadcast_to(x, (in_time.shape[0], len(of))).ravel() for x in (weight, target))
        return sparse.diags_array(weights) @ sparse.kron(in_time, of, format="csr"), weights * targets

    terms = [
        term(rate, feet[horizontal], planted.repeat(2, 1) / _SLIDE, velocity.reshape(-1, 6)[:, horizontal]),
        term(each, feet[1::3], np.exp(-((clearance / _NEAR_FLOOR) ** 2)) / _HEIGHT, rise),
        term(each, from_pelvis, 1 / _FOOT_FROM_PELVIS),
        term(each, pelvis, 1 / _PELVIS_SHIFT),
        term(acceleration, feet, 1 / _FOOT_ACCELERATION),
        term(acceleration, pelvis, 1 / _PELVIS_ACCELERATION),
    ]
    reach = legs.ankle - legs.hip
    length = np.linalg.norm(reach, axis=-1)
    # How much a leg shortens for each radian of the knee: next to nothing when it is straight.
    lever = np.linalg.norm(np.cross(legs.knee - legs.hip, legs.ankle - legs.knee), axis=-1) / length.clip(0.1)
    weight = 1 / (_KNEE * (lever + _MOST_KNEE_CHANGE / 4))
    by_leg = sparse.kron(sparse.eye_array(2 * frames), np.ones((1, 3)), format="csr")
    shifts = np.zeros((frames, 9))
    for _ in range(_LINEARISATIONS):
        along = quat.unit(reach + (shifts @ from_pelvis.T).reshape(frames, 2, 3))
        rows, _ = term(each, from_pelvis, (weight[..., None] * along).reshape(frames, 6))
        knees = (by_leg @ rows, (weight * (length - np.sum(along * reach, -1))).ravel())
        matrices, targets = zip(*terms, knees, strict=True)
        matrix = sparse.vstack(matrices, format="csr")
        solution = spsolve((matrix.T @ matrix).tocsc(), matrix.T @ np.concatenate(targets), permc_spec="NATURAL")
        shifts = solution.reshape(frames, 9)
    return shifts[:, :3], shifts[:, 3:].reshape(frames, 2, 3)


def _reaching(motion: Motion, limb: _Limb, shift: Track) -> Motion:
    """With both limbs bent and swung so as to shift their ends, which do not turn."""
    points, turns = _frames(motion)
    upper, lower, end = (human.indices(part) for part in limb.parts)
    first = points[:, lower] - points[:, upper]
    second = points[:, end] - points[:, lower]
    hinge = quat.rotate(turns[:, upper], limb.hinges)
    # As the limb bends about its hinge, first . second = fixed + swept * cos(bend).
    fixed = np.sum(first * hinge, -1) * np.sum(second * hinge, -1)
    swept = np.linalg.norm(np.cross(first, hinge), axis=-1) * np.linalg.norm(np.cross(second, hinge), axis=-1)

    def bend(reach: Track) -> Float[np.ndarray, "frames sides"]:
        product = np.sum(reach**2 - first**2 - second**2, -1) / 2
        return np.arccos(((product - fixed) / swept.clip(1e-9)).clip(-1, 1))

    goal = first + second + shift
    change = (bend(goal) - bend(first + second)).clip(-limb.most_change, limb.most_change)
    flexed = quat.exp(hinge * change[..., None])
    swing = quat.between(first + quat.rotate(flexed, second), goal)
    turns[:, upper] = quat.multiply(swing, turns[:, upper])
    turns[:, lower] = quat.multiply(quat.multiply(swing, flexed), turns[:, lower])
    rotations = np.array(motion.rotations)
    for joints in (upper, lower, end):
        rotations[:, joints] = quat.multiply(quat.inverse(turns[:, np.take(human.PARENTS, joints)]), turns[:, joints])
    return dataclasses.replace(motion, rotations=rotations)


def _hands_above_floor(motion: Motion, source_heights: Float[np.ndarray, "frames sides"]) -> Motion:
    """Arms that are longer for their legs than the source's bend, where they would reach through the floor."""
    heights = _frames(motion)[0][:, WRISTS, 1]
    rise = (np.minimum(source_heights, _WRIST_HEIGHT) - heights).clip(0)
    return _reaching(motion, _ARMS, rise[..., None] * Y)


def _toes_above_floor(
    legs: _Legs, rotations: Float[np.ndarray, "frames sides 4"], clearance: Float[np.ndarray, "frames sides"]
) -> Float[np.ndarray, "frames sides 4"]:
    """The toes bent up as far as they would otherwise enter the floor. Many sources never bend theirs."""
    ahead, top = (quat.rotate(legs.turns[:, TOES], axis)[..., 1] for axis in (Z, Y))
    dip = np.arctan2(-ahead, np.abs(top)) - np.arcsin((clearance / _TOE_LENGTH).clip(0, 1))
    facing = (1 + top / np.sin(np.radians(20))).clip(0, 1)  # An upturned foot lies on its instep.
    return quat.retract(rotations, -X * (facing * dip.clip(0, np.radians(70)))[..., None])
