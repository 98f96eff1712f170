"""Everybody in a video, told apart by where they are and by what they wear."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator, Sequence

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
from nrmf_jax.io.film import Film, Image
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
    region: Region
    colours: Float[np.ndarray, "2 3"]
    frame: int  # in which they were last seen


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


class _Follower:
    """Looks for each person where they were in the last frame, and now and then for newcomers."""

    def __init__(self, detector: BlazePose, size: tuple[int, int], fps: float, most: int) -> None:
        self._detector = detector
        self._fps = fps
        self._most = most
        self._tiles = _tiles(*size)
        self._turns = itertools.cycle(self._tiles[1:])
        self._identities = itertools.count()
        self._known: list[_Track] = []
        self._before = self._searched = -np.inf

    def look(self, frame: int, image: Image, *, afresh: bool) -> Seen:
        """Who is in the next frame. `afresh` searches all of it, as after a cut."""
        regions = [person.region for person in self._known if person.frame == self._before]
        sightings = _distinct([self._detector.read(image, region) for region in regions])
        if afresh or self._before < 0:
            sightings = _distinct([*_search(self._detector, image, self._tiles, []), *sightings])
            self._searched = frame
        elif len(sightings) < max(len(regions), 1) or frame - self._searched >= _SEARCH * self._fps:
            within = [self._tiles[0], next(self._turns)]
            sightings = _distinct([*sightings, *_search(self._detector, image, within, sightings)])
            self._searched = frame
        sightings = sorted(sightings, key=lambda each: -abs(each.region.top))[: self._most]
        present = _recognise(self._known, sightings, image, frame, self._fps, self._identities)
        absent = [person for person in self._known if person.frame < frame]
        self._known = [*present, *absent][: self._most + _FORGOTTEN]
        self._before = frame
        return {person.identity: sighting for person, sighting in zip(present, sightings, strict=True)}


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
            sighting = detector.read(images[frame], seen[later][who].region)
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
    """Newcomers. Each is read twice, since the first reading tells much better where to look."""
    taken = [each.region for each in seen]
    for region in (region for tile in tiles for region in detector.find(image, tile)):
        if all(abs(region.centre - other.centre) > _DRIFT[0] * abs(other.top) for other in taken):
            sighting = (first := detector.read(image, region)) and detector.read(image, first.region)
            taken += [sighting.region] if sighting else []
            yield sighting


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
    for row, (_, region) in enumerate(sightings):
        person = matches.get(row) or _Track(next(numbers), region, colours[row], frame)
        person.region, person.frame = region, frame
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
