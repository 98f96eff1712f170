"""What 2D keypoint detectors write: OpenPose folders, AlphaPose and MMPose JSON, and plain arrays."""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError
from nrmf_jax.io.joints_file import read_array
from nrmf_jax.io.text import read_text

MAX_FRAMES, MAX_PEOPLE = 1_000_000, 200
_FORMATS = "give the output of OpenPose, AlphaPose or MMPose"
_Frames = dict[int, list[np.ndarray]]


class Detections(NamedTuple):
    """Everybody in each frame, as pixels and a confidence. `first` is the number of the first frame."""

    people: list[Float[np.ndarray, "people keypoints 3"]]
    first: int = 0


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
    frames = _folder(path) if path.is_dir() else _file(path)
    counts = sorted({len(person) for people in frames.values() for person in people})
    if not counts:
        raise InputError(f"{path}: nobody is seen in any frame; check the detector's output")
    if len(counts) > 1:
        raise InputError(f"{path}: some people have {counts[0]} keypoints and some {counts[-1]}; use one layout")
    first, last = min(frames), max(frames)
    if last - first >= min(MAX_FRAMES, 1000 + 100 * len(frames)):
        raise InputError(f"{path}: {len(frames)} frames are numbered from {first} to {last}; number them one by one")
    if max(map(len, frames.values())) > MAX_PEOPLE:
        raise InputError(f"{path}: a frame has over {MAX_PEOPLE} people; keep the confident ones")
    return Detections([np.reshape(frames.get(n, []), (-1, counts[0], 3)) for n in range(first, last + 1)], first)


def from_array(array: np.ndarray) -> Detections:
    """From ([frames, [people,]] keypoints, 2), or 3 with the confidence last."""
    if not 2 <= array.ndim <= 4 or array.shape[-1] not in (2, 3) or not array.size:
        raise InputError(f"the keypoints have shape {array.shape}; give (frames, keypoints, 2), or 3 with confidence")
    array = array.reshape(len(array) if array.ndim > 2 else 1, -1, *array.shape[-2:])
    if array.shape[1] > MAX_PEOPLE:
        raise InputError(f"the keypoints have shape {array.shape}, which is over {MAX_PEOPLE} people; put frames first")
    if array.shape[-1] == 2:
        array = np.concatenate([array, array.any(-1, keepdims=True)], -1)
    return Detections(list(array))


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
    for number, file in zip(_frame_numbers(folder, [file.stem for file in files]), files, strict=True):
        if (people := _one_frame(_load(file))) is None:
            raise InputError(f"{file}: not the keypoints of one frame; move it out of the folder")
        frames[number] = _people(file, people)
    return frames


def _file(path: Path) -> _Frames:
    data = _load(path)
    if (people := _one_frame(data)) is not None:
        return {0: _people(path, people)}
    if isinstance(data, dict) and "instance_info" in data:
        if isinstance(meta := data.get("meta_info"), dict) and meta.get("dataset_name") in ("h36m", "mpi_inf_3dhp"):
            raise InputError(
                f"{path}: its keypoints are in the {meta['dataset_name']} order; use a COCO or Halpe model"
            )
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
    numbers = dict(zip(names, _frame_numbers(path, stems), strict=True))
    frames: _Frames = {}
    for name, people in named:
        frames.setdefault(numbers[str(name)], []).extend(_people(f"{path}: frame {str(name)[:60]}", people))
    return frames


def _all_have(data: Any, key: str) -> bool:
    return isinstance(data, list) and all(isinstance(entry, dict) and key in entry for entry in data)


def _one_frame(data: Any) -> Any:
    """The people of an OpenPose frame or of an MMPose image, or None for anything else."""
    if isinstance(data, dict):
        return data.get("people")
    is_image = _all_have(data, "keypoints") and not any("image_id" in person for person in data)
    return data if is_image else None


def _frame_numbers(path: Path, names: Sequence[str]) -> list[int]:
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
            if points.shape[1:] not in ((), (3,)):
                raise ValueError("not three numbers a keypoint")
            found.append(points.reshape(-1, 3))
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{where}: `{key}` is not x, y and a confidence for each keypoint; correct it") from None
    return found
