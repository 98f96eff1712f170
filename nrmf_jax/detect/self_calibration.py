"""Fixed cameras and their time offsets, found from a person whom they all see.

The lifter makes a body of each track. Two views' bodies differ by one rotation if they are of one person at one time,
which proposes tracks, lags and poses. Bundle adjustment chooses among the proposals, and refines them.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.signal import fftconvolve, find_peaks
from scipy.spatial.transform import Rotation

from nrmf_jax.arrays import single
from nrmf_jax.body import keypoints
from nrmf_jax.body.axes import to_y_up
from nrmf_jax.body.camera import Camera
from nrmf_jax.body.layouts import SCORE
from nrmf_jax.body.posing import to_matrices
from nrmf_jax.detect.body_bundle import Adjusted, Poses, Sighting, adjust
from nrmf_jax.detect.timing import LONGEST_OFFSET, Timing, lively_frames, preference, sampled, smoothed
from nrmf_jax.detect.tracking import Track
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.shapes import lift_views
from nrmf_jax.fitting.views import Views
from nrmf_jax.fitting.windows import cut, pad
from nrmf_jax.io.lifter_file import load_lifter
from nrmf_jax.prior.lifter import JOINTS

_LEAST_OVERLAP = 0.5  # of the frames that two tracks can share at best
_BRIEF = 0.25  # of the time that its view's longest track lasts: a shorter one is not used
_PROPOSALS = 4  # of tracks and lags, for each view
_WORTH_TRYING = 1.35  # times the best proposal's distance between the bodies
_APART = 0.15  # seconds between lags that are different answers
_FEW_FRAMES, _FRAMES = 30, 100  # on which a proposal is tried, and on which all cameras are adjusted
_AS_GOOD = 1.1  # times the best proposal's miss
# A view shows something else beyond so many metres: of mean miss, or of that and the lifted bodies' distance together.
_MISFIT, _UNLIKE = 0.06, 0.08


class Lens(NamedTuple):
    """What is assumed of a camera: a pinhole, and the standard deviation of its focal length's logarithm."""

    camera: Camera
    spread: float


class _Proposal(NamedTuple):
    """A track and a lag that may show the reference person, and how far apart the lifted bodies then are."""

    distance: float
    sighting: Sighting
    lag: float


def find_cameras(
    tracks: Sequence[Sequence[Track]],
    lenses: Sequence[Lens],
    rates: Sequence[float],
    *,
    blazepose: bool,
    offsets: Sequence[float] | None = None,
) -> tuple[list[Camera], Timing]:
    """The cameras in the frame of the first, at the scale that gives the person the lifter's size.

    Args:
      tracks: For each view, its people with the most prominent first.
      lenses: One for each view.
      rates: Their frames per second.
      blazepose: Whether that was the detector.
      offsets: As in `Timing`, if they are known.
    """
    fps = rates[0]
    people = [_sightings(*view, fps, blazepose) for view in zip(tracks, lenses, rates, strict=True)]
    if empty := [view for view, found in enumerate(people) if not found]:
        raise InputError(f"view {empty[0] + 1} shows nobody's limbs, so its camera cannot be found; leave it out")
    lags = None if offsets is None else fps * np.array(offsets)
    anchor, reference, proposals = _choose_person(people, fps, lags)

    others = [view for view in range(len(people)) if view != anchor]
    tried = [_try(reference, proposals[view], fps, timed=lags is not None) for view in others]
    sightings = [reference, *(sighting for sighting, _, _ in tried)]
    start = _joined([adjusted.poses for _, adjusted, _ in tried])
    poses, misses = adjust(sightings, start, lively_frames(reference.image, fps, _FRAMES), fps, timed=lags is not None)

    distances = np.array([proposals[view][0].distance for view in others])
    unlike = np.sqrt(distances * np.maximum(misses[0], misses[1:])).max()
    order = np.argsort([anchor, *others])
    poses, misses = Poses(*(part[order] for part in poses)), misses[order]
    if misses.max() > _MISFIT or unlike > _UNLIKE:
        centimetres = ", ".join(f"{100 * miss:.0f}" for miss in misses)
        raise InputError(
            f"the views do not show one motion from fixed cameras, and their rays miss by {centimetres} cm; "
            "give views of one take that overlap by half, or a calibration as `cameras`"
        )
    ambiguous = {view for view, (_, _, unsure) in zip(others, tried, strict=True) if unsure}
    ambiguous = set(range(1, len(people))) if 0 in ambiguous else ambiguous
    found = tuple(((poses.lag - poses.lag[0]) / fps).tolist())
    return _cameras(poses, lenses), Timing(found, tuple(rates), tuple(sorted(ambiguous)))


def _sightings(tracks: Sequence[Track], lens: Lens, rate: float, fps: float, blazepose: bool) -> list[Sighting]:
    found = []
    for track in tracks:
        # The camera may be on its side, or the person may lie. The lifter is surer of the right one.
        ups = dict.fromkeys(["-y", _head_axis(track)])
        found.append(max((_lift(track, lens, rate, fps, blazepose, up) for up in ups), key=lambda pair: pair[1])[0])
    lengths = [_presence(each).sum() for each in found]
    return [each for each, length in zip(found, lengths, strict=True) if length > _BRIEF * max(lengths)]


def _head_axis(track: Track) -> str:
    """The axis of the image along which the shoulders mostly lie from the hips."""
    upper, lower = track[:, keypoints.among("shoulder")], track[:, keypoints.among("hip")]
    x, y = np.einsum("tk,tkx->x", upper[..., SCORE] * lower[..., SCORE], (upper - lower)[..., :2])
    return max((-y, "-y"), (y, "y"), (x, "x"), (-x, "-x"), key=lambda pair: pair[0])[1]


def _lift(track: Track, lens: Lens, rate: float, fps: float, blazepose: bool, up: str) -> tuple[Sighting, float]:
    """The track with its bodies, and the lifter's mean precision."""
    upright = np.asarray(to_matrices(to_y_up(up)), float)
    views = Views.through([dataclasses.replace(lens.camera, rotation=upright.T)], track[None, ..., :3])
    frames, valid = pad(len(track))
    landmarks = single(cut(track[:, None, :, -3:], frames) * valid[:, None, None, None] * (track.shape[-1] > 3))
    shape, _ = lift_views(load_lifter(), views, fps=rate, landmarks=landmarks if blazepose else None)
    points, precision, image, confidence = (
        np.asarray(part, float)[: len(track)] for part in (shape.points, shape.precision, *views[1:])
    )
    rows = np.dstack([image[:, 0], confidence[:, 0] * (precision[:, :1] > 0), points[:, JOINTS:] @ upright])
    at = np.arange(0, len(track) - 0.5, rate / fps)
    image, body = smoothed(sampled(rows, at)[..., :3], fps), rows[np.rint(at).astype(int), :, 3:]
    noise = (keypoints.BLAZEPOSE if blazepose else keypoints.USUAL).spreads
    place = _place(image, body)
    image[place[:, 2] <= 0] = 0
    return Sighting(image, body, place, noise, lens.spread), float(precision.mean())


def _place(image: Track, body: Float[np.ndarray, "frames 25 3"]) -> Float[np.ndarray, "frames 3"]:
    """The shift that brings each body nearest to its rays."""
    across = np.concatenate([np.broadcast_to(np.eye(2), (*image.shape[:2], 2, 2)), -image[..., :2, None]], -1)
    matrices = across.mT @ across * image[..., SCORE, None, None]
    return -np.linalg.solve(matrices.sum(1) + 1e-9 * np.eye(3), (matrices @ body[..., None]).sum(1))[..., 0]


def _presence(sighting: Sighting) -> Float[np.ndarray, " frames"]:
    return sighting.image[:, keypoints.AT_JOINTS, SCORE].mean(1)


def _choose_person(
    people: Sequence[Sequence[Sighting]], fps: float, lags: np.ndarray | None
) -> tuple[int, Sighting, dict[int, list[_Proposal]]]:
    """Of the people who are most prominent in some view, the one whom the others match best, and those matches."""
    choices = []
    for anchor, (reference, *_) in enumerate(people):
        proposals = {
            view: _propose(reference, others, fps, None if lags is None else lags[view] - lags[anchor])
            for view, others in enumerate(people)
            if view != anchor
        }
        if all(proposals.values()):
            # Anybody who stands still matches any other who does, so a match counts by how much the person moves.
            distance = np.mean([found[0].distance for found in proposals.values()])
            choices.append((distance / _liveliness(reference), anchor, reference, proposals))
    if not choices:
        raise InputError("the views show nobody at the same time; check `offsets`, and that they are of one take")
    return min(choices, key=lambda choice: choice[:2])[1:]


def _liveliness(sighting: Sighting) -> float:
    """A weak measure of how much and for how long a person is seen to move."""
    weights, body = _presence(sighting), sighting.body[:, keypoints.AT_JOINTS]
    variance = np.average(np.sum((body - np.average(body, 0, weights)) ** 2, -1).mean(1), 0, weights)
    return float((variance * weights.mean()) ** 0.25) + 1e-9


def _propose(reference: Sighting, others: Sequence[Sighting], fps: float, given: float | None) -> list[_Proposal]:
    """The tracks and lags at which a view's lifted bodies are most like the reference, with the best first."""
    proposals = []
    for other in others:
        lags, distances, overlap = _distances(reference, other)
        if given is None:
            allowed = (overlap > _LEAST_OVERLAP * overlap.max()) & (np.abs(lags) <= LONGEST_OFFSET * fps)
            likeness = np.pad(allowed * preference(lags, fps) / distances, 1)
            best = find_peaks(likeness, distance=max(_APART * fps, 1))[0]
            proposals += [_Proposal(1 / likeness[peak], other, float(lags[peak - 1])) for peak in best]
        elif np.interp(given, lags, overlap, 0, 0) > 1e-3:
            proposals.append(_Proposal(float(np.interp(given, lags, distances)), other, given))
    proposals.sort(key=lambda proposal: proposal.distance)
    return [each for each in proposals[:_PROPOSALS] if each.distance <= _WORTH_TRYING * proposals[0].distance]


def _distances(first: Sighting, second: Sighting) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each lag, the RMS distance between the two bodies after one rotation, and the weight of what was compared."""

    def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return fftconvolve(a[::-1], b, axes=0).sum(1)

    (a, b), (u, v) = (
        [getattr(each, name)[:, keypoints.AT_JOINTS] for each in (first, second)] for name in ("body", "image")
    )
    u, v = u[..., SCORE], v[..., SCORE]
    covariance = correlation((u[..., None] * a)[..., None], (v[..., None] * b)[..., None, :])
    singular = np.linalg.svd(covariance, compute_uv=False)
    singular[:, 2] *= np.sign(np.linalg.det(covariance))
    squares = correlation(u * np.sum(a**2, -1), v) + correlation(u, v * np.sum(b**2, -1)) - 2 * singular.sum(1)
    overlap = np.maximum(correlation(u, v), 1e-6)
    return np.arange(1 - len(a), len(b)), np.sqrt(np.maximum(squares / overlap, 1e-6)), overlap


def _try(
    reference: Sighting, proposals: Sequence[_Proposal], fps: float, *, timed: bool
) -> tuple[Sighting, Adjusted, bool]:
    """The proposal whose rays meet the reference's best, its two cameras, and whether another lag is about as good."""
    trials = []
    for proposal in proposals:
        pair = [reference, proposal.sighting]
        shared = sampled(proposal.sighting.image, np.arange(len(reference.image)) + proposal.lag)[..., SCORE].max(1)
        frames = lively_frames(reference.image * (shared[:, None, None] > 0), fps, _FEW_FRAMES)
        adjusted = adjust(pair, _first_poses(pair[0], pair[1], proposal.lag), frames, fps, timed=timed)
        trials.append((adjusted.misses.mean() * proposal.distance**0.5, proposal.sighting, adjusted))
    (least, sighting, best), *rest = sorted(trials, key=lambda trial: trial[0])
    rivals = [other.poses.lag[1] for cost, _, other in rest if cost < _AS_GOOD * least]
    return sighting, best, any(abs(lag - best.poses.lag[1]) > _APART * fps for lag in rivals)


def _first_poses(reference: Sighting, other: Sighting, lag: float) -> Poses:
    """From the rotation between the lifted bodies, and from where each view places them."""
    frames = np.arange(max(0, -round(lag)), min(len(reference.body), len(other.body) - round(lag)))
    theirs = frames + round(lag)
    weights = reference.image[frames, :, SCORE] * other.image[theirs, :, SCORE] * keypoints.AT_JOINTS + 1e-9
    bodies = other.body[theirs].reshape(-1, 3), reference.body[frames].reshape(-1, 3)
    rotation = Rotation.align_vectors(*bodies, weights.ravel())[0].as_matrix()
    origin = np.average(reference.place, 0, _presence(reference))
    shifts = other.place[theirs] - (reference.place[frames] - origin) @ rotation.T
    translation = np.median(shifts[weights.sum(1) >= np.median(weights.sum(1))], 0)
    return Poses(np.stack([np.eye(3), rotation]), np.stack([origin, translation]), np.ones(2), np.array([0, lag]))


def _joined(pairs: Sequence[Poses]) -> Poses:
    """The first camera that these pairs share, and the second of each."""
    return Poses(*(np.stack([np.mean(both[:, 0], 0), *both[:, 1]]) for both in map(np.stack, zip(*pairs, strict=True))))


def _cameras(poses: Poses, lenses: Sequence[Lens]) -> list[Camera]:
    cameras = []
    for lens, rotation, translation, zoom in zip(lenses, *poses[:3], strict=True):
        camera = Camera(matrix=lens.camera.matrix * [zoom, zoom, 1], rotation=rotation, translation=translation)
        cameras.append(camera.in_world(poses.rotation[0], poses.translation[0]))
    return cameras
