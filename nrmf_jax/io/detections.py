"""What 2D keypoint detectors write: OpenPose folders, AlphaPose and MMPose JSON, and plain arrays."""

import itertools
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Float, Int

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.joints_file import read_array
from nrmf_jax.io.text import read_text

FORMAT, VERSION = "nrmf-detections", 3
USUAL_FPS = 30.0  # where none is stated
MAX_PEOPLE = 200
_FORMATS = "give the output of OpenPose, AlphaPose or MMPose"
_FREEMOCAP = (543, 553)  # points. It saves cameras first, then frames
_PER_FRAME = ("rotations", "steps")  # of a shot
_LONGEST_STEP = 1e6
_Frames = dict[int, list[np.ndarray]]
FocalSource = Literal["stated", "measured", "guessed"]
Movement = Literal["unknown", "fixed", "turning", "travelling"]


class Shot(NamedTuple):
    """A video's frames from one cut to the next, and what its background tells of the camera.

    Attributes:
      start: Its first frame, counting from the video's first.
      focal: In pixels. The file has stated it, or it was measured in the background, or it is a guess.
      camera: It is unknown where the background has too little to track.
      rotations: If it moves: for each frame, the rotation vector from the camera's first axes to its present ones.
      steps: If it travels: how far it has come since the frame before, on its present axes. The unit is unknown, and
        may drift. NaN where the background did not tell.
    """

    start: int
    focal: float
    focal_source: FocalSource
    camera: Movement = "unknown"
    rotations: Float[np.ndarray, "frames 3"] | None = None
    steps: Float[np.ndarray, "frames 3"] | None = None


class Detections(NamedTuple):
    """Everybody in each frame, as pixels and a confidence, and from BlazePose also as metres in space.

    Attributes:
      first: The number of the first frame.
      identities: Of the people in each frame, if they have been told apart.
      fps: None where the source does not state it, as for the next.
      size: The image's width and height.
      shots: Of a video that our own detector has watched.
      stored: The number of each frame that such a video stores, unless they simply count from 0.
    """

    people: list[Float[np.ndarray, "people keypoints n"]]
    first: int = 0
    identities: list[list[int]] | None = None
    fps: float | None = None
    size: tuple[int, int] | None = None
    shots: tuple[Shot, ...] = ()
    stored: Int[np.ndarray, " stored"] | None = None

    def by_shot(self) -> list["Detections"]:
        """Each shot alone, with the number of its own first frame."""
        if len(self.shots) < 2:
            return [self]
        ends = [shot.start for shot in self.shots[1:]] + [len(self.people)]
        return [
            self._replace(
                people=self.people[shot.start : end],
                first=self.first + shot.start,
                identities=self.identities and self.identities[shot.start : end],
                shots=(shot,),
            )
            for shot, end in zip(self.shots, ends, strict=True)
        ]


def frame_files(folder: Path) -> list[Path]:
    """The JSON files directly in a folder, without hidden ones."""
    files = folder.iterdir() if folder.is_dir() else ()
    return sorted(file for file in files if file.suffix.lower() == ".json" and file.name[0] != "." and file.is_file())


def holds_frames(folder: Path) -> bool:
    """Whether a folder's JSON files are the frames of one video, rather than a video each."""
    for file in frame_files(folder)[:3]:
        try:
            if _one_frame(_load(file)) is not None:
                return True
        except InputError:
            continue
    return False


def read_detections(path: str | os.PathLike[str]) -> Detections:
    """Read a folder with a JSON file per frame, one JSON file, or a `.npy`. Frames that are skipped come back empty."""
    path = Path(path)
    if path.suffix.lower() == ".npy" and not path.is_dir():
        array = read_array(path)
        try:
            return from_array(array)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    data = None if path.is_dir() else _load(path)
    if isinstance(data, dict) and data.get("format") == FORMAT:
        return _own(path, data)
    frames = _folder(path) if path.is_dir() else _file(path, data)
    shapes = {person.shape for people in frames.values() for person in people}
    counts, columns = sorted({count for count, _ in shapes}), {width for _, width in shapes}
    if not counts:
        raise InputError(f"{path}: nobody is seen in any frame; check the detector's output")
    if len(counts) > 1:
        raise InputError(f"{path}: some people have {counts[0]} keypoints and some {counts[-1]}; use one layout")
    if len(columns) > 1:
        raise InputError(f"{path}: some people's keypoints are 2D and some 3D; keep one model's results together")
    first, last = min(frames), max(frames)
    if last - first >= min(limits.FRAMES, 1000 + 100 * len(frames)):
        raise InputError(f"{path}: {len(frames)} frames are numbered from {first} to {last}; number them one by one")
    if max(map(len, frames.values())) > MAX_PEOPLE:
        raise InputError(f"{path}: a frame has over {MAX_PEOPLE} people; keep the confident ones")
    return Detections([np.reshape(frames.get(n, []), (-1, *min(shapes))) for n in range(first, last + 1)], first)


def holds_lifted(path: Path) -> bool:
    """Whether a JSON file has the keypoints of one of MMPose's 3D models, judged without parsing it."""
    try:
        text = read_text(path)
    except InputError:
        return False
    first = re.search(r'"keypoints"\s*:\s*\[\s*\[([^\]]*)', text)
    return first is not None and first[1].count(",") == 2 and '"keypoint_scores"' in text


def write_detections(path: str | os.PathLike[str], found: Detections) -> None:
    """Save BlazePose's landmarks as JSON."""
    frames = [
        [{"id": who, "landmarks": rows.astype(float).round(4).tolist()} for who, rows in zip(*frame, strict=True)]
        for frame in zip(found.identities or (), found.people, strict=True)
    ]
    header = {"format": FORMAT, "version": VERSION, "fps": found.fps, "image_size": found.size}
    shots = [shot._asdict() | {name: _listed(getattr(shot, name)) for name in _PER_FRAME} for shot in found.shots]
    stored = None if found.stored is None else found.stored.tolist()
    content = header | {"first_frame": found.first, "shots": shots, "stored_frames": stored, "frames": frames}
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(content, separators=(",", ":")))


def from_array(array: np.ndarray) -> Detections:
    """From ([frames, [people,]] keypoints, 2), or 3 with the confidence last; or with MediaPipe's 4 or 6 columns."""
    if not 2 <= array.ndim <= 4 or array.shape[-1] not in (2, 3, 4, 6) or not array.size:
        raise InputError(f"the keypoints have shape {array.shape}; give (frames, keypoints, 2), or 3 with confidence")
    if array.ndim == 4 and array.shape[2] in _FREEMOCAP:
        if len(array) > 1 and array.shape[1] > 1:
            raise InputError(f"it holds FreeMoCap's {len(array)} cameras; save each apart, or give its 3D file")
        array = array.reshape(-1, *array.shape[2:])
    array = array.reshape(len(array) if array.ndim > 2 else 1, -1, *array.shape[-2:])
    if array.shape[1] > MAX_PEOPLE:
        raise InputError(f"the keypoints have shape {array.shape}, which is over {MAX_PEOPLE} people; put frames first")
    if array.shape[-1] == 2:
        array = np.concatenate([array, array.any(-1, keepdims=True)], -1)
    return Detections(list(array))


def _listed(values: np.ndarray | None) -> list | None:
    """With null for NaN, which JSON lacks."""
    return None if values is None else np.where(np.isnan(values), np.array(None), values.round(7)).tolist()


def _load(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not valid JSON ({error.msg}); export it again") from error
    except InputError:
        raise
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path}: nested too deeply, or a number is too long; {_FORMATS}") from error


def _folder(folder: Path) -> _Frames:
    files = frame_files(folder)
    if not files:
        raise InputError(f"{folder}: holds no .json files; give the folder that has one for each frame")
    frames = {}
    for number, file in zip(frame_numbers(folder, [file.stem for file in files]), files, strict=True):
        if (people := _one_frame(_load(file))) is None:
            raise InputError(f"{file}: not the keypoints of one frame; move it out of the folder")
        frames[number] = _people(file, people)
    return frames


def _own(path: Path, data: dict[str, Any]) -> Detections:
    try:
        if data["version"] > VERSION:
            raise InputError(f"{path}: detections of version {data['version']} are newer than ours; upgrade nrmf-jax")
        frames, (width, height), fps = data["frames"], data["image_size"], data["fps"] and float(data["fps"])
        people = [np.array([each["landmarks"] for each in frame], "f").reshape(len(frame), 33, 6) for frame in frames]
        identities = [[int(each["id"]) for each in frame] for frame in frames]
        found = Detections(people, int(data["first_frame"]), identities, fps, (int(width), int(height)))
        if data["version"] > 1:
            stored = None if data["stored_frames"] is None else np.array(data["stored_frames"], int).reshape(-1)
            found = found._replace(shots=_shots(data["shots"], len(frames)), stored=stored)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: damaged detections ({error!r}); save them again with `detections`") from None
    if not any(identities):
        raise InputError(f"{path}: nobody is seen in any frame; check the detector's output")
    return found


def _shots(entries: list[dict[str, Any]], frames: int) -> tuple[Shot, ...]:
    starts = [int(entry["start"]) for entry in entries]
    shots = []
    for entry, (start, end) in zip(entries, itertools.pairwise([*starts, frames]), strict=True):
        rotations, steps = (
            None if rows is None else np.array(rows, float).reshape(end - start, 3)
            for rows in (entry["rotations"], entry.get("steps"))
        )
        shot = Shot(start, float(entry["focal"]), entry["focal_source"], entry["camera"], rotations, steps)
        named = shot.focal_source in get_args(FocalSource) and shot.camera in get_args(Movement)
        finite = 0 < shot.focal < np.inf and (rotations is None or np.isfinite(rotations).all())
        finite &= steps is None or not (np.abs(steps) > _LONGEST_STEP).any()
        if starts[0] != 0 or end <= start or not named or not finite:
            raise ValueError(f"the shot from frame {start} is impossible")
        shots.append(shot)
    return tuple(shots)


def _file(path: Path, data: Any) -> _Frames:
    if isinstance(data, dict) and "instance_info" in data:
        if isinstance(meta := data.get("meta_info"), dict) and meta.get("dataset_name") == "mpi_inf_3dhp":
            raise InputError(f"{path}: its keypoints are in the mpi_inf_3dhp order; use a COCO or Halpe model")
        data = data["instance_info"]
    if (people := _one_frame(data)) is not None:
        return {0: _people(path, people)}

    named: Sequence[tuple[Any, Any]]
    if isinstance(data, dict) and data and all(_one_frame(frame) is not None for frame in data.values()):
        named = [(name, _one_frame(frame)) for name, frame in data.items()]  # AlphaPose's --format open
    elif _all_have(data, "image_id"):
        named = [(person["image_id"], [person]) for person in data]
    elif _all_have(data, "instances"):
        named = [(frame.get("frame_id", index), frame["instances"]) for index, frame in enumerate(data)]
    elif _all_have(data, "people"):
        named = [(index, frame["people"]) for index, frame in enumerate(data)]
    else:
        raise InputError(f"{path}: not keypoints in a known format; {_FORMATS}")
    names = list(dict.fromkeys(str(name) for name, _ in named))
    stems = [re.sub(r"\.([A-Za-z]\w{1,3}|0)$", "", name) for name in names]
    numbers = dict(zip(names, frame_numbers(path, stems), strict=True))
    frames: _Frames = {}
    for name, people in named:
        frames.setdefault(numbers[str(name)], []).extend(_people(f"{path}: frame {str(name)[:60]}", people))
    return frames


def _all_have(data: Any, key: str) -> bool:
    return isinstance(data, list) and all(isinstance(entry, dict) and key in entry for entry in data)


def _one_frame(data: Any) -> Any:
    """The people of an OpenPose frame or of an MMPose image, or None for anything else."""
    if isinstance(data, dict):
        inner = data.get("instance_info")
        return _one_frame(inner) if isinstance(inner, list) else data.get("people")
    is_image = _all_have(data, "keypoints") and not any("image_id" in person for person in data)
    return data if is_image else None


def frame_numbers(path: Path, names: Sequence[str]) -> list[int]:
    """The one number that differs between the names."""
    runs = [[int(run[-18:]) for run in re.findall(r"[0-9]+", name)] for name in names]
    if len(names) == 1:
        return runs[0][-1:] or [0]
    if len({re.sub(r"[0-9]+", "0", name.lower()) for name in names}) == 1:
        varying = [column for column in zip(*runs, strict=True) if len(set(column)) > 1]
        if len(varying) == 1 and len(set(varying[0])) == len(names):
            return list(varying[0])
    raise InputError(
        f"{path}: frames such as {names[0][:60]!r} and {names[-1][:60]!r} are not one numbered sequence; "
        "keep one video's frames together, with names that differ only in the frame number"
    )


def _people(where: object, people: Any) -> list[np.ndarray]:
    if not isinstance(people, list) or not all(isinstance(person, dict) for person in people):
        raise InputError(f"{where}: its people are not a list of objects; {_FORMATS}")
    found = []
    for person in people:
        key = next((key for key in ("pose_keypoints_2d", "pose_keypoints", "keypoints") if key in person), None)
        if key is None and person:
            raise InputError(f"{where}: a person has neither `pose_keypoints_2d` nor `keypoints`; {_FORMATS}")
        if key is None or person[key] in ([], None):  # Pose2Sim keeps the places of people who have left
            continue
        try:
            points = np.array(person[key], float)
            if "keypoint_scores" in person:
                points = np.column_stack([points, np.array(person["keypoint_scores"], float)])
            elif points.shape[1:] == (2,):
                points = np.column_stack([points, points.any(-1)])
            if points.shape[1:] not in ((), (3,), (3 + ("keypoint_scores" in person),)):
                raise ValueError("not three numbers a keypoint, nor MMPose's four")
            found.append(points if points.ndim > 1 else points.reshape(-1, 3))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{where}: `{key}` is not x, y and a confidence for each keypoint; correct it") from None
    return found
