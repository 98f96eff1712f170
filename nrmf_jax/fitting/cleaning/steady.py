"""The first half of cleaning: a motion without its pops, jitter and gaps, judged by the take alone."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.fitting.cleaning import jitter

_LEAST_POP, _LEAST_JUMP = np.radians(12), 0.06  # radians and metres
_SHAKY = np.radians(1.5)  # no real motion is this rough at 30 fps in most of its joints


class Steadied(NamedTuple):
    """A finite motion, and what was found on the way. The last column is the root's position, after the joints.

    Attributes:
      motion: With its gaps and pops bridged.
      noise: Per axis, in radians or metres.
      pops: The values that were discarded.
    """

    motion: Motion
    noise: Float[np.ndarray, "frames joints+1"]
    pops: Bool[np.ndarray, "frames joints+1"]


def steady(motion: Motion, default: Float[np.ndarray, "joints 4"], strength: float) -> Steadied:
    """Filter a motion. Joints that have no value at all take their `default`."""
    rotations, turn_noise, turn_pops = _steady_rotations(np.asarray(motion.rotations), default, motion.fps, strength)
    path, move_noise, move_pops = _steady_path(np.asarray(motion.translation)[:, None], motion.fps, strength)
    return Steadied(
        dataclasses.replace(motion, rotations=rotations, translation=path[:, 0]),
        np.concatenate([turn_noise, move_noise], 1),
        np.concatenate([turn_pops, move_pops], 1),
    )


def starts_with_rest_pose(motion: Motion) -> bool:
    """Whether the first frame is a calibration pose that an exporter added, from which most of the body jumps."""
    if motion.frames < 6 or np.isnan(motion.rotations[0]).any() or np.isnan(motion.translation[0]).any():
        return False
    rotations = quat.fill(np.asarray(motion.rotations[:12]))
    steps = np.sort(quat.angle(quat.multiply(quat.inverse(rotations[:-1]), rotations[1:])), -1)
    # The largest steps may be pops.
    steps = steps[:, steps.shape[1] // 2 : -2 if steps.shape[1] > 6 else None].mean(1)
    leap = quat.angle(quat.multiply(quat.inverse(rotations[0]), rotations[2])).mean()
    return bool(steps[0] > np.radians(6) + 1.4 * np.median(steps[1:]) and leap > 0.4 * steps[0])


def _steady_rotations(rotations: np.ndarray, default: np.ndarray, fps: float, strength: float) -> tuple:
    aligned = jitter.align_signs(rotations)
    # Seen from its mean, a joint's components are its own axes, of which a hinge uses one.
    known = np.nan_to_num(aligned)
    centre = np.linalg.eigh(known.transpose(1, 2, 0) @ known.transpose(1, 0, 2))[1][..., -1]
    centre = np.where(known.any((0, 2))[:, None], centre, default)
    tracks = quat.multiply(quat.inverse(centre), aligned)
    rest = np.tile(quat.IDENTITY, (len(centre), 1))

    def measure(tracks: np.ndarray, fps: float) -> np.ndarray:
        steps = 2 * quat.multiply(quat.inverse(tracks[:-1]), tracks[1:])[..., 1:]
        turned = np.cumsum(np.nan_to_num(np.concatenate([0 * steps[:1], steps])), 0)
        return jitter.measure_noise(turned + 0 * tracks[..., 1:], fps)

    if len(tracks) < 5:
        nothing = np.zeros(tracks.shape[:2])
        return quat.unit(jitter.bridge(aligned, default)), nothing, nothing > 0
    level, least = _largest(measure(tracks, fps)), _LEAST_POP / max(strength, 1e-9) ** 0.5
    pops = jitter.find_pops(2 * jitter.bridge(tracks, rest), level, fps, least)
    pops &= ~np.isnan(tracks).any(-1) & (strength > 0)
    tracks[pops] = np.nan
    noise = measure(tracks, fps)
    # Jitter that was made at a lower rate and interpolated is smooth from frame to frame.
    if (stride := round(fps / 30)) > 1:
        slow = measure(tracks[::stride], fps / stride)[np.arange(len(tracks)) // stride]
        if np.median(slow) > _SHAKY + 1.5 * np.median(noise):
            noise = slow * stride**0.5

    filled = quat.unit(jitter.bridge(tracks, rest))
    spread = np.sqrt(sum((quat.multiply(filled, np.eye(4)[axis + 1]) * noise[..., [axis]]) ** 2 for axis in range(3)))
    smooth = quat.unit(jitter.denoise(filled, strength * spread / 2, fps))
    return quat.multiply(centre, smooth), _largest(noise), pops


def _steady_path(path: np.ndarray, fps: float, strength: float) -> tuple:
    origin = np.zeros((1, 3))
    level = _largest(jitter.measure_noise(path, fps))
    pops = jitter.find_pops(jitter.bridge(path, origin), level, fps, _LEAST_JUMP / max(strength, 1e-9) ** 0.5)
    pops &= ~np.isnan(path).any(-1) & (strength > 0)
    path = np.where(pops[..., None], np.nan, path)
    noise, filled = jitter.measure_noise(path, fps), jitter.bridge(path, origin)
    # The filter mirrors a track at its ends, where a walk would seem to turn back.
    trend = np.linspace(filled[0], filled[-1], len(filled))
    return trend + jitter.denoise(filled - trend, strength * noise, fps), _largest(noise), pops


def _largest(noise: Float[np.ndarray, "frames tracks 3"]) -> Float[np.ndarray, "frames tracks"]:
    return np.maximum(np.maximum(noise[..., 0], noise[..., 1]), noise[..., 2])
