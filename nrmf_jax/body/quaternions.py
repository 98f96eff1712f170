"""Rotations for code that reads, writes and draws: `geometry` on NumPy arrays of any size, and what only files need.

Quaternions are `wxyz`, time is the first axis, and NaN propagates.
"""

import numpy as np
from jaxtyping import Float

from nrmf_jax import geometry
from nrmf_jax.programs import rowwise

Quaternions = Float[np.ndarray, "... 4"]
Vectors = Float[np.ndarray, "... 3"]
IDENTITY = np.array([1.0, 0, 0, 0])

multiply = rowwise(1, 1)(geometry.multiply)
inverse = rowwise(1)(geometry.inverse)
rotate = rowwise(1, 1)(geometry.rotate)
exp = rowwise(1)(geometry.exp)
log = rowwise(1)(geometry.log)
relative = rowwise(1, 1)(geometry.relative)
retract = rowwise(1, 1)(geometry.retract)


def unit(vectors: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "... n"]:
    """Scaled to length one; zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def angle(q: Quaternions) -> Float[np.ndarray, "..."]:
    """How far each rotation turns, in radians."""
    return np.linalg.norm(log(q), axis=-1)


def between(a: Vectors, b: Vectors) -> Quaternions:
    """The smallest rotation that turns direction `a` into direction `b`."""
    a, b = np.broadcast_arrays(unit(a), unit(b))
    w = 1 + np.sum(a * b, -1, keepdims=True)
    sideways = np.cross(a, np.eye(3)[np.abs(a).argmin(-1)])
    return unit(np.concatenate([w, np.where(w < 1e-12, sideways, np.cross(a, b))], -1))


def from_axes(x: Vectors, y: Vectors) -> Quaternions:
    """The one rotation that takes Y to `y`, and X as near to `x` as it can."""
    swing = between(np.array([0.0, 1, 0]), y)
    x = rotate(inverse(swing), x)
    return retract(swing, np.array([0, np.arctan2(-x[2], x[0]), 0]))


def from_euler(axes: str, radians: Float[np.ndarray, "... axes"]) -> Quaternions:
    """The product of rotations about `axes`, such as "ZXY", in the order written."""
    q = np.broadcast_to(IDENTITY, (*radians.shape[:-1], 4))
    for index, axis in enumerate(axes):
        turn = np.zeros_like(q)
        turn[..., 0], turn[..., "wXYZ".index(axis)] = np.cos(radians[..., index] / 2), np.sin(radians[..., index] / 2)
        q = multiply(q, turn) if index else turn
    return q


def to_euler(axes: str, q: Float[np.ndarray, "frames 4"]) -> Float[np.ndarray, "frames 3"]:
    """The inverse of `from_euler` for three axes."""
    from scipy.spatial.transform import Rotation  # Importing it would add a tenth to every short command.

    known = np.isfinite(q).all(-1, keepdims=True)
    rotations = Rotation.from_quat(np.where(known, q, IDENTITY), scalar_first=True)
    return np.where(known, rotations.as_euler(axes, suppress_warnings=True), np.nan)


def mean(q: Float[np.ndarray, "frames 4"]) -> Float[np.ndarray, "4"]:
    """The chordal mean, whatever the signs."""
    return np.linalg.eigh(q.T @ q)[1][:, -1]


def continuous(q: Float[np.ndarray, "frames ... 4"]) -> Float[np.ndarray, "frames ... 4"]:
    """With signs chosen so that neighbouring frames lie in the same hemisphere."""
    flips = np.cumsum(np.sum(q * np.concatenate([q[:1], q[:-1]]), -1, keepdims=True) < 0, 0)
    return np.where(flips % 2 == 1, -q, q)


def fill_vectors(values: Float[np.ndarray, "frames n"], default: np.ndarray) -> Float[np.ndarray, "frames n"]:
    """NaN bridged by straight lines and held at the ends; `default` where a column has no value."""
    filled, frames = np.array(values), np.arange(len(values))
    for column in np.flatnonzero(np.isnan(values).any(0)):
        known = ~np.isnan(values[:, column])
        filled[:, column] = np.interp(frames, frames[known], values[known, column]) if known.any() else default[column]
    return filled


def fill(q: Float[np.ndarray, "frames joints 4"]) -> Float[np.ndarray, "frames joints 4"]:
    """NaN rotations bridged by the shortest arc; the identity where a joint has none."""
    missing = np.isnan(q).any(-1)
    filled = np.array(q) if missing.any() else q
    for joint in np.flatnonzero(missing.any(0)):
        gap, track = missing[:, joint], np.full((len(q), 4), np.nan)
        track[~gap] = continuous(q[~gap, joint])
        filled[gap, joint] = unit(fill_vectors(track, IDENTITY))[gap]
    return filled
