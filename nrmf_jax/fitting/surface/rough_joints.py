"""What labelled markers say before any fit: rough joints, the body's size and their own noise. In NumPy."""

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.marker_sets import Sites
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames

_BENDS = human.per_joint(0.12, pelvis=0, hip=0.4, knee=0.5, ankle=0.25, shoulder=0.6, elbow=0.6, wrist=0.3, head=0.2)
_POSES, _SAMPLES = 200, 400


def rough_joints(
    sites: Sites, markers: Float[np.ndarray, "frames sites 3"]
) -> tuple[Float[np.ndarray, "frames 22 3"], Float[np.ndarray, "frames 22"]]:
    """Each joint as a weighted mean of the markers that are not NaN, and the error to expect of it.

    The weights are those of least error over random poses (kriging), so they suit any set and any pattern of gaps.
    """
    joints, points = _random_poses(sites)
    arms = (points[:, None] - joints[:, :, None]).transpose(1, 2, 0, 3).reshape(22, len(sites.carriers), -1)
    moments = arms @ arms.mT / _POSES + np.diag(3 * sites.spreads**2 + 0.015**2)
    estimate, error = np.zeros((len(markers), 22, 3)), np.full((len(markers), 22), np.inf)
    patterns, which = np.unique(np.isfinite(markers).all(-1), axis=0, return_inverse=True)
    for index, seen in enumerate(patterns):
        if seen.any():
            frames = which.ravel() == index
            weights = np.linalg.solve(moments[:, seen][:, :, seen], np.ones(seen.sum()))
            estimate[frames] = weights / weights.sum(1, keepdims=True) @ markers[frames][:, seen]
            error[frames] = weights.sum(1) ** -0.5
    return estimate, error


def measure(sites: Sites, markers: Float[np.ndarray, "frames sites 3"]) -> tuple[float, float]:
    """The body's size beside an average adult's in metres, and the markers' noise per axis. NaN where they cannot tell.

    Both come from the pairs of markers whose distance depends little on the pose.
    """
    first, second = np.triu_indices(len(sites.carriers), 1)
    usual, found = (
        np.linalg.norm(points[:, first] - points[:, second], axis=-1)
        for points in (_random_poses(sites)[1], markers[:: 1 + len(markers) // _SAMPLES])
    )
    steady = (usual.std(0) < 0.08 * usual.mean(0)) & (usual.mean(0) > 0.1) & np.isfinite(found).any(0)
    if not steady.any():
        return np.nan, np.nan
    usual, found = usual[:, steady], found[:, steady]
    middle, rigid = np.nanmedian(found, 0), usual.std(0) < 0.005
    noise = 1.4826 * np.nanmedian(np.abs(found - middle)[:, rigid]) / 2**0.5 if rigid.any() else np.nan
    return float(np.median(middle / usual.mean(0))), float(noise)


def _random_poses(sites: Sites) -> tuple[Float[np.ndarray, "poses 22 3"], Float[np.ndarray, "poses sites 3"]]:
    turns = np.random.default_rng(0).standard_normal((_POSES, 22, 3)) * _BENDS[:, None]
    joints, axes = world_frames(Motion(human.SKELETON, quat.exp(turns), np.zeros((_POSES, 3)), 1.0))
    local = np.asarray(sites.local(human.SKELETON.offsets))
    return joints, joints[:, sites.carriers] + np.einsum("tmab,mb->tma", axes[:, sites.carriers], local)
