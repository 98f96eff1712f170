"""Everybody in a video, told apart by where they are and by what they wear."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

from nrmf_jax.body.layouts import LAYOUTS
from nrmf_jax.detect.background import CornerTracker, describe_shot, reduced
from nrmf_jax.detect.blazepose import LANDMARKS, BlazePose, Region, Sighting
from nrmf_jax.detect.cuts import CutFinder
from nrmf_jax.detect.tracking import Person, how_many
from nrmf_jax.errors import InputError
from nrmf_jax.io.detections import USUAL_FPS, Detections
from nrmf_jax.io.detector_files import load_networks
from nrmf_jax.io.film import Film, Image, video_extra
from nrmf_jax.io.video_file import open_film

File = str | os.PathLike[str]
Progress = Callable[[int, int], None]  # told the frames that are done, and how many there are
Seen = dict[int, Sighting]  # the people in one frame, by their identities
_RIVALS = 3  # people who are followed at a time beside the one who is wanted, since any may turn out to be that one
_SEARCH = 0.4  # seconds between searches for newcomers
_TILE = 0.6  # of the image's shorter side: a part that is searched apart, so that small people are found
_SAME = 0.1  # reaches between the landmarks of two sightings of one person; a reach is about a metre
_DRIFT = (0.2, 1.0)  # reaches that a person may seem to move at once, and with each second
_COLOUR = 0.2  # of the range of a colour: the change that tells two people apart
_MEMORY = 0.1  # the share of a person's colours that each frame renews
_STRANGER = 2.0  # the cost, in units of the above, from which a sighting is of someone else
_FORGOTTEN = 50  # people out of view who are remembered
_LASTING = 3  # frames in a row in which someone must be seen to be tracked backwards
_HELD_BYTES = 1 << 27  # of the frames that are decoded at a time for that
_PATIENCE, _RETRY = 2.0, 3  # seconds for which someone who is lost is sought in their last place, and frames between
_FAMILIAR = 0.5  # seconds for which they must have been seen, since the network's phantoms come and go
_LEAP = (0.25, 3.0)  # by which a region's logarithm may change, in size and in radians: at once, and with each second
_READINGS, _AGREED = 4, 0.15  # of a newcomer, at most; and the reaches by which the last two regions may differ
_PART = 0.2  # reaches between two sightings' shoulders, or hips, within which the later is taken for part of the other
_LARGER = 1.5  # times as large as another, from which a sighting is no part of it
# The lines between landmarks that cover a body, and their widths in reaches.
_OUTLINE = [
    ([LAYOUTS["mediapipe33"].index(f"{side}_{part}") for part in ends], width)
    for side in ("left", "right")
    for *ends, width in (
        ("ear", "shoulder", 0.2),
        ("shoulder", "hip", 0.22),
        ("hip", "knee", 0.16),
        ("knee", "ankle", 0.14),
        ("shoulder", "elbow", 0.1),
        ("elbow", "wrist", 0.08),
    )
]
_CORNERS = [
    [LAYOUTS["mediapipe33"].index(f"{side}_{part}") for part in parts for side in ("left", "right")]
    for parts in (("shoulder", "hip"), ("hip", "knee"))
]
# Bilinear shares of those corners: points on the trunk, and along both thighs.
_SAMPLES = np.array(
    [
        [np.outer([1 - down, down], [1 - across, across]).ravel() for down in (0.3, 0.5, 0.7) for across in sides]
        for sides in ((0.25, 0.5, 0.75), (0, 0, 1))
    ]
)


@dataclasses.dataclass
class _Track:
    identity: int
    sighting: Sighting
    colours: Float[np.ndarray, "2 3"]
    frame: int  # in which they were last seen
    seen: int = 0  # frames

    @property
    def region(self) -> Region:
        return self.sighting.region


def watch_all(
    videos: Sequence[File], *, person: Person, detector: File | None, progress: Progress | None
) -> list[Detections]:
    """Run the detector over each video. Files that cannot be opened are refused before anything is fetched."""
    most = how_many(person) + _RIVALS
    for video in videos:
        open_film(video)
    network = BlazePose(load_networks(detector))
    return [watch(video, network, most=most, progress=progress) for video in videos]


def watch(path: File, detector: BlazePose, *, most: int, progress: Progress | None = None) -> Detections:
    """Follow up to `most` people at a time through a video, a folder of frames or a photo, and find its shots."""
    film = open_film(path)
    fps = film.fps or USUAL_FPS
    follower = _Follower(detector, film.size, fps, most)
    corners = CornerTracker(film.size, fps)
    editing = CutFinder()
    seen: list[Seen] = []
    flows = {}
    for frame, image in film.frames():
        grey = reduced(image)
        flows[frame] = corners.track(frame, grey, _landmarks(seen[-1] if seen else {})[..., :2])
        seen += [{} for _ in range(len(seen), frame)]
        seen.append(follower.look(frame, image, afresh=editing.add(frame, grey)))
        if progress:
            progress(frame + 1, film.count)
    if not any(seen):
        raise InputError(f"{path}: no person was found; give footage that shows someone's head and trunk")

    starts = [0, *editing.cuts(flows, [_landmarks(each) for each in seen], fps)]
    spans = [range(start, end) for start, end in itertools.pairwise([*starts, len(seen)])]
    for span in spans:
        _track_backwards(film, detector, seen, [frame for frame in span if frame in flows], most)
    shots = tuple(describe_shot(flows, span, film.size, film.focal) for span in spans)
    stored = None if np.array_equal(film.numbers, np.arange(film.count)) or not film.fps else film.numbers
    people = [_landmarks(each) for each in seen]
    return Detections(people, film.first, [list(each) for each in seen], film.fps, film.size, shots, stored)


class LoneFollower:
    """Stays with one person for as long as they are seen, and then looks for the largest one in view."""

    def __init__(self, detector: BlazePose, size: tuple[int, int]) -> None:
        self._detector = detector
        self._whole, *parts = _tiles(*size)
        self._turns = itertools.cycle(parts)
        self._last: Sighting | None = None

    def look(self, image: Image) -> Float[np.ndarray, "33 6"]:
        """Their landmarks in the next frame; zeros if there is nobody."""
        self._last = self._last and self._detector.read(image, self._last.region)
        if self._last is None:
            found = filter(None, _search(self._detector, image, [self._whole, next(self._turns)], []))
            self._last = max(found, key=lambda each: abs(each.region.top), default=None)
        return self._last.landmarks if self._last else np.zeros((LANDMARKS, 6), np.float32)


class _Follower:
    """Looks for each person where they were in the last frame, and now and then for newcomers."""

    def __init__(self, detector: BlazePose, size: tuple[int, int], fps: float, most: int) -> None:
        self._detector = detector
        self._fps = fps
        self._most = most
        self._patience = _PATIENCE * fps
        self._tiles = _tiles(*size)
        self._turns = itertools.cycle(self._tiles[1:])
        self._identities = itertools.count()
        self._known: list[_Track] = []
        self._before = self._searched = -np.inf

    def look(self, frame: int, image: Image, *, afresh: bool) -> Seen:
        """Who is in the next frame. `afresh` searches all of it, as after a cut."""
        followed = [person for person in self._known if person.frame == self._before]
        readings = [self._read(image, person, followed, frame) for person in followed]
        sightings = _distinct(readings)
        # Someone who has gone behind another is soon back in about the same place, perhaps with their back turned.
        awaited = [each for each in self._known if each.frame < self._before and frame - each.frame < self._patience]
        for person in awaited[: self._most] if frame % _RETRY == 0 else ():
            if person.seen >= _FAMILIAR * self._fps and (first := self._read(image, person, followed, frame)):
                sightings = _with_newcomers(sightings, [_settled(self._detector, image, first.region)])
        if afresh or self._before < 0:
            sightings = _distinct([*_with_newcomers([], _search(self._detector, image, self._tiles, [])), *sightings])
            self._searched = frame
        elif len(sightings) < max(len(followed), 1) or frame - self._searched >= _SEARCH * self._fps:
            within = [self._tiles[0], next(self._turns)]
            sightings = _with_newcomers(sightings, _search(self._detector, image, within, sightings))
            self._searched = frame
        sightings = sorted(sightings, key=lambda each: -abs(each.region.top))[: self._most]
        present = _recognise(self._known, sightings, image, frame, self._fps, self._identities)
        absent = [person for person in self._known if person.frame < frame]
        self._known = [*present, *absent][: self._most + _FORGOTTEN]
        self._before = frame
        return {person.identity: sighting for person, sighting in zip(present, sightings, strict=True)}

    def _read(self, image: Image, person: _Track, followed: list[_Track], frame: int) -> Sighting | None:
        if person.seen < _LASTING:
            return self._detector.read(image, person.region)
        others = [each.sighting for each in followed if each is not person and each.seen >= _LASTING]
        return _read_again(self._detector, image, person.sighting, others, (frame - person.frame) / self._fps)


def _read_again(
    detector: BlazePose, image: Image, last: Sighting, others: Iterable[Sighting], seconds: float
) -> Sighting | None:
    """With the others painted out, since the network mixes up two bodies. A reading that leaps is of nobody."""
    near = [each for each in others if abs(each.region.centre - last.region.centre) < abs(last.region.top)]
    sighting = detector.read(_without(image, near, last) if near else image, last.region)
    leaps = sighting and abs(np.log(sighting.region.top / last.region.top)) > _LEAP[0] + _LEAP[1] * seconds
    return None if leaps else sighting


def _track_backwards(film: Film, detector: BlazePose, seen: list[Seen], frames: list[int], most: int) -> None:
    """Add to `seen` the people who were there before they were found: the search goes by faces, and is not constant."""
    images: dict[int, Image] = {}
    held = max(_HELD_BYTES // (3 * film.size[0] * film.size[1]), 2)
    for index in range(len(frames) - 1, 0, -1):
        frame, later = frames[index - 1], frames[index]
        lasting = frames[index : index + _LASTING]
        missing = [who for who in seen[later] if who not in seen[frame] and all(who in seen[n] for n in lasting)]
        if not missing or len(seen[frame]) >= most:
            continue
        if frame not in images:
            images.clear()
            for number, image in film.frames(frames[max(index + 1 - held, 0)]):
                images[number] = image
                if number >= later:
                    break
        for who in missing if images.keys() >= {frame, later} else ():
            seconds = (later - frame) / (film.fps or USUAL_FPS)
            sighting = _read_again(detector, images[frame], seen[later][who], seen[frame].values(), seconds)
            if sighting and _distinct([*seen[frame].values(), sighting])[-1] is sighting:
                change = _colour_change(_colours(images[frame], sighting), _colours(images[later], seen[later][who]))
                if change < 1:
                    seen[frame][who] = sighting


def _landmarks(seen: Seen) -> Float[np.ndarray, "people 33 6"]:
    return np.array([sighting.landmarks for sighting in seen.values()], np.float32).reshape(-1, LANDMARKS, 6)


def _tiles(width: int, height: int) -> list[Region]:
    """The whole image, and then overlapping parts of it."""
    side = _TILE * min(width, height)
    columns, rows = (np.linspace(side / 2, n - side / 2, int(np.ceil(1.15 * n / side))) for n in (width, height))
    parts = [Region(complex(x, y), -0.5j * side) for y in rows for x in columns]
    return [Region(complex(width, height) / 2, -0.5j * max(width, height)), *parts]


def _search(detector: BlazePose, image: Image, tiles: list[Region], seen: list[Sighting]) -> Iterator[Sighting | None]:
    """Newcomers."""
    taken = [each.region for each in seen]
    for region in (region for tile in tiles for region in detector.find(image, tile)):
        rivals = [other for other in taken if abs(region.top) < _LARGER * abs(other.top)]
        if all(abs(region.centre - other.centre) > _DRIFT[0] * abs(other.top) for other in rivals):
            sighting = _settled(detector, image, region)
            taken += [sighting.region] if sighting else []
            yield sighting


def _settled(detector: BlazePose, image: Image, region: Region) -> Sighting | None:
    """Each reading tells better where to look. Readings that do not come to agree are of no body."""
    for _ in range(_READINGS):
        if not (sighting := detector.read(image, region)):
            return None
        if abs(sighting.region.top - region.top) + abs(sighting.region.centre - region.centre) < _AGREED * abs(
            region.top
        ):
            return sighting
        region = sighting.region
    return None


def _with_newcomers(sightings: list[Sighting], found: Iterable[Sighting | None]) -> list[Sighting]:
    """And those who are no part of somebody else: the network also sees a small body in a large one's trunk."""
    for new in sorted(filter(None, found), key=lambda each: -abs(each.region.top)):
        if not any(_is_part(new, old) for old in sightings):
            sightings = _distinct([*sightings, new])
    return sightings


def _is_part(new: Sighting, old: Sighting) -> bool:
    shoulders_and_hips = (new.landmarks - old.landmarks)[_CORNERS[0], :2].reshape(2, 2, 2).mean(1)
    apart = np.linalg.norm(shoulders_and_hips, axis=-1).min()
    return bool(apart < _PART * abs(old.region.top) and abs(new.region.top) < _LARGER * abs(old.region.top))


def _without(image: Image, others: list[Sighting], kept: Sighting) -> Image:
    """The image with these people in a flat colour, except where they overlap the one who is kept."""
    cv2 = video_extra("cv2")
    mask = np.zeros(image.shape[:2], np.uint8)
    for sighting, value in (*((each, 1) for each in others), (kept, 0)):
        points, reach = sighting.landmarks[:, :2].clip(-1e5, 1e5).astype(int), abs(sighting.region.top)
        for (first, second), width in _OUTLINE:
            cv2.line(mask, points[first].tolist(), points[second].tolist(), value, int(min(width * reach, 1e4)) + 1)
    return cv2.copyTo(np.full_like(image, np.median(image[::16, ::16], (0, 1))), mask, image.copy())


def _distinct(sightings: list[Sighting | None]) -> list[Sighting]:
    """The first of those that show one person."""
    kept: list[Sighting] = []
    for new in filter(None, sightings):
        apart = (np.median(np.linalg.norm((new.landmarks - old.landmarks)[:, :2], axis=-1)) for old in kept)
        if min(apart, default=np.inf) > _SAME * abs(new.region.top):
            kept.append(new)
    return kept


def _recognise(
    known: list[_Track], sightings: list[Sighting], image: Image, frame: int, fps: float, numbers: Iterator[int]
) -> list[_Track]:
    """Who each sighting is of. The longer someone has been out of view, the more their colours alone decide."""
    colours = [_colours(image, each) for each in sightings]
    costs = np.zeros((len(sightings), len(known)))
    for (row, (_, region)), (column, person) in itertools.product(enumerate(sightings), enumerate(known)):
        seconds = (frame - person.frame) / fps
        change = _colour_change(colours[row], person.colours)
        moved = abs((region.centre - person.region.centre) / person.region.top) / (_DRIFT[0] + _DRIFT[1] * seconds)
        costs[row, column] = change + moved * np.exp(-seconds) + 1 - np.exp(-2 * seconds)
    pairs = zip(*linear_sum_assignment(np.minimum(costs, _STRANGER)), strict=True)
    matches, present = {row: known[column] for row, column in pairs if costs[row, column] < _STRANGER}, []
    for row, sighting in enumerate(sightings):
        person = matches.get(row) or _Track(next(numbers), sighting, colours[row], frame)
        person.sighting, person.frame = sighting, frame
        person.seen += 1
        person.colours = person.colours + _MEMORY * (colours[row] - person.colours)
        present.append(person)
    return present


def _colours(image: Image, sighting: Sighting) -> Float[np.ndarray, "2 3"]:
    """Of the trunk and of the thighs, from 0 to 1."""
    pixels = (_SAMPLES @ sighting.landmarks[_CORNERS, :2]).astype(int).clip(0, np.array(image.shape[1::-1]) - 1)
    return np.median(image[pixels[..., 1], pixels[..., 0]], 1) / 255


def _colour_change(a: Float[np.ndarray, "2 3"], b: Float[np.ndarray, "2 3"]) -> float:
    """In units of the change that tells two people apart."""
    return float(np.linalg.norm(a - b, axis=-1).mean() / (3**0.5 * _COLOUR))
