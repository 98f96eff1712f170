"""Telling glitches from fast movement.

One joint's rotation cannot tell them apart: a knee reverses as sharply in a kick as in a pop, and a hip may spin about
a straight leg that stays where it is. So rotations only raise a suspicion, which the paths of the joints must confirm.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.fitting.cleaning.jitter import Count, Flags, Scalar, Tracks
from nrmf_jax.fitting.curves import key_distances, look, spread_through
from nrmf_jax.geometry import safe_norm

_LEAST_TURN, _LEAST_MOVE = np.radians(12), 0.06  # radians and metres: the smallest pop of a joint and of the root
_LONGEST_POP = 0.35  # seconds
_POP_LEVELS, _JUMP_LEVELS = 4.5, 7.0  # noise levels from which a value is a pop, and a step is a jump
_SLACK = 1.5  # steps of the usual speed by which a path may leave its running median
# A path jumps where its second difference exceeds an acceleration of this many m/s^2, plus these multiples of the
# second and first differences that the mended path has nearby. Tuned on training and validation takes at 12 to 60 fps.
_ACCELERATION, _BENDS, _STEPS = 40.0, 2.0, 1.0
_HARMLESS = 0.03  # metres by which a joint may be moved on suspicion alone
_CLEAN = np.radians(1)  # the noise that fast movement itself seems to have
_NOISE_LEVER = 30.0  # metres taken off the least jump for each radian of noise beyond that


def find_pops(
    tracks: Tracks, noise: Float[Array, "size tracks"], frames: Count, fps: Scalar, strength: Scalar
) -> Flags:
    """Where tracks leave their path abruptly and soon return, by more than their speed and noise allow."""
    least = jnp.full((1, tracks.shape[1]), _LEAST_TURN).at[0, -1].set(jnp.hypot(_LEAST_MOVE, _ACCELERATION / fps**2))
    least /= jnp.sqrt(jnp.maximum(strength, 1e-9))
    tracks = tracks.at[:, :-1].multiply(2)  # from quaternions to radians
    steps = jnp.diff(tracks, axis=0)
    usual = _median_of_five(steps)
    speed = jnp.maximum(jnp.pad(safe_norm(usual), ((1, 0), (0, 0)), "edge") - _SLACK * noise, 0)
    brief = safe_norm(tracks - _median_of_five(tracks)) > jnp.hypot(least, _POP_LEVELS * noise) + _SLACK * speed

    jumps = steps - usual
    sudden = safe_norm(jumps) > jnp.hypot(2 * least, _JUMP_LEVELS * noise[1:]) + speed[1:]
    sudden &= jnp.arange(1, len(tracks))[:, None] < frames
    return (brief | _between_jumps(jumps, sudden, _LONGEST_POP * fps)) & (frames >= 5) & (strength > 0)


def confirm(
    skeleton: Skeleton,
    suspects: Bool[Array, "size joints"],
    given: Float[Array, "size joints 4"],
    mended: Float[Array, "size joints 4"],
    noise: Float[Array, " size"],
    fps: Scalar,
) -> Bool[Array, "size joints"]:
    """The stretches of suspect rotations whose mending moves no joint, but for those whose paths jump there.

    Args:
      skeleton: The body.
      suspects: The rotations that were mended.
      given: The rotations before that.
      mended: The rotations after it.
      noise: Of a typical rotation. The paths of a noisy take prove little, so there suspicion is enough.
      fps: The frame rate.
    """
    # Paths are seen from the root, but a toe's from its ankle, whose own speed would hide a flip of the foot.
    origins = np.zeros(len(skeleton.parents), int)
    if human.is_human(skeleton):
        origins[human.TOES] = human.indices("ankle")
    joints = forward_kinematics(skeleton, jnp.stack([given, mended]), jnp.zeros((2, len(given), 3)))[0]
    before, after = joints - joints[:, :, origins]

    least = _ACCELERATION / fps**2 - _NOISE_LEVER * jnp.maximum(noise[:, None] - _CLEAN, 0)
    least += _BENDS * _largest_difference(after, 2, reach=2) + _STEPS * _largest_difference(after, 1, reach=2)
    # A jump of the hand speaks for the elbow too.
    chain = ancestry(skeleton.parents)
    jumps = (_largest_difference(before, 2, reach=1) > least) @ (chain * np.equal.outer(origins, origins)) > 0

    affected = suspects @ (chain - np.eye(len(chain))).T > 0
    harmed = affected & (safe_norm(after - before) > _HARMLESS) & ~spread_through(jumps & affected, affected)
    # The suspects below a harmed joint stay too, since they may make up for those above it.
    return suspects & ~spread_through(harmed @ (chain + chain.T) > 0, suspects)


def _between_jumps(jumps: Float[Array, "size-1 tracks 4"], sudden: Array, longest: Scalar) -> Flags:
    """The frames between two sudden jumps that cancel, at most `longest` apart. One that ends a pop begins none."""
    since, until = key_distances(sudden)
    wait = 1 + jnp.pad(until[1:], ((0, 1), (0, 0)), constant_values=np.inf)
    cancels = safe_norm(jumps + look(jumps, wait[..., None])) < safe_norm(jumps) / 2
    returns = sudden & cancels & (wait <= longest)
    number = jnp.cumsum(sudden, 0)
    last_lasting = jax.lax.cummax(jnp.where(sudden & ~returns, number, 0))
    leaves = returns & ((number - last_lasting) % 2 == 1)
    return jnp.pad(look(leaves, -since), ((1, 0), (0, 0)))


def _largest_difference(paths: Float[Array, "size joints 3"], order: int, *, reach: int) -> Array:
    """The length of the longest difference of this order that is centred within `reach` frames of each frame."""
    lengths = safe_norm(jnp.diff(paths, order, axis=0))
    window = 2 * reach + order - 1
    margin = (window + order - 1) // 2
    return jax.lax.reduce_window(lengths, -np.inf, jax.lax.max, (window, 1), (1, 1), ((margin, margin), (0, 0)))


def _median_of_five(tracks: Array) -> Array:
    padded = jnp.pad(tracks, ((2, 2), (0, 0), (0, 0)), "reflect")
    a, b, c, d, e = (padded[lag : lag + len(tracks)] for lag in range(5))
    f = jnp.maximum(jnp.minimum(a, b), jnp.minimum(c, d))
    g = jnp.minimum(jnp.maximum(a, b), jnp.maximum(c, d))
    return jnp.maximum(jnp.minimum(f, g), jnp.minimum(jnp.maximum(f, g), e))
