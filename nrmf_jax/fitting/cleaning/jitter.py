"""Measuring and removing the noise and pops of tracks at their own frame rate, in NumPy.

Nothing here knows of bodies. A track is a quaternion or a position over time, and NaN marks what is missing.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, interpolate, ndimage, special

from nrmf_jax.body import quaternions as quat

Tracks = Float[np.ndarray, "frames tracks n"]
Rows = Float[np.ndarray, "... frames"]
Flags = Bool[np.ndarray, "frames tracks"]

_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
_NOISE_SECONDS = 1.3
_LONGEST_POP = 0.35  # seconds
_LOWEST_BAND, _BAND_RATIO = 0.2, 1.8  # Hz, and from each band to the next
# The logit of a band's gain is this sum of its evidence. `benchmarks.clean --tune` fits it on training motion.
GAIN = (0.39, 0.17, 0.41, 0.75, 0.3, 0.27, 1.31, -0.28, -4.21)


def measure_noise(tracks: Tracks, fps: float) -> Float[np.ndarray, "frames tracks n"]:
    """The standard deviation of each component's white noise, from fourth differences, which motion hardly has.

    It is constant over the take, except in stretches that are clearly rougher or smoother than the rest.
    """
    rough = np.abs(np.diff(tracks, 4, axis=0)) * (_MAD / np.sqrt(70))
    if len(rough) < 4:
        return np.zeros_like(tracks)
    usual = _median(rough)
    # A short take measures each component roughly, so those that may be as noisy as the typical one are taken to be.
    typical = np.median(usual) + 1e-12
    departure = np.log(usual / typical + 1e-12)
    usual = typical * np.exp(departure * (1 - np.exp(-(departure**2) * len(rough) / 60)))
    blocks = np.array_split(rough, max(len(rough) // max(round(_NOISE_SECONDS * fps), 40), 1))
    local = np.stack([_median(block) for block in blocks])
    ratio = (np.linalg.norm(local, axis=-1, keepdims=True) + 1e-9) / (np.linalg.norm(usual, axis=-1)[:, None] + 1e-9)
    levels = np.where((ratio > 1.6) | (ratio < 0.4), local, usual)
    levels = ndimage.maximum_filter1d(levels, 3, axis=0)  # A rough stretch seldom ends with its block.
    return levels[np.arange(len(tracks)) * len(blocks) // len(tracks)]


def find_pops(tracks: Tracks, noise: Float[np.ndarray, "frames tracks"], fps: float, least: float) -> Flags:
    """Where finite tracks leave their path abruptly and soon return, by more than `least` and the noise allow."""
    if len(tracks) < 5:
        return np.zeros(tracks.shape[:2], bool)
    steps = np.diff(tracks, axis=0)
    usual = _running_median(steps, 5)
    speed = np.linalg.norm(usual, axis=-1)
    speed = np.maximum(np.concatenate([speed[:1], speed]) - 1.5 * noise, 0)
    away = np.linalg.norm(tracks - _running_median(tracks, 5), axis=-1)
    pops = away > np.hypot(least, 4.5 * noise) + 1.5 * speed

    # A longer one is two jumps that cancel.
    jumps = steps - usual
    sudden = np.linalg.norm(jumps, axis=-1) > np.hypot(2 * least, 7 * noise[1:]) + speed[1:]
    for track in np.flatnonzero(sudden.sum(0) > 1):
        frames, back = np.flatnonzero(sudden[:, track]), -1
        for out, home in itertools.pairwise(frames):
            there, again = jumps[out, track], jumps[home, track]
            cancel = np.linalg.norm(there + again) < 0.5 * np.linalg.norm(there)
            if cancel and out != back and home - out <= _LONGEST_POP * fps:
                pops[out + 1 : home + 1, track], back = True, int(home)
    return pops


def bridge(tracks: Tracks, default: Float[np.ndarray, "tracks n"]) -> Tracks:
    """Gaps closed by cubics that do not overshoot, the ends held, and `default` for a track that has no value."""
    filled, missing = np.array(tracks), np.isnan(tracks).any(-1)
    for track in np.flatnonzero(missing.any(0)):
        gap, known = np.flatnonzero(missing[:, track]), np.flatnonzero(~missing[:, track])
        if len(known) < 2:
            filled[gap, track] = tracks[known[0], track] if len(known) else default[track]
        else:
            curve = interpolate.PchipInterpolator(known, tracks[known, track])
            filled[gap, track] = curve(np.clip(gap, known[0], known[-1]))
    return filled


def align_signs(rotations: Tracks) -> Tracks:
    """Quaternions that change sign neither across gaps nor at pops of half a turn."""
    aligned = np.array(rotations)
    for track, known in enumerate(~np.isnan(rotations).any(-1).T):
        q = rotations[known, track]
        # Neighbours are averaged as outer products, which have no sign, and one step of power iteration follows.
        outer = ndimage.uniform_filter1d(q[:, :, None] * q[:, None], 7, axis=0)
        guide = outer[np.arange(len(q)), np.einsum("tii->ti", outer).argmax(1)]
        guide = quat.continuous(np.einsum("tij,tj->ti", outer, guide))
        aligned[known, track] = np.where(np.sum(guide * q, -1, keepdims=True) < 0, -q, q)
    return aligned


def denoise(tracks: Tracks, noise: Float[np.ndarray, "frames tracks n"], fps: float) -> Tracks:
    """A Wiener filter that learns the signal's spectrum from finite tracks as it goes.

    Each band of frequencies is kept, in each component and at each time, as far as there is evidence of more than
    noise in it. So a still joint is smoothed hard, a fast one little, and without noise nothing changes.
    """
    removed = np.zeros(tracks.shape[::-1], np.float32)
    for band, evidence in weigh_bands(tracks, noise, fps):
        removed += band * special.expit(-sum(weight * item for weight, item in zip(GAIN, evidence, strict=True)))
    return tracks - removed.T


def weigh_bands(tracks: Tracks, noise: Tracks, fps: float) -> Iterator[tuple[Rows, list[Rows]]]:
    """Bands that add up to the tracks without their means, each with the evidence that it holds motion.

    That is mostly the logarithm of a power over the noise's: over three spans of time, in the bands on either side,
    in the whole track, and in all tracks.
    """
    frames, size = len(tracks), fft.next_fast_len(len(tracks), real=True)
    signal = np.ascontiguousarray((tracks - tracks.mean(0)).T, np.float32)
    variance = np.ascontiguousarray(noise.T, np.float32) ** 2 + np.float32(1e-14)
    spectrum = fft.dct(np.pad(signal, ((0, 0), (0, 0), (0, size - frames)), "symmetric"))

    def split(hertz: float, response: np.ndarray) -> tuple:
        band, span = fft.idct(spectrum * response)[..., :frames], 1 / float(response.mean())
        power = band**2 / float(np.mean(response**2))
        return hertz, band, span, power, np.log(_blur(power, 8 * span) / variance + 0.3)

    bands = itertools.starmap(split, _bands(size, fps))
    below = this = next(bands)
    for above in itertools.chain(bands, [None]):
        hertz, band, span, power, own = this
        brief, long = (_blur(power, samples * span) for samples in (2.5, 30))
        track = np.log(_blur(power.sum(0), 4 * span) / variance.sum(0) + 0.3)
        powers = [np.log(brief / variance + 0.3), own, np.log(long / variance + 0.3), below[-1], (above or this)[-1]]
        everywhere = np.minimum(track, 2).mean(0)
        yield band, [*powers, track, everywhere, np.log(np.clip(hertz, 0.2, 15), dtype=np.float32), np.ones((), "f")]
        below, this = this, above or this


def _bands(size: int, fps: float) -> Iterator[tuple[float, Float[np.ndarray, " size"]]]:
    """Smooth responses over a DCT's frequencies that add up to one, each with its centre in Hz."""
    lowest = max(_LOWEST_BAND, fps / size)
    place = np.log(np.maximum(np.arange(size) * fps / (2 * size), lowest) / lowest) / np.log(_BAND_RATIO)
    place = np.minimum(place, np.floor(place[-1]))
    for band in range(int(place[-1]) + 1):
        response = np.cos(np.pi / 2 * np.clip(place - band, -1, 1)) ** 2
        yield lowest * _BAND_RATIO**band, response.astype(np.float32)


def _blur(rows: Rows, span: float) -> Rows:
    if span > 2 * rows.shape[-1]:
        return rows.mean(-1, keepdims=True)
    width = round(0.7 * span) | 1
    return np.maximum(ndimage.uniform_filter1d(ndimage.uniform_filter1d(rows, width), width), 0)


def _running_median(tracks: Tracks, size: int) -> Tracks:
    rows = np.pad(tracks.reshape(len(tracks), -1).T, ((0, 0), (size // 2, size // 2)), "reflect")
    # SciPy has a fast median only for one dimension.
    medians = ndimage.median_filter(rows.ravel(), size).reshape(rows.shape)
    return medians[:, size // 2 : size // 2 + len(tracks)].T.reshape(tracks.shape)


def _median(values: Tracks) -> Float[np.ndarray, "tracks n"]:
    """Over the frames that are not NaN; zero without any."""
    ordered, count = np.sort(values, 0), np.isfinite(values).sum(0, keepdims=True)
    return np.nan_to_num(np.take_along_axis(ordered, count // 2, 0)[0])
