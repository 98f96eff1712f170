"""What a set of markers tells before any fit: the body's size, the noise, and rough joints.

All of it rests on how the sites move in random poses of an average adult.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax.arrays import AnyArray, single
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.marker_sets import FEWEST, LOOSE, Sites, marker_sites
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.fitting.noise import estimate_noise, length_scatter
from nrmf_jax.fitting.windows import pad
from nrmf_jax.programs import indexable, program, rowwise

_BENDS = human.per_joint(0.12, pelvis=0, hip=0.4, knee=0.5, ankle=0.25, shoulder=0.6, elbow=0.6, wrist=0.3, head=0.2)
_POSES, _SAMPLES = 200, 128  # random poses; and the frames in which distances are measured
_STEADY, _RIGID, _APART = 0.08, 0.005, 0.1  # a pair's scatter as a share and in metres, and its least distance
_UNMODELLED = 0.015  # metres: keeps any one marker from being trusted as a joint
# Markers, and their pairs, are padded to a multiple of these to share compiled programs. Vicon's 41 waste little.
_MARKER_BATCH, _PAIR_BATCH = 14, 256


class Moments(NamedTuple):
    """Mean products over random poses, of positions from the pelvis."""

    markers: Float[AnyArray, "*frames markers markers"]
    mixed: Float[AnyArray, "*frames markers 22"]
    joints: Float[AnyArray, "*frames 22"]

    @classmethod
    def of(cls, sites: Sites) -> "Moments":
        """For markers at these sites."""
        joints, axes = _random_poses()
        points, joints = (
            each.swapaxes(0, 1).reshape(-1, 3 * _POSES) / _POSES**0.5
            for each in (sites.on(joints, axes, human.SKELETON.offsets), joints)
        )
        scatter = np.diag(3 * sites.spreads**2 + _UNMODELLED**2)
        return cls(points @ points.T + scatter, points @ joints.T, np.sum(joints**2, 1))


def padded_count(markers: int) -> int:
    """The size to which a set is padded."""
    return _MARKER_BATCH * math.ceil(markers / _MARKER_BATCH)


def rough_joints(
    names: tuple[str, ...], markers: Float[np.ndarray, "frames markers 3"], seen: Bool[np.ndarray, "frames markers"]
) -> tuple[Float[np.ndarray, "frames 22 3"], Float[np.ndarray, "frames 22"]]:
    """`krige` for markers with our names."""
    columns, counts = pad(len(names), padded_count(len(names)))
    moments = Moments.of(marker_sites([names[column] for column in columns]))
    return krige(*moments, markers[:, columns], seen[:, columns] & counts)


@rowwise(2, 2, 1, 2, 1, block=64)
def krige(
    products: Array, mixed: Array, squares: Array, markers: Float[Array, "frames markers 3"], seen: Array
) -> tuple[Float[Array, "frames 22 3"], Float[Array, "frames 22"]]:
    """Each joint as a weighted mean of the markers that were seen, and the error to expect of it, given `Moments`.

    The weights are those of least error over random poses, so they suit any set and any pattern of gaps.
    """
    # The joints share one system in each frame. Its last column serves to make their weights sum to one.
    systems = jnp.where(seen[:, :, None] & seen[:, None], products, jnp.eye(seen.shape[1])[None])
    sides = seen[..., None] * jnp.pad(mixed, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    solved = jnp.linalg.solve(systems, sides)
    sums = solved.sum(1)
    multipliers = (1 - sums[:, :-1]) / jnp.maximum(sums[:, -1:], 1e-9)
    weights = solved[..., :-1] + multipliers[:, None] * solved[..., -1:]
    squares = squares - jnp.sum(weights * sides[..., :-1], 1) + multipliers
    markers = jnp.where(seen[..., None], markers, 0)
    centre = markers.sum(1, keepdims=True) / jnp.maximum(seen.sum(1), 1)[:, None, None]
    errors = jnp.where(seen.any(1)[:, None], jnp.abs(squares) ** 0.5, jnp.inf)
    return centre + weights.mT @ (markers - centre), errors


def measure(
    names: tuple[str, ...], markers: Float[AnyArray, "frames markers 3"], default: float = np.nan
) -> tuple[Float[AnyArray, ""], Float[AnyArray, ""]]:
    """The body's size beside an average adult's in metres, or else `default`; and the markers' noise per axis, or NaN.

    Both come from the pairs of markers whose distance depends little on the pose.
    """
    usual, varies = usual_distances(names)
    first, second = np.nonzero(np.triu((varies < _STEADY * usual) & (usual > _APART)))
    if not len(first):
        return default, np.nan
    pairs, counts = pad(len(first), _PAIR_BATCH * math.ceil(len(first) / _PAIR_BATCH))
    first, second = first[pairs], second[pairs]
    loose = marker_sites(names).spreads >= LOOSE
    exact = counts & ~loose[first] & ~loose[second]
    markers = indexable(markers)[:: math.ceil(len(markers) / _SAMPLES)]
    frames, valid = pad(len(markers), _SAMPLES)
    sizing, rigid = exact if exact.sum() >= FEWEST else counts, counts & (varies[first, second] < _RIGID)
    spans = (markers[:, first] - markers[:, second])[frames]
    return indexable(_measure(*single((spans, valid, usual[first, second], sizing, rigid, default))))


@functools.lru_cache(maxsize=16)
def usual_distances(names: tuple[str, ...]) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "n n"]]:
    """The mean and the standard deviation over random poses of the distance between every two sites, on an adult."""
    points = marker_sites(names).on(*_random_poses(), human.SKELETON.offsets)
    distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
    return distances.mean(0), distances.std(0)


@program
def _measure(spans: Array, valid: Array, usual: Array, sizing: Array, rigid: Array, default: Array) -> tuple:
    lengths = jnp.linalg.norm(jax.lax.stop_gradient(spans), axis=-1)
    scatter, lengths = length_scatter(jnp.where(valid[:, None] & jnp.isfinite(lengths), lengths, jnp.nan), 2**0.5)
    size = jnp.nanmedian(jnp.where(sizing, lengths / usual, jnp.nan))
    noise = estimate_noise(jnp.where(rigid[None], scatter, jnp.nan), default=jnp.nan)
    return jnp.where(jnp.isnan(size), default, size), noise


@functools.cache
def _random_poses() -> tuple[Float[np.ndarray, "poses 22 3"], Float[np.ndarray, "poses 22 3 3"]]:
    turns = np.random.default_rng(0).standard_normal((_POSES, 22, 3)) * _BENDS[:, None]
    return world_frames(Motion(human.SKELETON, quat.exp(turns), np.zeros((_POSES, 3)), 1.0))
