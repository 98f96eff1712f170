"""Fitting `jitter.GAIN`, which says how far the filter of `nrmf clean` keeps a band on the evidence for it."""

import jax
import numpy as np
from scipy import optimize, special

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.fitting.cleaning import jitter

FRAMES = 120
# About how far a radian at each joint moves the body.
LEVERS = human.per_joint(0.2, pelvis=1, spine1=0.7, spine2=0.6, spine3=0.5, hip=0.5, knee=0.3, collar=0.4, shoulder=0.3)


def fit_gain(motions: list[Motion]) -> tuple[float, ...]:
    """The weights that best undo 2 to 7 degrees of noise at 30 fps, in 120 fps takes sped up by as much as half."""
    rng, errors, bands, evidence = np.random.default_rng(0), [], [], []
    weigh_bands = jax.jit(jitter.weigh_bands)
    for motion in motions:
        rotations = quat.continuous(np.asarray(motion.rotations, float)[10 :: rng.integers(4, 7)])
        if len(rotations) < FRAMES:
            continue
        rotations = rotations[(len(rotations) - FRAMES) // 2 :][:FRAMES]
        truth = quat.multiply(quat.inverse(quat.unit(rotations.mean(0))), rotations)
        level = np.radians(rng.uniform(2, 7))
        noisy = quat.retract(truth, rng.normal(0, level, (FRAMES, 22, 3)))
        scale = LEVERS[:, None] / level
        spread = level / 2 * np.sqrt(np.maximum(1 - noisy**2, 0))
        with_path = (np.pad(values, ((0, 0), (0, 1), (0, 0))) for values in (noisy, spread))
        split, items = jax.device_get(weigh_bands(*with_path, FRAMES, 30.0))
        errors.append(((noisy - truth).T * scale)[..., ::5])
        bands.append(split[:, :, :-1, ::5] * scale)
        evidence.append(np.stack(np.broadcast_arrays(split, *items)[1:], -1)[:, :, :-1, ::5])
    error, band, items = (np.array(values, np.float32) for values in (errors, bands, evidence))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        dropped = special.expit(-(items.reshape(-1, len(weights)) @ np.float32(weights))).reshape(band.shape)
        left = error - np.sum(band * dropped, 1)
        size = np.sqrt(np.sum(left**2, (1, 2), keepdims=True))
        slope = (left / size)[:, None] * band * dropped * (1 - dropped) / size.size
        return float(size.mean(dtype=float)), np.float64(slope.ravel() @ items.reshape(-1, len(weights)))

    start = np.r_[0, 1.5, np.zeros(items.shape[-1] - 3), -2]
    return tuple(optimize.minimize(loss, start, jac=True, tol=1e-4).x.round(2).tolist())
