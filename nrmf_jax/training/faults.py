"""The faults that the motion field learns to see and undo, drawn at random and in combination.

There are three families: noise on any time scale; parts of the body that play something else; and a root that does
not go where the legs take it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.prior.motion_features import lever
from nrmf_jax.training.augment import mirror
from nrmf_jax.training.batches import Clip
from nrmf_jax.training.draws import Draws

_WIDTHS = (0.0, 1.0, 2.0, 4.0, 8.0, 30.0)  # frames over which noise is blurred
_WIDTH_CHANCES = (0.5, 0.25, 0.35, 0.55, 0.3, 0.12)
_NOISE = (0.02, 0.25)  # radians per axis
# The joints that go wrong together, each with all that it carries, and their relative frequencies.
_HUMAN_PARTS = (
    (9.0, ("left_hip", "right_hip")),
    (1.0, ("left_knee", "right_knee")),
    (1.5, ("left_collar", "right_collar")),
    (1.0, ("spine1",)),
    (0.3, ("neck",)),
    (2.0, ("pelvis",)),
    *((0.5, (f"{side}_{part}",)) for side in ("left", "right") for part in ("hip", "shoulder")),
    *((0.2, (f"{side}_{part}",)) for side in ("left", "right") for part in ("knee", "elbow")),
)


class Shares(NamedTuple):
    """The chance of each family of faults. What is left of 1 is that of no fault."""

    noise: float
    part: float
    root: float


class Faulty(NamedTuple):
    """A clip with faults, and which of its rotations and its root's path, the last, they touch."""

    rotations: Float[Array, "*batch frames joints 4"]
    translation: Float[Array, "*batch frames 3"]
    touched: Bool[Array, "*batch joints+1"]


def add_faults(key: PRNGKeyArray, shares: Shares, skeleton: Skeleton, clip: Clip, other: Clip) -> Faulty:
    """Spoil a clip on this tree, or now and then leave it as it is. `other` lends its motion."""
    (frames, joints, _), keys = clip.rotations.shape, jax.random.split(key)
    draw, unit = Draws(keys[0], 100 + 2 * joints + 2 * frames), lever(skeleton.with_offsets(clip.offsets))
    noisy, partial, adrift = jnp.searchsorted(np.cumsum(shares), draw.uniform()) == np.arange(len(shares))
    part, during = _choose_part(draw, skeleton), _choose_time(draw, frames)

    rotations, path = _misplay(draw, skeleton, clip, other, during[:, None] * (partial & part)[None])
    path += adrift * during[:, None] * _misplace(draw, jnp.asarray(clip.translation), unit)
    touched = jnp.append(partial & part, adrift | (partial & part[0]))

    # Noise is mostly on the whole body. On top of another fault it is mild, and stays within it.
    everywhere = draw.chance(0.85)
    touched |= noisy & (everywhere | jnp.append(part, False))
    level = jnp.where(noisy, _noise_level(draw), draw.chance(0.4) * draw.log_uniform(0.01, 0.1))
    noise = _noise(draw, keys[1], frames, joints + 1) * (level * touched)[None, :, None]
    noise *= jnp.where(draw.chance(0.3), during, 1)[:, None, None]
    turns = jnp.where(everywhere & noisy & draw.chance(0.3), _loosen(skeleton, rotations, noise[:, :-1]), noise[:, :-1])
    return Faulty(geometry.retract(rotations, turns), path + unit * noise[:, -1], touched)


def _choose_part(draw: Draws, skeleton: Skeleton) -> Bool[Array, " joints"]:
    below = ancestry(skeleton.parents).T > 0
    if human.is_human(skeleton):
        chances = np.array([chance for chance, _ in _HUMAN_PARTS])
        parts = np.stack([below[[human.NAMES.index(name) for name in names]].any(0) for _, names in _HUMAN_PARTS])
    else:
        chances, parts = np.sqrt(below.sum(1)), below
    return jnp.asarray(parts)[jnp.searchsorted(np.cumsum(chances) / chances.sum(), draw.uniform())]


def _choose_time(draw: Draws, frames: int) -> Float[Array, " frames"]:
    """1 throughout, or in one stretch that begins and ends suddenly or gently."""
    inside = draw.log_uniform(2, frames / 2) - jnp.abs(jnp.arange(frames) - draw.uniform(0, frames))
    return jnp.where(draw.chance(0.25), jax.nn.sigmoid(inside / draw.log_uniform(0.1, 3)), 1)


def _misplay(
    draw: Draws, skeleton: Skeleton, clip: Clip, other: Clip, where: Float[Array, "frames joints"]
) -> tuple[Array, Array]:
    """Blend joints towards the rest pose, another clip, the other side, or other frames of their own."""
    rotations, path = jnp.asarray(clip.rotations), jnp.asarray(clip.translation)
    frame, last = jnp.arange(len(path)), clip.valid.sum() - 1
    pivot, hold, choice = draw.uniform(0, last), jnp.round(draw.log_uniform(2, 12)), draw.uniform()  # type: ignore[arg-type]
    timings = {
        0.22: pivot + 0 * frame,  # frozen
        0.29: frame + jnp.sign(draw.normal()) * draw.log_uniform(2, 20),  # early or late
        0.34: pivot + (frame - pivot) * draw.uniform(-1, 2),  # at another speed, or backwards
        0.39: frame // hold * hold,  # dropped frames
    }
    times = jnp.select([choice < limit for limit in timings], list(timings.values()), frame)
    times = jnp.clip(jnp.round(times), 0, last).astype(int)
    swapped = mirror(clip).rotations if human.is_human(skeleton) else rotations[::-1]
    lent = jnp.where(choice < 0.66, other.rotations, jnp.where(choice < 0.7, swapped, geometry.identity()[None, None]))
    source = jnp.where(choice < max(timings), rotations[times], lent.at[:, 0].set(rotations[:, 0]))
    # A share below 0 exaggerates the motion's difference from the source.
    share = where * jnp.where(draw.chance(0.55), 1, jnp.where(draw.chance(0.12), -0.7, 1) * draw.uniform(0.3, 1))
    return geometry.slerp(rotations, source, share), path + share[:, :1] * (path[times] - path)


def _misplace(draw: Draws, path: Float[Array, "frames 3"], unit: Array) -> Float[Array, "frames 3"]:
    """A shift of the root: a drift, travel at the wrong scale, a sway, a wrong height, or several of them."""
    time = jnp.arange(len(path))[:, None] - (len(path) - 1) / 2
    level, up = np.array([[1, 0, 1]], np.float32), np.array([[0, 1, 0]], np.float32)
    heading = geometry.normalize(draw.normal((1, 3)) * np.array([[1, 0.25, 1]], np.float32))
    wave = jnp.sin(draw.log_uniform(0.06, 0.6) * time + draw.uniform(0, 2 * np.pi))
    shifts = jnp.stack(
        [
            unit * draw.log_uniform(0.006, 0.06) * heading * time,
            (path - path.mean(0, keepdims=True))
            * jnp.clip(0.7 * draw.normal(), -1, 1)
            * (level + draw.chance(0.5) * up),
            unit * draw.log_uniform(0.05, 0.5) * jnp.where(draw.chance(0.6), up, heading) * wave,
            unit * draw.log_uniform(0.1, 0.8) * draw.uniform(-0.6, 1) * up + 0 * time,
        ]
    )
    chosen = (jnp.arange(4) == jnp.floor(draw.uniform(0, 3.4))) | draw.chance(0.12, (4,))
    return jnp.sum(shifts * chosen[:, None, None], 0)


def _noise_level(draw: Draws) -> Float[Array, ""]:
    """Densest in the middle of the range, in the logarithm."""
    return jnp.sqrt(draw.log_uniform(*_NOISE) * draw.log_uniform(*_NOISE)) * jnp.where(draw.chance(0.05), 3, 1.15)


def _noise(draw: Draws, key: PRNGKeyArray, frames: int, tracks: int) -> Float[Array, "frames tracks 3"]:
    """Noise of about unit size: a random mixture of time scales, uneven over the tracks, and at times with pops."""
    count = len(_WIDTHS)
    power = draw.chance(jnp.array(_WIDTH_CHANCES), (count,)) * draw.log_uniform(0.05, 1, (count,))
    power = jnp.where(power.any(), power, np.arange(count) == count // 2)
    # The square root of the mixture's covariance, which is diagonal in the Fourier basis of a longer, circular time.
    length = frames + frames // 2
    frequencies = 2 * np.pi * np.fft.fftfreq(length)
    spectra = np.exp(-np.square(np.outer(_WIDTHS, frequencies)))
    spectrum = (power / power.sum()) @ np.float32(spectra / spectra.sum(1, keepdims=True))
    phases = np.outer(np.arange(frames), frequencies)
    white = jax.random.uniform(key, (length, 3 * tracks), minval=-(3**0.5), maxval=3**0.5)
    noise = np.float32(np.cos(phases) + np.sin(phases)) @ (jnp.sqrt(spectrum)[:, None] * white)

    uneven = jnp.exp(draw.chance(0.35) * 0.6 * draw.normal((tracks,))).at[-1].set(jnp.exp(0.5 * draw.normal()))
    popped = draw.chance(0.1) & draw.chance(0.06, (frames, 1)) & draw.chance(0.3, (1, tracks))
    pops = 6 * popped[..., None] * white[:frames].reshape(frames, tracks, 3)
    return noise.reshape(frames, tracks, 3) * uneven[None, :, None] + pops


def _loosen(skeleton: Skeleton, rotations: Array, noise: Float[Array, "frames joints 3"]) -> Array:
    """Turns that err in each bone's own direction and do not add up along a limb, as in a fit to noisy points."""
    inherited = geometry.rotate(geometry.inverse(rotations[:, 1:]), noise[:, np.array(skeleton.parents[1:], int)])
    return noise.at[:, 1:].add(-inherited)
