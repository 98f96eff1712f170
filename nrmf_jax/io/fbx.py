"""The nodes and animations of FBX files, binary or text, as the ufbx library evaluates them.

ufbx applies pivots, pre-rotations, rotation orders, curves and layers. Its Python binding can crash, even on sound
files, so it only ever runs in a process of its own: `fbx_process.py`.
"""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.rigs.rig import Stated, lineage
from nrmf_jax.rigs.scene import Scene, SceneClip, Transform

_PROCESS = Path(__file__).with_name("fbx_process.py")
_AXES = ("x", "-x", "y", "-y", "z", "-z")  # in ufbx's order


class FbxScene:
    """An FBX file that has been read. `scene` describes it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if importlib.util.find_spec("ufbx") is None:
            raise InputError(f'{path}: reading FBX needs the extra [fbx]; run pip install ".[fbx]" in the clone')
        limits.check_bytes(path, os.path.getsize(path), limits.ARRAY_BYTES)
        self.path = path
        self.found = json.loads(self._ask({}))
        nodes = self.found["nodes"]
        parents = tuple(node["parent"] for node in nodes)
        limits.check_tree(path, parents)
        clips = [SceneClip(clip["name"], number, set(clip["nodes"])) for number, clip in enumerate(self.found["clips"])]
        # Beside takes that move, one that only holds a pose is no choice to offer.
        clips = [clip for clip in clips if len(set(self.found["clips"][clip.number]["keys"])) > 1] or clips
        self.scene = Scene(
            names=tuple(node["name"] for node in nodes),
            parents=parents,
            default=self._transform(np.array([node["default"] for node in nodes])),
            skeletons=_skeletons(parents, {index for index, node in enumerate(nodes) if node["bone"]}),
            props={index for index, node in enumerate(nodes) if node["prop"]},
            bind={node: _matrix(columns) for node, columns in self.found["bind"] if np.isfinite(columns).all()},
            zero=quat.multiply(_fixed(nodes, "pre"), quat.inverse(_fixed(nodes, "post"))),
            clips=tuple(clip for clip in clips if clip.nodes),
            stated=Stated(self.found["unit"], dict(enumerate(_AXES)).get(self.found["up"])),
        )

    def keys(self, clip: SceneClip, nodes: list[int]) -> tuple[Float[np.ndarray, " keys"], float | None]:
        """The clip's ends and the keys of its densest curve between them; and the scene's frame rate."""
        return np.unique(self.found["clips"][clip.number]["keys"]), self.found["fps"]

    def sample(self, clip: SceneClip, nodes: list[int], times: Float[np.ndarray, " frames"]) -> dict[int, Transform]:
        """The transforms of these nodes."""
        answer = self._ask({"clip": clip.number, "nodes": nodes, "times": times.tolist()})
        values = np.frombuffer(answer).reshape(len(nodes), len(times), -1)
        return {node: self._transform(rows) for node, rows in zip(nodes, values, strict=True)}

    def _transform(self, rows: Float[np.ndarray, "rows 10"]) -> Transform:
        if not (np.abs(rows) < np.finfo(np.float32).max).all():
            raise InputError(f"{self.path}: holds values that are not finite; export it again")
        return Transform(rows[:, :3], np.roll(rows[:, 3:7], 1, -1), rows[:, 7:])

    def _ask(self, request: dict[str, object]) -> bytes:
        request = request | {"path": os.fspath(self.path), "depth": limits.DEPTH, "modules": list(map(str, sys.path))}
        done = subprocess.run([sys.executable, "-I", _PROCESS], input=json.dumps(request).encode(), capture_output=True)
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:100] or "the reader crashed"
            raise InputError(f"{self.path}: damaged, or not FBX ({said}); copy or export it again")
        return done.stdout


def _fixed(nodes: list[dict], name: str) -> Float[np.ndarray, "nodes 4"]:
    """The nodes' pre- or post-rotations, which always turn about X first and Z last."""
    return quat.from_euler("ZYX", np.radians(np.nan_to_num([node[name][::-1] for node in nodes], posinf=0, neginf=0)))


def _matrix(columns: list[list[float]]) -> Float[np.ndarray, "4 4"]:
    return np.vstack([np.transpose(columns), [0, 0, 0, 1]])


def _skeletons(parents: tuple[int, ...], bones: set[int]) -> tuple[set[int], ...]:
    """Bones belong together if they hang from one top bone, or their top bones from one node."""
    groups: dict[int, set[int]] = {}
    for bone in bones:
        top = next(node for node in lineage(parents, bone) if node in bones)
        groups.setdefault(parents[top] if parents[top] >= 0 else top, set()).add(bone)
    return tuple(groups.values())
