"""Cameras in the TOML of Pose2Sim, Anipose and Caliscope: one table for each, in the order of the views."""

import os
import re
import tomllib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from nrmf_jax.body.camera import Camera
from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.ordering import natural
from nrmf_jax.io.text import read_text

_KEYS = ("matrix", "distortions", "rotation", "translation")


def read_cameras(path: str | os.PathLike[str], *, scale: float = 1.0) -> dict[str, Camera]:
    """The cameras by name. `scale` is the metres in one unit of the translations.

    Beyond Pose2Sim's own files, `rotation` and `translation` may be left out, or hold one row for each frame.
    """
    text = read_text(path).replace("\xa0", " ")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        fix = "save it as UTF-8" if re.search("[\udc80-\udcff]", text) else "give a calibration as Pose2Sim writes it"
        raise InputError(f"{path}: not valid TOML ({error}); {fix}") from error
    nested = tables.get("cameras")
    if isinstance(nested, dict) and "matrix" not in nested:  # Caliscope's, which go by their numbers
        tables = {f"cameras.{name}": nested[name] for name in sorted(nested, key=natural)}
    cameras = {}
    for name, table in tables.items():
        # Caliscope's older config.toml writes "null" for what it lacks, and also has a table for each pair.
        entries = table.items() if isinstance(table, dict) and not re.fullmatch(r"stereo_\d+_\d+", name) else ()
        fields = {key.lower(): value for key, value in entries if value != "null"}
        if fields.keys() & _KEYS and fields.get("ignore") is not True:
            try:
                cameras[name] = _camera(fields, scale)
            except InputError as error:
                raise InputError(f"{path}: [{name}]: {error}") from None
    if not cameras:
        raise InputError(f"{path}: holds no camera; each needs a table with a `matrix`, as Pose2Sim writes it")
    return cameras


def write_cameras(path: str | os.PathLike[str], cameras: Sequence[Camera]) -> None:
    """Write cameras, such as a fit's, as a calibration in Pose2Sim's TOML, which `cameras=` takes.

    They are named `cam_01` and so on. An image's `size` is given as twice its principal point.
    """
    tables = []
    for number, camera in enumerate(cameras, 1):
        rotation = Rotation.from_matrix(camera.rotation).as_rotvec()
        rotation, translation = np.broadcast_arrays(rotation, camera.translation)
        size = np.round(2 * camera.matrix.reshape(-1, 3, 3)[0, :2, 2])
        arrays = zip(("size", *_KEYS), (size, camera.matrix, camera.distortion, rotation, translation), strict=True)
        lines = [f"[cam_{number:02}]", f'name = "cam_{number:02}"']
        lines += [f"{key} = {np.asarray(array, float).tolist()}" for key, array in arrays]
        tables.append("\n".join([*lines, f"fisheye = {str(camera.fisheye).lower()}"]))
    with atomic_path(path) as scratch:
        scratch.write_text("\n\n".join([*tables, "[metadata]\nadjusted = false\nerror = 0.0\n"]), "utf-8")


def _camera(table: dict[str, Any], scale: float) -> Camera:
    def numbers(key: str, default: list[float]) -> np.ndarray:
        try:
            array = np.array(table.get(key, default), float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"`{key}` is not an array of numbers; correct it") from None
        if not np.isfinite(array).all():
            raise InputError(f"`{key}` is not finite; correct it")
        return array[..., 0] if array.shape[-1:] == (1,) else array

    needed = {"matrix"} | ({"rotation", "translation"} if table.keys() & {"rotation", "translation"} else set())
    if missing := sorted(needed - table.keys()):
        raise InputError(f"has no `{missing[0]}`; add it")
    if not isinstance(fisheye := table.get("fisheye", False), bool):
        raise InputError("`fisheye` is neither true nor false; correct it")
    rotation, translation = numbers("rotation", [0, 0, 0]), numbers("translation", [0, 0, 0])
    # Three rows of three beside a single translation are one matrix, not three frames.
    if rotation.shape != (*translation.shape, 3):
        if rotation.shape != translation.shape or rotation.shape[-1:] != (3,) or rotation.ndim > 2:
            raise InputError("`rotation` and `translation` must both be 3 numbers, or both have 3 for each frame")
        rotation = Rotation.from_rotvec(rotation).as_matrix()
    return Camera(
        matrix=numbers("matrix", []),
        rotation=rotation,
        translation=scale * translation,
        distortion=numbers("distortions", table.get("distortion", [0, 0, 0, 0])).ravel(),
        fisheye=fisheye,
    )
