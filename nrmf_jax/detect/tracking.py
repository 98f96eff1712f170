"""Following one person through a detector's output: bystanders and empty frames. NumPy only.

Keypoints are in the order of `body.keypoints.NAMES`, with a confidence after their coordinates that is zero where
they are missing. Any columns after that are carried along.
"""

import itertools
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import linear_sum_assignment

from nrmf_jax.body import keypoints
from nrmf_jax.body.camera import Camera
from nrmf_jax.detect.sides import body_size
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.views import Views, ray_gaps
from nrmf_jax.io.detections import Detections

Track = Float[np.ndarray, "frames 25 3"]
Person = int | Literal["all"]
_PATIENCE = 0.5  # seconds for which a track waits for its person
_RIVALS = 3  # tracks that are kept beyond those that are wanted, since they may match other views better
_EVERYONE = 8  # the most people who are fitted together
_LONG_ENOUGH = 1.0  # seconds in view, or half the take, from which a person is one of those


def find_people(detections: Detections, *, fps: float, most: int) -> list[Track]:
    """The tracks of up to `most` people: first the one who is largest, clearest and longest in view."""
    people, known = detections.people, detections.identities is not None
    pieces = sorted(
        _by_identity(detections) if known else _link(people, fps),
        key=lambda piece: -_prominence(np.stack(list(piece.values()))),
    )
    tracks: list[Track] = []
    while pieces and len(tracks) < most:
        person, others = pieces[0], []
        for piece in pieces[1:]:
            if not known and _continues(person, piece, fps):
                person = piece | person
            else:
                others.append(piece)
        pieces, track = others, np.zeros((len(people), *people[0].shape[1:]))
        track[list(person)] = list(person.values())
        tracks.append(track)
    return sorted(tracks, key=lambda track: -_prominence(track))


def follow(
    detections: Sequence[Detections], cameras: Sequence[Camera], *, fps: float, person: Person
) -> dict[int, Float[np.ndarray, "views frames 25 3"]]:
    """One person, or all who are in view long enough, in every view. They are numbered from 0 by their prominence."""
    people = [find_candidates(view, fps=fps, person=person) for view in detections]
    return choose(people, cameras, len(detections[0].people), fps=fps, person=person)


def find_candidates(detections: Detections, *, fps: float, person: Person) -> list[Track]:
    """The tracks of one view from which to choose."""
    return find_people(detections, fps=fps, most=how_many(person) + _RIVALS)


def choose(
    people: list[list[Track]], cameras: Sequence[Camera], frames: int, *, fps: float, person: Person
) -> dict[int, Float[np.ndarray, "views frames 25 3"]]:
    """`follow`, given each view's candidates."""
    wanted = how_many(person)
    found = [track[None] for track in people[0]] if len(cameras) == 1 else _match(people, cameras, wanted, frames)
    if not any(people):
        raise InputError("nobody is seen in any frame; check the detector's output")
    if not found:
        raise InputError("no two views show one person in one place; check the cameras' order, units and timing")
    if person == "all":
        enough = min(_LONG_ENOUGH * fps, found[0].shape[1] / 2)
        return {n: each for n, each in enumerate(found[:wanted]) if not n or _in_view(each, found[:n]).sum() >= enough}
    if not 0 <= person < len(found):
        raise InputError(f"there is no person {person}; choose from 0 to {len(found) - 1}")
    return {person: found[person]}


def how_many(person: Person) -> int:
    """The people who must be found in order to choose."""
    if person == "all":
        return _EVERYONE
    if not isinstance(person, int | np.integer):
        raise InputError(f"`person` is {person!r}; give a number, or 'all'")
    return max(person, 0) + 1


def _in_view(rows: Float[np.ndarray, "views frames 25 n"], others: list[np.ndarray]) -> Bool[np.ndarray, " frames"]:
    """Where a person is seen clear of the others. Detectors now and then find a second person in one body."""
    clear = rows[..., 2].any(-1)
    middle = np.sum(rows[..., :2] * rows[..., 2:3], -2) / (rows[..., 2:3].sum(-2) + 1e-9)
    for other in others:
        low = other[..., :2].min(-2, where=other[..., 2:3] > 0, initial=np.inf)
        high = other[..., :2].max(-2, where=other[..., 2:3] > 0, initial=-np.inf)
        clear &= ((middle < low) | (middle > high)).any(-1)
    return clear.max(0)


def _extent(people: Float[np.ndarray, "*batch 25 n"]) -> Float[np.ndarray, "*batch"]:
    """`body_size` in an image."""
    return body_size(people[..., :3])


def _by_identity(detections: Detections) -> list[dict[int, np.ndarray]]:
    pieces: dict[int, dict[int, np.ndarray]] = {}
    for frame, (people, identities) in enumerate(zip(detections.people, detections.identities or (), strict=True)):
        for person, identity in zip(people, identities, strict=True):
            pieces.setdefault(identity, {})[frame] = person
    return list(pieces.values())


def _prominence(track: Track) -> float:
    """The area of what is clearly seen, over all frames. Of someone who brushes past the lens, little is."""
    return float(np.sum((_extent(track) * track[..., 2].sum(-1)) ** 2))


def _apart(a: Float[np.ndarray, "*#batch 25 3"], b: Float[np.ndarray, "*#batch 25 3"]) -> Float[np.ndarray, "*batch"]:
    """The mean distance between two bodies' keypoints, whichever side they are called, in units of their size."""
    distance = np.minimum(*(np.linalg.norm((a - x)[..., :2], axis=-1) for x in (b, b[..., keypoints.MIRROR, :])))
    weights = np.minimum(a[..., 2], b[..., 2]) + 1e-12
    distance = np.where(weights > 1e-12, distance / (np.maximum(_extent(a), _extent(b))[..., None] + 1e-9), 10)
    return np.sum(weights * distance, -1) / weights.sum(-1)


def _link(detections: Sequence[np.ndarray], fps: float) -> list[dict[int, np.ndarray]]:
    """Pieces of tracks, each a person by frame number, from one assignment per frame."""
    pieces: list[dict[int, np.ndarray]] = []
    active: list[dict[int, np.ndarray]] = []
    for frame, people in enumerate(detections):
        people = people[(people[..., 2] > 0).sum(-1) >= 3]
        active = [piece for piece in active if frame - next(reversed(piece)) <= max(_PATIENCE * fps, 1)]
        owners = {}
        if active and len(people):
            last = np.array([next(reversed(piece)) for piece in active])
            latest = np.stack([piece[at] for piece, at in zip(active, last, strict=True)])
            waited = (frame - last)[:, None] / fps
            apart, reach = _apart(latest[:, None], people), 0.2 + 1.5 * waited
            # Of two claims, prefer the fresher and the fuller: detectors sometimes split a person into fragments.
            common = ((latest[:, None, :, 2] > 0) & (people[..., 2] > 0)).mean(-1)
            rows, columns = linear_sum_assignment(np.where(apart < reach, apart + 0.5 * waited - 0.3 * common, 2))
            owners = {c: active[r] for r, c in zip(rows, columns, strict=True) if apart[r, c] < reach[r, 0]}
        for index, person in enumerate(people):
            if index in owners:
                owners[index][frame] = person
            else:
                pieces.append({frame: person})
                active.append(pieces[-1])
    return pieces


def _continues(person: dict[int, np.ndarray], piece: dict[int, np.ndarray], fps: float) -> bool:
    """Whether a piece is the same person, who was lost for a while: it fills a gap, nearby and at the same size."""
    shared = [frame for frame in piece if frame in person]
    sample = shared[:: 1 + len(shared) // 20]
    if len(shared) == len(piece) or any(float(_apart(person[frame], piece[frame])) > 0.2 for frame in sample):
        return False
    known, new = np.sort(list(person)), np.array([frame for frame in piece if frame not in person])
    nearest = known[(np.searchsorted(known, new)[:, None] - [0, 1]).clip(0, len(known) - 1)]
    gaps = np.abs(nearest - new[:, None])
    a, b = person[nearest.flat[gaps.argmin()]], piece[new[gaps.argmin() // 2]]
    return bool(0.67 * _extent(a) < _extent(b) < 1.5 * _extent(a) and _apart(a, b) < 0.25 + gaps.min() / fps)


def _match(people: list[list[Track]], cameras: Sequence[Camera], most: int, frames: int) -> list[np.ndarray]:
    """Group the views' tracks by whether their rays meet. A view that does not show a person gets zeros."""
    sample = slice(None, None, 1 + frames // 40)
    prominence = {(view, n): _prominence(track) for view, tracks in enumerate(people) for n, track in enumerate(tracks)}
    seen = {
        (view, n): [np.asarray(part)[:frames][sample] for part in Views.through([cameras[view]], people[view][n][None])]
        for view, n in prominence
    }
    meets = {}
    for a, b in itertools.combinations(prominence, 2):
        if a[0] != b[0]:
            misses = ray_gaps(*(np.concatenate(parts, 1) for parts in zip(seen[a], seen[b], strict=True)))
            misses = misses[np.isfinite(misses)]
            meets[a, b] = meets[b, a] = max(0.0, 1 - float(np.median(misses)) / 0.12) if misses.size else 0.0

    def grow(group: tuple[tuple[int, int], ...]) -> tuple[tuple[int, int], ...]:
        free = [key for key in prominence if key[0] not in dict(group)]
        support = {key: np.mean([meets[key, member] for member in group]) for key in free}
        best = max(free, key=support.__getitem__, default=None)
        return grow((*group, best)) if best and support[best] > 0.1 else group

    found: list[np.ndarray] = []
    while len(found) < most and (groups := [group for key in prominence if len(group := grow((key,))) > 1]):
        chosen = max(groups, key=lambda group: len(group) * sum(prominence[key] for key in group))
        found.append(np.zeros((len(cameras), *people[chosen[0][0]][0].shape)))
        for view, n in chosen:
            found[-1][view] = people[view][n]
            del prominence[view, n]
    return found
