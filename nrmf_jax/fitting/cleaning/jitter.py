"""Measuring the white noise of tracks, and removing it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax import geometry

Tracks = Float[Array, "size tracks 4"]
Flags = Bool[Array, "size tracks"]
Noise = Float[Array, "size tracks 3"]
Bands = Float[Array, "bands 4 tracks size"]
Count = Int[Array, ""]
Scalar = Float[Array, ""]

_SIGMA = 1.4826 / 70**0.5  # the standard deviation of white noise, over the median size of its fourth differences
_SMALLEST, _LARGEST, _BISECTIONS = 1e-9, 100.0, 16  # of a median, which is then known to 0.02%
_BLOCK_SECONDS, _BLOCK_FRAMES = 1.3, 40  # the least stretch in which noise is measured apart
_SMOOTHER, _ROUGHER = 0.4, 1.6  # times the take's noise, beyond which a block has its own
_TELLING = 60  # frames from which a component's own noise is believed over the typical one's
_SLOW_FPS = 30  # the rate from which jitter may have been interpolated
_SHAKY = np.radians(1.5)  # no real motion is this rough at that rate in most of its joints

_LOWEST_BAND, _BAND_RATIO, _BANDS = 0.2, 1.8, 10  # Hz, from each band to the next, and their number
_HIGHEST_PITCH = 15  # Hz: the gain was fitted up to this frequency
_SPANS = np.array(
    [0.71, 2.3, 8.6], np.float32
)  # Gaussian widths over which a band's power is averaged, in its own samples
_TRACK_SPAN = 1.14  # the same for a whole track's power
_QUIET = 0.3  # of the noise's power: less counts as this much
_LOUD = 2.0  # the most that one track's level adds to the mean over all joints
_ROUNDING = 1e-6  # of a band's mean power
# The logit of a band's gain is this sum of its evidence. `benchmarks.clean --tune` fits it on training motion.
GAIN = np.array([0.35, 0.16, 0.43, 0.75, 0.31, 0.27, 1.31, -0.27, -4.22], np.float32)


def measure_noise(tracks: Tracks, known: Flags, frames: Count, fps: Scalar, lag: Count | int = 1) -> Noise:
    """The standard deviation of the noise about or along each axis, from fourth differences of frames `lag` apart.

    It is constant over the take, except in blocks that are clearly rougher or smoother than the rest.
    """
    time = jnp.arange(len(tracks))
    later = jnp.roll(tracks, -lag, 0)
    turns = 2 * geometry.multiply(geometry.inverse(tracks[:, :-1]), later[:, :-1])[..., 1:]
    rough = jnp.concatenate([turns, (later - tracks)[:, -1:, :3]], 1)
    known &= jnp.roll(known, -lag, 0)
    for _ in range(3):
        rough = jnp.roll(rough, -lag, 0) - rough
        known &= jnp.roll(known, -lag, 0)
    length = jnp.maximum(frames - 4 * lag, 1)
    known &= (time < length)[:, None] & (length >= 4)

    def scale(blocks: Array) -> Float[Array, "blocks tracks 3"]:
        block = jnp.minimum(time * blocks // length, blocks - 1)
        return _SIGMA * _medians(jnp.abs(rough), known[..., None], block, len(tracks) // _BLOCK_FRAMES)

    blocks = jnp.maximum(length // jnp.maximum(_BLOCK_SECONDS * fps, _BLOCK_FRAMES * lag), 1).astype(int)
    whole, local = jax.vmap(scale)(jnp.array([1, blocks]))
    usual = _shrink(whole[0], length / lag)
    ratio = (geometry.safe_norm(local) + 1e-9) / (geometry.safe_norm(usual)[None] + 1e-9)
    levels = jnp.where(((ratio < _SMOOTHER) | (ratio > _ROUGHER))[..., None], local, usual[None])
    # A rough stretch seldom ends with its block.
    levels = jax.lax.reduce_window(levels, -np.inf, jax.lax.max, (3, 1, 1), (1, 1, 1), "SAME")
    return levels[mirror(time, frames) * blocks // frames]


def measure_jitter(tracks: Tracks, known: Flags, frames: Count, fps: Scalar) -> Noise:
    """`measure_noise`, but also of jitter that was made at a lower rate and is smooth from frame to frame."""
    lag = jnp.maximum(jnp.round(fps / _SLOW_FPS), 1).astype(int)
    both = jax.lax.map(lambda lag: measure_noise(tracks, known, frames, fps, lag), jnp.array([1, lag]))
    fast, slow = jnp.median(both[:, ::_BLOCK_FRAMES, :-1], (1, 2, 3))
    noise = jnp.where(slow > _SHAKY + 1.5 * fast, both[1] * lag**0.5, both[0])
    return noise.at[:, -1].set(both[0, :, -1])


def mirror(time: Int[Array, " size"], frames: Count) -> Int[Array, " size"]:
    """The frame of the take that is shown at each time, if it is played forwards and backwards in turn."""
    phase = time % (2 * frames)
    return jnp.minimum(phase, 2 * frames - 1 - phase)


def denoise(tracks: Tracks, noise: Tracks, frames: Count, fps: Scalar) -> Tracks:
    """A Wiener filter that learns the signal's spectrum as it goes. `noise` is each component's standard deviation.

    Each band of frequencies is kept, in each component and at each time, as far as there is evidence of more than
    noise in it. So a still joint is smoothed hard, a fast one little, and without noise nothing changes.
    """
    bands, evidence = weigh_bands(tracks, noise, frames, fps)
    logit = sum(weight * item for weight, item in zip(GAIN, evidence, strict=True))
    return tracks - jnp.sum(bands * jax.nn.sigmoid(-logit), 0).T


def weigh_bands(tracks: Tracks, noise: Tracks, frames: Count, fps: Scalar) -> tuple[Bands, list[Array]]:
    """Bands that add up to the tracks without their means, and the evidence that they hold motion.

    That is mostly the logarithm of a power over the noise's: over three spans of time, in the bands on either side,
    in the whole track, and in all joints.
    """
    size = len(tracks)
    cycles = np.fft.rfftfreq(2 * size)[None, None, None]  # in a frame
    hertz, responses = _bands(cycles * fps, jnp.maximum(_LOWEST_BAND, fps / frames))
    widths = responses.mean(-1, keepdims=True) + 1e-9

    def spectrum(rows: Array) -> Array:
        return jnp.fft.rfft(jnp.concatenate([rows, rows[..., ::-1]], -1))

    def level(power: Array, span: float, variance: Array) -> Array:
        mean = jnp.fft.irfft(power * jnp.exp(-2 * (np.pi * span * cycles / widths) ** 2))[..., :size]
        return jnp.log(jnp.maximum(mean, _ROUNDING * power[..., :1].real / size) / variance + _QUIET)

    bands = jnp.fft.irfft(spectrum((tracks - tracks.mean(0, keepdims=True)).T[None]) * responses)[..., :size]
    power = spectrum(bands**2 / (jnp.mean(responses**2, -1, keepdims=True) + 1e-9))
    variance = noise.T[None] ** 2 + 1e-14
    brief, own, long = (level(power, span, variance) for span in _SPANS)
    below = jnp.concatenate([own[:1], own[:-1]])
    above = jnp.concatenate([jnp.where(responses[1:].any(-1, keepdims=True), own[1:], own[:-1]), own[-1:]])
    track = level(power.sum(1, keepdims=True), _TRACK_SPAN, variance.sum(1, keepdims=True))
    capped = jnp.minimum(track, _LOUD)
    peers = capped.at[:, :, :-1].set(capped[:, :, :-1].mean(2, keepdims=True))
    pitch = jnp.log(jnp.minimum(hertz, _HIGHEST_PITCH))
    return bands, [brief, own, long, below, above, track, peers, pitch, jnp.ones(())]


def _bands(hertz: Float[Array, "1 1 1 frequencies"], lowest: Scalar) -> tuple[Array, Array]:
    """The centres of the bands, and their smooth responses at these frequencies, which add up to one."""
    number = np.arange(_BANDS)[:, None, None, None]
    place = jnp.log(jnp.maximum(hertz / lowest, 1)) / np.log(_BAND_RATIO)
    apart = jnp.minimum(place, jnp.minimum(jnp.floor(place.max()), _BANDS - 1)) - number
    return lowest * _BAND_RATIO**number, jnp.cos(np.pi / 2 * apart) ** 2 * (jnp.abs(apart) < 1)


def _medians(values: Noise, counted: Array, block: Int[Array, " size"], blocks: int) -> Float[Array, "blocks tracks 3"]:
    """The median of the positive values that count in each block, found by bisection since XLA sorts slowly."""
    members = jax.nn.one_hot(block, blocks).T

    def bisect(guess: Array, factor: Array) -> tuple[Array, None]:
        votes = jnp.tensordot(members, counted * jnp.sign(values - guess[block]), 1)
        return jnp.where(votes > 0, guess * factor, guess / factor), None

    factors = jnp.asarray((_LARGEST / _SMALLEST) ** (0.25 / 2 ** np.arange(_BISECTIONS)), jnp.float32)
    middle = jnp.full_like(values[:blocks], (_SMALLEST * _LARGEST) ** 0.5)
    return jax.lax.scan(bisect, middle, factors)[0]


def _shrink(noise: Float[Array, "tracks 3"], samples: Array) -> Float[Array, "tracks 3"]:
    """A short take measures each component roughly, so those that may be as noisy as a typical one are taken to be."""
    typical = jnp.full_like(noise, jnp.median(noise[:-1])).at[-1].set(jnp.median(noise[-1])) + 1e-12
    departure = jnp.log(noise / typical + 1e-12)
    return typical * jnp.exp(departure * (1 - jnp.exp(-(departure**2) * jnp.maximum(samples, 0) / _TELLING)))
