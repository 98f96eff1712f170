"""When each of several views began, and tracks on one clock. NumPy only.

A view's *lag* is its frame, at the first view's rate, that shows the moment of the first view's frame 0.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d

from nrmf_jax.body import keypoints
from nrmf_jax.body.camera import Camera
from nrmf_jax.body.layouts import SCORE
from nrmf_jax.detect.tracking import Track
from nrmf_jax.fitting.views import Views

LONGEST_OFFSET = 30.0  # seconds
_LEAST_OVERLAP = 0.5  # of the frames that two tracks can share at best
_SMOOTHING = 0.035  # seconds
_SAMPLES, _FEWEST_SAMPLES, _PAIRS_OF_FRAMES = 120, 40, 60_000  # compared for each two tracks
# Metres between two rays at which they count as half met: in all, and beyond the gap that lasts.
_NEAR, _MEETING = 0.2, 0.03
_SAME_PERSON = 0.3  # the share of the rays that meet at the best lag
_PARALLEL = 0.05  # the sine of the angle between rays under which their gap tells little
# The share by which more rays must meet for views to count as unsynchronised: at all, and by a second or more.
_ANY_OFFSET, _LARGE_OFFSET = 0.025, 0.1


class Timing(NamedTuple):
    """The clocks of the views of one take.

    Attributes:
      offsets: The seconds by which each view began before the first.
      rates: Their frames per second.
      ambiguous: The views for which another offset fits about as well, as in a motion that repeats.
    """

    offsets: tuple[float, ...]
    rates: tuple[float, ...]
    ambiguous: tuple[int, ...] = ()

    def frames_of(self, view: int, count: int) -> Float[np.ndarray, " count"]:
        """Where in a view the first view's frames lie."""
        return np.arange(count) * (self.rates[view] / self.rates[0]) + self.offsets[view] * self.rates[view]


def sampled(track: Float[np.ndarray, "frames points n"], at: Float[np.ndarray, " count"]) -> np.ndarray:
    """A track between its frames. A point is missing where it is in the nearest frame, and outside the track."""
    padded = np.concatenate([track, np.zeros_like(track[:1])])
    nearest = np.rint(at).astype(int)
    other = nearest + np.where(at < nearest, -1, 1)
    near, far = (padded[np.where((frames >= 0) & (frames < len(track)), frames, -1)] for frames in (nearest, other))
    both = (near[..., SCORE, None] > 0) & (far[..., SCORE, None] > 0)
    return np.where(both, near + np.abs(at - nearest)[:, None, None] * (far - near), near)


def smoothed(track: Track, fps: float) -> Track:
    """With less jitter. Otherwise interpolation, which averages it, would favour lags of half a frame."""
    weights, width = track[..., SCORE, None], max(_SMOOTHING * fps, 1)
    sums, totals = (gaussian_filter1d(x, width, axis=0) for x in (weights * track[..., :2], weights))
    return np.dstack([sums / (totals + 1e-12), weights])


def lively_frames(track: Track, fps: float, count: int) -> Int[np.ndarray, " frames"]:
    """Up to `count` frames that show the person, the denser the faster the limbs move, since those tell the time."""
    limbs = smoothed(track, fps)[:, keypoints.AT_JOINTS]
    frames = np.flatnonzero(limbs[..., SCORE].any(1))
    if len(frames) <= count:
        return frames
    steps = np.linalg.norm(np.diff(limbs[frames, :, :2], axis=0), axis=-1)
    steps = np.mean(steps * (limbs[frames[1:], :, SCORE] * limbs[frames[:-1], :, SCORE] > 0), 1)
    travelled = np.cumsum(steps + 0.3 * steps.mean() + 1e-9)
    return frames[np.unique(np.searchsorted(travelled, travelled[-1] * (np.arange(count) + 0.5) / count))]


def preference(lags: Float[np.ndarray, " lags"], fps: float) -> Float[np.ndarray, " lags"]:
    """A factor on the evidence for each lag, so that the smaller of two that fit alike is taken."""
    return 1 - _ANY_OFFSET * (lags != 0) - _LARGE_OFFSET * np.tanh(np.abs(lags) / fps)


def find_offsets(tracks: Sequence[Sequence[Track]], cameras: Sequence[Camera], rates: Sequence[float]) -> Timing:
    """The offsets at which most rays of calibrated cameras meet. They are 0 unless others fit clearly better."""
    fps, count = rates[0], len(tracks)
    people = [
        [_rays(track, camera, rate, fps) for track in view]
        for view, camera, rate in zip(tracks, cameras, rates, strict=True)
    ]
    reach = min(round(LONGEST_OFFSET * fps), max((len(rays.lines) for view in people for rays in view), default=0))
    lags = np.arange(-reach, reach + 1)
    support = np.zeros((count, count, len(lags)))
    for a, b in itertools.combinations(range(count), 2):
        for first, second in itertools.product(people[a], people[b]):
            support[a, b] += _meeting(first, second, lags)
        support[b, a] = support[a, b, ::-1]

    def evidence(curves: np.ndarray, view: int, placed: dict[int, int]) -> Float[np.ndarray, " lags"]:
        """For each lag of a view, given those of others."""
        others = [np.interp(lags - lag, lags, curves[other, view], 0, 0) for other, lag in placed.items()]
        return np.sum(others, 0)

    preferred = support * preference(lags, fps) + 1e-9 * (lags == 0)
    placed = {0: 0}
    while free := [view for view in range(count) if view not in placed]:
        view = max(free, key=lambda view: evidence(preferred, view, placed).max())
        placed[view] = lags[evidence(preferred, view, placed).argmax()]
    if not any(placed.values()):
        return Timing((0.0,) * count, tuple(rates))
    # Each view is now held against all the others, and between frames.
    found = np.array([placed[view] for view in range(count)], float)
    for view in [*range(count)] * 2:
        curve = evidence(support, view, {other: found[other] for other in range(count) if other != view})
        found[view] = _summit(lags, curve, found[view], max(round(2 * _SMOOTHING * fps), 2))
    return Timing(tuple(((found - found[0]) / fps).tolist()), tuple(rates))


class _Rays(NamedTuple):
    """A track's limb joints at the first view's rate, as Plücker's direction and moment; zeros where unseen."""

    lines: Float[np.ndarray, "frames 12 6"]
    lively: Int[np.ndarray, " samples"]


def _rays(track: Track, camera: Camera, rate: float, fps: float) -> _Rays:
    poses, image, confidence = (np.asarray(x)[: len(track), 0] for x in Views.through([camera], track[None, ..., :3]))
    at = np.arange(0, len(track) - 0.5, rate / fps)
    seen = sampled(np.dstack([image, confidence]), at)
    lively = lively_frames(seen, fps, np.clip(_PAIRS_OF_FRAMES // len(at), _FEWEST_SAMPLES, _SAMPLES))
    seen, poses = smoothed(seen, fps)[:, keypoints.AT_JOINTS], poses[np.rint(at).astype(int)]
    directions = seen[..., :2] @ poses[:, :2, :3] + poses[:, 2:, :3]
    directions *= (seen[..., SCORE, None] > 0) / np.linalg.norm(directions, axis=-1, keepdims=True)
    centres = -poses[:, None, :, 3] @ poses[..., :3]
    return _Rays(np.dstack([directions, np.cross(centres, directions)]).astype(np.float32), lively)


def _meeting(first: _Rays, second: _Rays, lags: Int[np.ndarray, " lags"]) -> Float[np.ndarray, " lags"]:
    """At each lag of the second track, the share of the rays that meet, times the share of the take that it is seen."""
    others = np.pad(second.lines, ((-lags[0], len(first.lines) + lags[-1]), (0, 0), (0, 0))).transpose(1, 2, 0)
    gaps, compared = [], []
    for frame in first.lively:
        own, other = first.lines[frame, :, None], others[..., frame : frame + len(lags)]
        cosine, crossing = (own[..., :3] @ other[:, :3])[:, 0], (np.roll(own, 3, -1) @ other)[:, 0]
        gaps.append(crossing / np.sqrt(np.maximum(1 - cosine**2, _PARALLEL**2)))
        compared.append(cosine != 0)
    if not np.any(compared):
        return np.zeros(len(lags))
    # A fault of the calibration leaves a lasting gap, which a lag could close in a steady motion. So it counts less.
    near = np.array(compared) / (1 + np.square(gaps) / _NEAR**2)
    lasting = np.sum(near * gaps, 0) / (near.sum(0) + 1e-9)
    met = np.sum(near / (1 + np.square(gaps - lasting) / _MEETING**2), (0, 1))
    counts = np.sum(compared, (0, 1))
    share = met / np.maximum(counts, _LEAST_OVERLAP * counts.max())
    seen = min(np.mean(rays.lines.any((1, 2))) for rays in (first, second))
    return share * seen * (share.max() > _SAME_PERSON)


def _summit(lags: np.ndarray, curve: np.ndarray, near: float, width: int) -> float:
    """The top of a parabola through a curve near one lag; that lag if it has none there."""
    around = np.abs(lags - round(near)) <= width
    if around.sum() < 3:
        return near
    _, slope, bend = np.polynomial.polynomial.polyfit(lags[around] - near, curve[around], 2)
    return near + float(np.clip(-slope / (2 * bend), -width, width)) if bend < 0 else near
