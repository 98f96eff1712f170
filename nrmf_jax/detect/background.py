"""How a camera moves, and its focal length, from corners that are tracked in the background.

Corners are followed by Lucas-Kanade flow from a keyframe, which is renewed when too many are lost or they have moved
far. Each frame keeps the pairs of places. When a shot is over, a rotation is fitted to each frame's pairs, with the
focal length that lets rotations explain them best. If they cannot, the camera travels, and `bundle` finds its path.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from scipy.spatial.transform import Rotation, Slerp

from nrmf_jax.body.camera import guess_camera
from nrmf_jax.detect import bundle
from nrmf_jax.io.detections import Shot
from nrmf_jax.io.film import Image, video_extra

Grey = UInt8[np.ndarray, "height width"]
Pairs = Float[np.ndarray, "frames 2 corners 2"]  # in the keyframe and in the frame, from the centre; NaN for none
SIDE = 480  # pixels along the longer side of the image in which corners are tracked. All pixels below are of that
_CORNERS, _FEWEST = 128, 10  # that are tracked, and that tell a rotation
_SPACING = 12  # pixels between corners
_FAINTEST = 2e-4  # the smaller eigenvalue of a corner's gradients, in OpenCV's scale, below which it is noise
_ROUND_TRIP = 0.5  # pixels by which a corner may miss its place when it is tracked back
_SURVIVORS, _FARTHEST, _OLDEST = 0.6, 100, 3.0  # a keyframe lasts to this share of corners, pixels and seconds
_MARGIN = 0.15  # of a person's extent: how far their outline may lie beyond their landmarks
_SPREAD = 30  # pixels from their middle, on average, for corners to be a background and not one object
_STILL, _STILL_SHARE = 0.5, 0.4  # the camera has not moved if this share of corners is within so many pixels
_SCALES = (16, 8, 4, 2, 1, 1)  # pixels: the robust loss narrows from step to step
_FIXED = 0.004  # radians within which a fixed camera stays
_TELLING = 12  # pixels that corners must move to tell the focal length, or travel
_FOCALS = np.geomspace(0.35, 4, 50)  # in longer sides of the image: from 12 to 140 mm
_DISTINCT = (5, 1.3)  # so many of those steps either way must make the misses so many times as large
_EXPLAINED = 1.0  # pixels of misses up to which a focal length, or a camera's path, is believed
_PARALLAX = 3.0  # the camera travels if its turns alone miss by so many times as much as with travel
_UNEXPLAINED, _OFTEN = 2.5, 0.25  # or if they miss by so many pixels in this share of the frames
_SAMPLED = 4  # keyframes that are enough to tell the focal length
_FACTORS, _FINE_FACTORS = 1.2 ** np.arange(-3, 5), 1.06 ** np.arange(-2, 3)  # on a travelling camera's focal length
_LENS_SPREAD = 0.3  # of their logarithm
_EVIDENCE = 60  # the degrees of freedom that the corners' misses are worth, since their errors are alike
_CLEARLY = 4  # the chi-squared by which the usual one, or those two steps either way, must be worse


class Corners(NamedTuple):
    """One frame's corners.

    Attributes:
      keyframe: The number of the frame in which they were found.
      followed: The share of the last frame's that were found again; NaN if it had too few.
    """

    keyframe: int
    pairs: Float[np.ndarray, "2 corners 2"]
    followed: float


class _Span(NamedTuple):
    """The frames that share a keyframe."""

    keyframe: int
    frames: list[int]
    pairs: Pairs

    @property
    def sample(self) -> Pairs:
        """The last frame's, and those of a few before it."""
        return self.pairs[bundle.sample(len(self.pairs))]


def reduced(image: Image) -> Grey:
    """The image in which corners are tracked."""
    cv2 = video_extra("cv2")
    scale = SIDE / max(image.shape[:2])
    size = np.maximum(np.round(scale * np.array(image.shape[1::-1])), 1).astype(int).tolist()
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
    return cv2.resize(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY), size, interpolation=method)


class CornerTracker:
    """Give it the frames in order. It keeps only the last."""

    def __init__(self, size: tuple[int, int], fps: float) -> None:
        self._cv2 = video_extra("cv2")
        self._scale = SIDE / max(size)
        self._lifetime = _OLDEST * fps
        self._last: tuple[int, Grey] | None = None
        self._keyframe = 0
        self._found = 0
        self._pairs = np.full((2, _CORNERS, 2), np.nan, np.float32)

    def track(self, frame: int, grey: Grey, people: Float[np.ndarray, "people landmarks 2"]) -> Corners:
        """Follow the corners into a frame. `people` are those of the frame before, in the video's own pixels."""
        last, self._last = self._last, (frame, grey)
        if last is None:
            return Corners(frame, self._pairs.copy(), np.nan)
        clear = self._clear_of(people, grey.shape)
        if self._is_spent(frame):
            self._renew(*last, clear)
        followed = self._follow(last[1], grey, clear)
        return Corners(self._keyframe, self._pairs - (np.array(grey.shape[::-1], np.float32) - 1) / 2, followed)

    @property
    def _alive(self) -> Int[np.ndarray, " alive"]:
        return np.flatnonzero(np.isfinite(self._pairs[1, :, 0]))

    def _is_spent(self, frame: int) -> bool:
        if len(self._alive) < max(_SURVIVORS * self._found, _FEWEST) or frame - self._keyframe > self._lifetime:
            return True
        return bool(np.median(np.linalg.norm(np.subtract(*self._pairs[:, self._alive]), axis=-1)) > _FARTHEST)

    def _renew(self, frame: int, grey: Grey, clear: Grey) -> None:
        """Corners that are still distinct keep their rows, and new ones take the others."""
        mask = clear * (self._cv2.cornerMinEigenVal(grey, 5) > _FAINTEST)
        columns, rows = self._pairs[1, self._alive].round().astype(int).T
        self._pairs[:, self._alive[mask[rows, columns] == 0]] = np.nan
        for place in self._pairs[1, self._alive].round().astype(int).tolist():
            self._cv2.circle(mask, place, _SPACING, 0, -1)
        free = np.setdiff1d(np.arange(_CORNERS), self._alive)
        corners = self._cv2.goodFeaturesToTrack(grey, _CORNERS, 0.003, _SPACING, mask=mask, blockSize=5)
        if corners is not None:
            self._pairs[1, free[: len(corners)]] = corners.reshape(-1, 2)[: len(free)]
        self._pairs[0] = self._pairs[1]
        self._keyframe = frame
        self._found = len(self._alive)

    def _follow(self, before: Grey, grey: Grey, clear: Grey) -> float:
        if not len(alive := self._alive):
            return np.nan
        corners, flow = self._pairs[1, alive], self._cv2.calcOpticalFlowPyrLK
        ahead, found, _ = flow(before, grey, corners, None, winSize=(15, 15), maxLevel=3)
        back, returned, _ = flow(grey, before, ahead, None, winSize=(15, 15), maxLevel=3)
        good = (found & returned).ravel().astype(bool) & (np.linalg.norm(back - corners, axis=-1) < _ROUND_TRIP)
        columns, rows = np.nan_to_num(ahead).clip(0, np.array(grey.shape[::-1]) - 1).astype(int).T
        self._pairs[1, alive] = ahead
        self._pairs[:, alive[~good | (clear[rows, columns] == 0)]] = np.nan
        return float(good.mean()) if len(good) >= _FEWEST else np.nan

    def _clear_of(self, people: Float[np.ndarray, "people landmarks 2"], shape: tuple[int, ...]) -> Grey:
        """One where there is neither a person nor the image's edge."""
        clear = np.zeros(shape, np.uint8)
        clear[4:-4, 4:-4] = 1
        for landmarks in self._scale * people.clip(-1e5, 1e5):
            outline = self._cv2.convexHull(landmarks.astype(np.int32))
            margin = min(_MARGIN * np.ptp(landmarks, axis=0).max(), SIDE / 8)
            self._cv2.fillConvexPoly(clear, outline, 0)
            self._cv2.polylines(clear, [outline], True, 0, int(2 * margin) + 1)
        return clear


def describe_shot(flows: dict[int, Corners], frames: range, size: tuple[int, int], focal: float | None) -> Shot:
    """What the camera did in these frames. `focal` is the one that the file states, if any."""
    scale = SIDE / max(size)
    shot = Shot(frames.start, focal or float(guess_camera(size).matrix[0, 0]), "stated" if focal else "guessed")
    numbers = [frame for frame in frames if frame in flows and frames.start <= flows[frame].keyframe < frame]
    if not numbers:
        return shot
    pairs = np.stack([flows[frame].pairs for frame in numbers])
    present = np.isfinite(pairs[:, 1, :, 0])
    moves = np.linalg.norm(pairs[:, 1] - pairs[:, 0], axis=-1)
    usable = _is_background(pairs[:, 0], present)
    still = _is_background(pairs[:, 0], moves < _STILL) & ((moves < _STILL).sum(1) >= _STILL_SHARE * present.sum(1))
    if usable.mean() < 0.5:
        return shot

    moving = usable & ~still
    telling = pairs[moving][_median(moves[moving]) > _TELLING]
    telling = telling[:: 1 + len(telling) // 30]
    if len(telling) and not focal and (measured := _measure_focal(telling)):
        shot = shot._replace(focal=measured * max(size), focal_source="measured")

    groups: dict[int, list[int]] = {}
    for frame in np.array(numbers)[usable].tolist():
        groups.setdefault(flows[frame].keyframe, []).append(frame)
    spans = [_Span(keyframe, each, np.stack([flows[n].pairs for n in each])) for keyframe, each in groups.items()]
    moved = set(np.array(numbers)[moving].tolist())
    shifted = [
        index
        for index, span in enumerate(spans)
        if span.frames[-1] in moved and _shows_parallax(span.sample, scale * shot.focal)
    ]
    unexplained = len(telling) and np.mean(_fit_rotations(telling, scale * shot.focal)[1] > _UNEXPLAINED) > _OFTEN
    if shifted and not focal:
        first = max(min(shifted[len(shifted) // 2] - _SAMPLED // 2, len(spans) - _SAMPLED), 0)
        samples = [span.sample for span in spans[first : first + _SAMPLED]]
        if measured := _focal_in_travel(samples, scale * shot.focal):
            shot = shot._replace(focal=measured / scale, focal_source="measured")
    if shifted or unexplained:
        rotations, steps = _follow_travel(spans, frames, scale * shot.focal)
        return shot._replace(camera="travelling", rotations=rotations.as_rotvec(), steps=steps)

    relative = np.tile(np.eye(3), (len(numbers), 1, 1))
    for part in np.array_split(np.flatnonzero(moving), 1 + len(numbers) // 300):
        relative[part] = _fit_rotations(pairs[part], scale * shot.focal)[0]
    turns = {
        frame: (flows[frame].keyframe, turn) for frame, turn, ok in zip(numbers, relative, usable, strict=True) if ok
    }
    rotations = _chain(turns, frames)
    if np.quantile((rotations * rotations.mean().inv()).magnitude(), 0.98) < _FIXED:
        return shot._replace(camera="fixed")
    return shot._replace(camera="turning", rotations=rotations.as_rotvec())


def rotations_for(shot: Shot, focal: float, size: tuple[int, int]) -> Float[np.ndarray, "frames 3 3"]:
    """A shot's rotations for another focal length: those that move the image as nearly as possible in the same way."""
    assert shot.rotations is not None
    rotations = Rotation.from_rotvec(shot.rotations).as_matrix()
    if focal == shot.focal or len(rotations) == 1:
        return rotations
    grid = np.mgrid[-1:2, -1:2].reshape(2, -1).T * np.array(size) / 3
    moved = _rays(grid, shot.focal) @ (rotations[1:] @ rotations[:-1].mT).mT
    steps = _kabsch(_rays(grid, focal), _rays(shot.focal * moved[..., :2] / moved[..., 2:], focal))
    return _chain(dict(enumerate(enumerate(steps), 1)), range(len(rotations))).as_matrix()


def _is_background(places: Float[np.ndarray, "frames corners 2"], chosen: np.ndarray) -> Bool[np.ndarray, " frames"]:
    """Whether the chosen corners are enough, and far enough apart."""
    shares = chosen / np.maximum(chosen.sum(1, keepdims=True), 1)
    places = np.nan_to_num(places)
    apart = np.linalg.norm(places - shares[:, None] @ places, axis=-1)
    return (chosen.sum(1) >= _FEWEST) & ((shares * apart).sum(1) > _SPREAD)


def _fit_rotations(pairs: Pairs, focal: float) -> tuple[Float[np.ndarray, "frames 3 3"], Float[np.ndarray, " frames"]]:
    """From each keyframe to its frame, by reweighted least squares; and the median miss in pixels."""
    present = np.isfinite(pairs[:, 1, :, 0])
    before, after = _rays(np.nan_to_num(pairs).astype(float), focal).swapaxes(0, 1)
    moves = pairs[:, 1] - pairs[:, 0]
    misses = np.linalg.norm(moves - _median(moves)[:, None], axis=-1)
    for scale in _SCALES:
        weights = np.where(present, 1 / (1 + (misses / scale) ** 2), 0)
        rotations = _kabsch(weights[..., None] * before, after)
        expected = before @ rotations.mT
        misses = np.linalg.norm(focal * expected[..., :2] / expected[..., 2:].clip(0.01) - pairs[:, 1], axis=-1)
    return rotations, _median(misses)


def _measure_focal(pairs: Pairs) -> float | None:
    """The one among `_FOCALS` with which turns explain the corners well, and clearly best."""
    misses = np.array([_fit_rotations(pairs, SIDE * focal)[1].mean() for focal in _FOCALS])
    best = int(misses.argmin())
    steps, factor = _DISTINCT
    rivals = misses[np.clip([best - steps, best + steps], 0, len(misses) - 1)]
    return _least(_FOCALS, misses**2) if misses[best] <= _EXPLAINED and rivals.min() > factor * misses[best] else None


def _least(focals: Float[np.ndarray, " focals"], costs: Float[np.ndarray, " focals"]) -> float:
    """Of a geometric series, refined by a parabola."""
    best = int(costs.argmin())
    if best in (0, len(costs) - 1):
        return float(focals[best])
    below, at, above = costs[best - 1 : best + 2]
    return float(focals[best] * (focals[1] / focals[0]) ** (0.5 * (below - above) / (below - 2 * at + above)))


def _adjust(spans: Iterable[Pairs], focal: float) -> Iterator[bundle.Bundle]:
    """The bundles of keyframes that follow one another, in one unit."""
    last = None
    for pairs in spans:
        known = last and bundle.handed_on(*last, pairs, focal)
        found = bundle.adjust(pairs, focal, _fit_rotations(pairs, focal)[0], known)
        last = (found, pairs) if _is_explained(found) else last
        yield found


def _is_explained(found: bundle.Bundle) -> bool:
    return bool(np.median(_median(found.misses)) <= _EXPLAINED)


def _shows_parallax(pairs: Pairs, focal: float) -> bool:
    """Whether travel explains one keyframe's corners, and turns alone do not."""
    turned = _fit_rotations(pairs, focal)[1].max()
    return bool(turned > _EXPLAINED and turned > _PARALLAX * _median(next(_adjust([pairs], focal)).misses).max())


def _focal_in_travel(spans: Sequence[Pairs], usual: float) -> float | None:
    """The likeliest near the usual one, if the corners tell: a camera that does not turn hardly shows its lens."""

    def costs_at(focals: np.ndarray) -> np.ndarray:
        return np.array([sum(found.cost for found in _adjust(spans, focal)) for focal in focals])

    def likeliest(focals: np.ndarray, costs: np.ndarray) -> float:
        return _least(focals, _EVIDENCE * np.log(costs) + (np.log(focals / usual) / _LENS_SPREAD) ** 2)

    costs = costs_at(coarse := usual * _FACTORS)
    best = np.abs(coarse - (rough := likeliest(coarse, costs))).argmin()
    rival = max(costs[np.clip([best - 2, best + 2], 0, len(costs) - 1)].min(), *costs[_FACTORS == 1])
    if _EVIDENCE * np.log(rival / costs[best]) < _CLEARLY:
        return None
    return likeliest(fine := rough * _FINE_FACTORS, costs_at(fine))


def _follow_travel(spans: Sequence[_Span], frames: range, focal: float) -> tuple[Rotation, np.ndarray]:
    """`Shot.rotations` and `Shot.steps`. Where no travel explains the corners, the turns are fitted alone."""
    turns: dict[int, tuple[int, np.ndarray]] = {}
    steps = np.full((len(frames), 3), np.nan)
    for span, found in zip(spans, _adjust((span.pairs for span in spans), focal), strict=True):
        rotations = found.rotations if _is_explained(found) else _fit_rotations(span.pairs, focal)[0]
        if _is_explained(found):
            rows = np.array([span.keyframe, *span.frames]) - frames.start
            centres = np.pad(-(found.translations[:, None] @ rotations)[:, 0], ((1, 0), (0, 0)))
            own = (rotations @ np.diff(centres, axis=0)[..., None])[..., 0]
            steps[rows[0] + 1 : rows[-1] + 1] = np.repeat(own / np.diff(rows)[:, None], np.diff(rows), 0)
        turns |= {frame: (span.keyframe, turn) for frame, turn in zip(span.frames, rotations, strict=True)}
    steps[0] = 0
    return _chain(turns, frames), steps


def _chain(steps: dict[int, tuple[int, np.ndarray]], frames: Sequence[int]) -> Rotation:
    """Rotations from the first frame, given those from earlier frames. They are interpolated where there are none."""
    known = {frames[0]: np.eye(3)}
    latest = frames[0]
    for frame, (earlier, turn) in steps.items():
        known[frame] = turn @ known.setdefault(earlier, known[latest])
        latest = frame
    known.setdefault(frames[-1] + 1, known[latest])
    numbers = sorted(known)
    return Slerp(numbers, Rotation.from_matrix([known[frame] for frame in numbers]))(frames)


def _kabsch(before: np.ndarray, after: np.ndarray) -> Float[np.ndarray, "frames 3 3"]:
    """The rotations that best take these vectors to those."""
    left, _, right = np.linalg.svd(after.mT @ before)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def _rays(pixels: Float[np.ndarray, "... 2"], focal: float) -> Float[np.ndarray, "... 3"]:
    rays = np.concatenate([pixels, np.full_like(pixels[..., :1], focal)], -1)
    return rays / np.linalg.norm(rays, axis=-1, keepdims=True)


def _median(values: Float[np.ndarray, "frames corners ..."]) -> Float[np.ndarray, "frames ..."]:
    """Over the corners that there are. It is much quicker than `nanmedian`."""
    middle = np.isfinite(values).sum(1, keepdims=True) // 2
    return np.take_along_axis(np.sort(values, 1), middle, 1)[:, 0]
