"""What a file holds. Every command asks here, so that they all accept the same files and call them the same."""

import enum
import os
from pathlib import Path

import numpy as np

from nrmf_jax.body import human, layouts
from nrmf_jax.detect.layouts import holds_pixels
from nrmf_jax.detect.tables import table_holds
from nrmf_jax.detect.unread import why_unread
from nrmf_jax.errors import InputError, UnusableError
from nrmf_jax.io import amass, containers, generated, joints_file, rig_files, smpl_file, video_file
from nrmf_jax.io.clouds import holds_clouds
from nrmf_jax.io.detections import holds_frames, holds_lifted
from nrmf_jax.io.estimates import read_estimates
from nrmf_jax.io.point_table import TABLES


class Kind(enum.Enum):
    """Each value is what messages call it."""

    RIG = "a rig's rotations"
    SMPL = "SMPL parameters"
    ESTIMATES = "a regressor's estimates"
    GENERATED = "generated motion"
    QUATERNIONS = "quaternions without a path"
    POINTS = "3D points"
    LIFTED = "MMPose's 3D keypoints"
    PIXELS = "2D keypoints"
    FILM = "video"
    MARKERS = "markers"
    CLOUDS = "point clouds"


ROTATIONS = (Kind.RIG, Kind.SMPL, Kind.ESTIMATES)
# The suffixes that settle the kind, and those of containers, which may hold anything.
_BY_SUFFIX = {
    **dict.fromkeys(rig_files.SUFFIXES, Kind.RIG),
    ".json": Kind.PIXELS,
    ".c3d": Kind.MARKERS,
    ".trc": Kind.MARKERS,
    ".ply": Kind.CLOUDS,
    **dict.fromkeys(video_file.VIDEOS, Kind.FILM),
}
_CONTAINERS = (".npz", ".smpl", ".npy", ".pkl", ".pickle", ".joblib", ".pt", ".pth")
_COMPRESSED = (".z", ".gz", ".bz2", ".xz", ".lzma")  # which make joblib compress; not sought in folders
_UNIT = 0.01  # how far a quaternion's length may be from one


def suffixes(*kinds: Kind) -> tuple[str, ...]:
    """What to look for in a folder, to find files of these kinds."""
    own = (suffix for suffix, kind in _BY_SUFFIX.items() if kind in kinds)
    tables = TABLES if Kind.PIXELS in kinds else ()
    return (*own, *tables, *(_CONTAINERS if Kind.ESTIMATES in kinds else [".npy"]))


def is_one_take(folder: Path) -> bool:
    """Whether a folder has a file for each frame."""
    return _folder_kind(folder) is not None


def kind_of(path: Path, *, joints: int = len(human.NAMES), layout: str | None = None) -> Kind:
    """The kind of a file, or of a folder of frames.

    Args:
      path: The file.
      joints: How many the prior has. An array of so many points holds those.
      layout: The keypoints that an array holds, if the user has named them.

    Raises:
      UnusableError: It is of no kind that is read.
    """
    suffix = path.suffix.lower()
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file or folder; check the path")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: cannot be read; check its permissions")
    if path.is_dir():
        if kind := _folder_kind(path):
            return kind
        raise UnusableError(f"{path}: is a folder, and not of one take's frames; name a file in it")
    if suffix == ".json" and holds_lifted(path):
        return Kind.LIFTED
    if suffix in TABLES:
        return Kind[table_holds(path, layout).upper()]
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix in video_file.PHOTOS:  # These are not sought in folders, which often hold plots and thumbnails.
        return Kind.FILM
    if suffix == ".npy" and not ((header := containers.array_header(path)) and header[1].hasobject):
        return _array_kind(path, joints, layout)
    names = containers.array_names(path)
    if suffix == ".smpl" or smpl_file.is_codec(names) or amass.is_amass(names):
        return Kind.SMPL
    if holds_clouds(path):
        return Kind.CLOUDS
    if not names and suffix not in (*_CONTAINERS, *_COMPRESSED):
        raise UnusableError(f"{path}: {why_unread(path)}")
    content = containers.read_container(path)
    if generated.are_results(content) or (isinstance(content, np.ndarray) and generated.are_features(content.shape)):
        return Kind.GENERATED
    read_estimates(path)
    return Kind.ESTIMATES


def unusable(path: Path, kind: Kind) -> UnusableError:
    """The error for a file of a kind that a command has no use for."""
    if kind is Kind.QUATERNIONS:
        return UnusableError(f"{path}: holds {kind.value}, which only `nrmf score` reads; save SMPL parameters")
    return UnusableError(f"{path}: holds {kind.value}, not rotations; turn it into those with `nrmf fit` first")


def _folder_kind(folder: Path) -> Kind | None:
    if not os.access(folder, os.R_OK):
        return None
    tests = {Kind.PIXELS: holds_frames, Kind.CLOUDS: holds_clouds, Kind.FILM: _holds_only_frames}
    return next((kind for kind, holds in tests.items() if holds(folder)), None)


def _holds_only_frames(folder: Path) -> bool:
    """Numbered pictures beside takes are more likely of those takes."""
    takes = {*_BY_SUFFIX, *_CONTAINERS}
    return video_file.is_film(folder) and not any(file.suffix.lower() in takes for file in folder.iterdir())


def _array_kind(path: Path, joints: int, layout: str | None) -> Kind:
    array = joints_file.read_array(path)
    count = array.shape[-2] if array.ndim > 1 else 0
    if generated.are_features(array.shape):
        return Kind.GENERATED
    if array.ndim == 3 and count in (joints, joints - 1) and not layout and _are_quaternions(array):
        return Kind.QUATERNIONS
    if count == joints and not layout:
        return Kind.POINTS
    if count in layouts.COUNTS or layout:
        return Kind.PIXELS if holds_pixels(array) else Kind.POINTS
    return Kind.CLOUDS if holds_clouds(path) else Kind.POINTS


def _are_quaternions(array: np.ndarray) -> bool:
    """Positions with a confidence have four columns too, but not a length of one."""
    lengths = np.linalg.norm(array[np.isfinite(array).all(-1) & array.any(-1)], axis=-1)
    return array.shape[-1] == 4 and len(lengths) > 0 and bool(np.mean(np.abs(lengths - 1) < _UNIT) > 0.9)
