"""A take without its pops, impossible poses, jitter and gaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, single
from nrmf_jax.body.motion import Motion
from nrmf_jax.fitting.cleaning import jitter
from nrmf_jax.fitting.cleaning.impossible import find_impossible
from nrmf_jax.fitting.cleaning.jitter import Count, Flags, Scalar, Tracks
from nrmf_jax.fitting.cleaning.pops import confirm, find_pops
from nrmf_jax.fitting.curves import close_gaps, hold
from nrmf_jax.fitting.windows import Windows, cut, pad
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import cond, program

_WINDOW, _OVERLAP = 640, 160  # frames: at 120 fps, the longest pop fits between a seam and either window's end
_SIGN_FRAMES = 7  # over which quaternions vote on their sign
_REST_FRAMES = (6, 12)  # the fewest and the most that show whether the first is a rest pose
_LEAP = np.radians(6)  # by which the livelier half of the joints jumps from an added rest pose, beyond their usual step


class Steadied(NamedTuple):
    """A padded take, and what was found in it. In noise and flags, the last column is the root's position.

    Attributes:
      rotations: Filtered, with gaps and faults bridged.
      translation: The same.
      noise: About or along the noisiest axis, in radians or metres.
      missing: The values that were not given.
      pops: Those that were replaced for jumping away and back.
      impossible: Those that were replaced for being beyond what the joint can do.
      rest_pose: True in the first frame, if that is a rest pose that an exporter added. It was treated as missing.
    """

    rotations: Float[AnyArray, "frames joints 4"]
    translation: Float[AnyArray, "frames 3"]
    noise: Float[AnyArray, "frames tracks"]
    missing: Bool[AnyArray, "frames tracks"]
    pops: Bool[AnyArray, "frames tracks"]
    impossible: Bool[AnyArray, "frames tracks"]
    rest_pose: Bool[AnyArray, " frames"]


def steady(prior: Prior, motion: Motion, strength: float) -> Steadied:
    """Filter a take on the prior's skeleton. Values that are not finite, and zero quaternions, are missing."""
    index = pad(motion.frames, _WINDOW).frames
    rotations, path = single(cut((motion.rotations, motion.translation), index))
    bridged = cond(~(abs(path) < np.inf).all(), _bridge_path, path)

    def in_window(valid: AnyArray, *arrays: AnyArray) -> tuple:
        return _steady_window(prior, valid, *arrays, *single((motion.fps, strength)))

    windows = Windows.plan(motion.frames, _WINDOW, window=_WINDOW, overlap=_OVERLAP)
    joined = windows.map(in_window, rotations, path, bridged, index == 0)
    smooth, path, noise, flags = cut(joined, pad(motion.frames).frames)
    return Steadied(smooth.wxyz, path, noise, *(each > 0.5 for each in flags))


@program
def _bridge_path(path: Float[Array, "frames 3"]) -> Float[Array, "frames 3"]:
    return close_gaps(path[:, None], jnp.isfinite(path).all(-1, keepdims=True))[:, 0]


@program
def _steady_window(
    prior: Prior,
    valid: Bool[Array, " size"],
    rotations: Float[Array, "size joints 4"],
    translation: Float[Array, "size 3"],
    bridged: Float[Array, "size 3"],
    is_first: Bool[Array, " size"],
    fps: Scalar,
    strength: Scalar,
) -> tuple:
    """The fields of `Steadied`, in forms that can be cross-faded."""
    frames = valid.sum()
    shown = jitter.mirror(jnp.arange(len(valid)), frames)
    rotations, turned = read_rotations(rotations[shown])
    given = jnp.concatenate([turned, jnp.isfinite(translation[shown]).all(-1, keepdims=True)], 1)
    rest_pose = is_first[shown] & given[0].all() & _starts_with_rest_pose(rotations, turned, frames)
    # A gap in the root's path may outlast the window, whose ends are therefore taken from the whole take's bridge.
    known = given.at[:, -1].max((shown == 0) | (shown == frames - 1)) & ~rest_pose[:, None]

    # Seen from its mean, a joint's components are its own axes, of which a hinge uses one.
    centre = _mean_rotation(prior, rotations, known[:, :-1])[None]
    rotations = geometry.multiply(geometry.inverse(centre), _align_signs(rotations, known[:, :-1]))
    path = jnp.pad(bridged[shown], ((0, 0), (0, 1)))
    tracks = jnp.concatenate([rotations, path[:, None]], 1)

    faults = _find_faults(prior, *jax.lax.stop_gradient((tracks, centre, known, frames, fps, strength)))
    pops, impossible = (flags[shown] for flags in faults)
    known &= ~(pops | impossible)
    noise = jitter.measure_jitter(jax.lax.stop_gradient(tracks), known, frames, fps)
    tracks = _denoise(_bridge(tracks, known), strength * noise, frames, fps)
    rotations = geometry.multiply(centre, geometry.normalize(tracks[:, :-1]))
    flags = [each.astype(noise.dtype) for each in (~given, pops & given, impossible, rest_pose)]
    return SO3(rotations), tracks[:, -1, :3], noise.max(-1), flags


def read_rotations(rotations: Float[Array, "size joints 4"]) -> tuple[Array, Bool[Array, "size joints"]]:
    """Unit quaternions, which are the identity where there is no value; and where there is one."""
    squares = jnp.sum(rotations**2, -1)
    known = jnp.isfinite(squares) & (squares > 1e-12)
    return geometry.normalize(jnp.where(known[..., None], rotations, geometry.identity((1, 1)))), known


def _find_faults(
    prior: Prior, tracks: Tracks, centre: Array, known: Flags, frames: Count, fps: Scalar, strength: Scalar
) -> tuple[Flags, Flags]:
    """The pops and the impossible poses."""
    noise = jitter.measure_noise(tracks, known, frames, fps).max(-1)
    bridged = _bridge(tracks, known)
    pops = find_pops(bridged, noise, frames, fps, strength) & known
    given = geometry.multiply(centre, bridged[:, :-1])
    found = find_impossible(prior, given, (known & ~pops)[:, :-1], noise[:, :-1], frames, fps, strength)
    impossible, sure = (jnp.pad(flags, ((0, 0), (0, 1))) & known for flags in found)

    suspects = pops | impossible
    mended = geometry.multiply(centre, _bridge(tracks, known & ~suspects)[:, :-1])
    confirmed = confirm(prior.skeleton, suspects[:, :-1], given, mended, jnp.median(noise[:, :-1], 1), fps)
    confirmed = sure | jnp.pad(confirmed, ((0, 0), (0, 1)), constant_values=True)
    return pops & confirmed, impossible & confirmed


@jax.jit
def _bridge(tracks: Tracks, known: Flags) -> Tracks:
    """A joint that has no value at all stays at its centre."""
    tracks = close_gaps(tracks, known)
    rotations = jnp.where(known[:, :-1].any(0)[None, :, None], tracks[:, :-1], geometry.identity((1, 1)))
    return jnp.concatenate([geometry.normalize(rotations), tracks[:, -1:]], 1)


def _denoise(tracks: Tracks, noise: Float[Array, "size tracks 3"], frames: Count, fps: Scalar) -> Tracks:
    # A small turn about a joint's axis moves its quaternion along the product with that axis.
    along = geometry.multiply(jax.lax.stop_gradient(tracks[:, :-1, None]), jnp.eye(4)[None, None, 1:]) / 2
    of_rotations = geometry.safe_norm(along * noise[:, :-1, :, None], axis=2)
    noise = jnp.concatenate([of_rotations, jnp.pad(noise[:, -1:], ((0, 0), (0, 0), (0, 1)))], 1)
    # The filter mirrors a track at its ends, where a walk would seem to turn back.
    progress = jitter.mirror(jnp.arange(len(tracks)), frames) / jnp.maximum(frames - 1, 1)
    trend = progress[:, None] * (tracks[frames - 1, -1] - tracks[0, -1])[None]
    return jitter.denoise(tracks.at[:, -1].add(-trend), noise, frames, fps).at[:, -1].add(trend)


def _align_signs(rotations: Float[Array, "size joints 4"], known: Bool[Array, "size joints"]) -> Array:
    """Quaternions that change sign neither across gaps nor at pops of half a turn."""
    held = hold(jax.lax.stop_gradient(rotations), known)
    # Neighbours are summed as outer products, which have no sign, and one step of power iteration follows.
    outer = held[..., None] * held[..., None, :]
    outer = jax.lax.reduce_window(outer, 0.0, jax.lax.add, (_SIGN_FRAMES, 1, 1, 1), (1, 1, 1, 1), "SAME")
    largest = jnp.diagonal(outer, axis1=2, axis2=3).argmax(-1)[..., None, None]
    guide = geometry.make_continuous(jnp.sum(outer * jnp.take_along_axis(outer, largest, 2), -1))
    return jnp.where(jnp.sum(guide * held, -1, keepdims=True) < 0, -rotations, rotations)


def _mean_rotation(prior: Prior, rotations: Array, known: Bool[Array, "size joints"]) -> Float[Array, "joints 4"]:
    """The chordal mean of each joint, or the prior's where it has no value."""
    seen = jax.lax.stop_gradient(rotations) * known[..., None]
    mean = jnp.linalg.eigh(jnp.einsum("tjp,tjq->jpq", seen, seen))[1][..., -1]
    default = jnp.concatenate([geometry.identity((1,)), prior.statistics.mean_pose])
    return jnp.where(known.any(0)[:, None], mean, default)


def _starts_with_rest_pose(rotations: Array, known: Bool[Array, "size joints"], frames: Count) -> Bool[Array, ""]:
    """Whether most of the body jumps away from the first frame, and stays away."""
    fewest, most = _REST_FRAMES
    first = hold(rotations[:most], known[:most])
    steps = jnp.sort(geometry.safe_norm(geometry.relative(first[:-1], first[1:])), -1)
    joints = steps.shape[1]
    steps = steps[:, joints // 2 : -2 if joints > 6 else None].mean(1)  # The largest may be pops.
    lasts = geometry.safe_norm(geometry.relative(first[0], first[2])).mean() > 0.4 * steps[0]
    return (frames >= fewest) & lasts & (steps[0] > _LEAP + 1.4 * jnp.median(steps[1:]))
