"""How a set of poses or motions compares with a real one."""

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.spatial.distance import pdist

from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError

_LAG = 0.1  # seconds: makes an acceleration comparable with a velocity
_PAIRS = 1 << 22  # compared at once


def pose_fid(
    poses: Float[ArrayLike, "... joints 4"], real: Float[ArrayLike, "... joints 4"], skeleton: Skeleton
) -> float:
    """The Fréchet distance, in m^2, between Gaussians fitted to the joint positions of two sets of poses.

    Poses have no root rotation, and both sets are put on `skeleton`.
    """
    return frechet_distance(*(_positions(each, skeleton)[:, 1:] for each in (poses, real)))


def motion_fid(motions: Motion, real: Motion) -> float:
    """The Fréchet distance, in (m/s)^2, between Gaussians fitted to the frames of two motions or batches of motions.

    A frame's features are every joint's velocity, and its acceleration times 0.1 s, on the root's axes.
    """
    return frechet_distance(_kinetics(motions), _kinetics(real))


def apd(poses: Float[ArrayLike, "... joints 4"], skeleton: Skeleton) -> float:
    """Average pairwise distance: the mean over pairs of poses and over joints but the root, in metres."""
    points = _positions(poses, skeleton)[:, 1:]
    if len(points) < 2:
        raise InputError("a pairwise distance needs at least two poses; give more")
    return float(np.mean([pdist(joint).mean() for joint in points.swapaxes(0, 1)]))


def nearest_distance(
    poses: Float[ArrayLike, "*batch joints 4"], training: Float[ArrayLike, "... joints 4"]
) -> Float[np.ndarray, "*batch"]:
    """Each pose's distance to the nearest of `training`, by brute force: the mean full angle over joints in radians."""
    queries, known = (
        np.moveaxis(quat.unit(np.reshape(each, (-1, *np.shape(poses)[-2:])).astype(np.float32)), 1, 0).copy()
        for each in (poses, training)
    )
    rows, nearest = max(1, _PAIRS // known.shape[1]), []
    for start in range(0, queries.shape[1], rows):
        halves = sum(
            np.arccos(np.minimum(np.abs(a[start : start + rows] @ b.T), 1)) for a, b in zip(queries, known, strict=True)
        )
        nearest.append(np.min(halves, 1))
    return 2 * np.concatenate(nearest).reshape(np.shape(poses)[:-2]) / len(known)


def frechet_distance(a: Float[np.ndarray, "samples ..."], b: Float[np.ndarray, "others ..."]) -> float:
    """`|m_a - m_b|^2 + tr(C_a + C_b - 2 (C_a C_b)^(1/2))` of two sets of features. Covariances may be singular."""
    if min(len(a), len(b)) < 2:
        raise InputError("a Fréchet distance needs at least two samples on each side; give more")
    a, b = (np.asarray(each, float).reshape(len(each), -1) for each in (a, b))
    # With C = R^T R, the trace of the root is the sum of the singular values of R_a R_b^T.
    left, right = (np.linalg.qr(each - each.mean(0), "r") / np.sqrt(len(each) - 1) for each in (a, b))
    spread = np.sum(left**2) + np.sum(right**2) - 2 * np.linalg.norm(left @ right.T, "nuc")
    return float(np.sum((a.mean(0) - b.mean(0)) ** 2) + max(spread, 0))


def _positions(poses: ArrayLike, skeleton: Skeleton) -> Float[np.ndarray, "poses joints 3"]:
    joints = len(skeleton.names) - 1
    if np.shape(poses)[-2:] != (joints, 4):
        raise InputError(f"poses have shape {np.shape(poses)}; give (..., {joints}, 4), without the root's rotation")
    rotations = np.insert(np.reshape(poses, (-1, joints, 4)), 0, quat.IDENTITY, 1)
    return world_frames(Motion(skeleton, rotations, np.zeros((len(rotations), 3)), 1.0))[0]


def _kinetics(motions: Motion) -> Float[np.ndarray, "frames features 3"]:
    if motions.frames < 3:
        raise InputError(f"a motion of {motions.frames} frames has no acceleration; give at least three")
    rotations, translation = np.asarray(motions.rotations), np.asarray(motions.translation)
    batch, count = rotations.shape[:-3], rotations.shape[-2]
    offsets, features = np.broadcast_to(motions.skeleton.offsets, (*batch, count, 3)), []
    for clip in np.ndindex(batch):
        skeleton = motions.skeleton.with_offsets(offsets[clip])
        joints, axes = world_frames(Motion(skeleton, rotations[clip], translation[clip], motions.fps))
        velocity = (joints[2:] - joints[:-2]) * motions.fps / 2
        acceleration = np.diff(joints, 2, axis=0) * motions.fps**2
        features.append(np.concatenate([velocity, _LAG * acceleration], 1) @ axes[1:-1, 0])
    return np.concatenate(features)
