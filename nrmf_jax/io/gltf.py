"""The nodes and animations of glTF, GLB, VRM and VRM animation files: reading them, and replacing an animation."""

import contextlib
import os
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.gltf_file import Gltf, Json, malformed, read_gltf
from nrmf_jax.rigs.rig import Stated, Tracks
from nrmf_jax.rigs.scene import Scene, SceneClip, Transform, from_matrix

SUFFIXES = (".glb", ".gltf", ".vrm", ".vrma")
VRM_ANIMATION = "VRMC_vrm_animation"
_DEFAULTS = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}
_AT_KEY = 0.05  # the share of a frame within which a sample is taken at the key itself
VRM_SPINE = {"spine": "spine1", "chest": "spine2", "upperChest": "spine3"}
_VRM_LIMBS = {
    "UpperLeg": "hip",
    "LowerLeg": "knee",
    "Foot": "ankle",
    "Toes": "foot",
    "Shoulder": "collar",
    "UpperArm": "shoulder",
    "LowerArm": "elbow",
    "Hand": "wrist",
}
_VRM_FINGERS = {"Index": "index", "Middle": "middle", "Ring": "ring", "Little": "pinky", "Thumb": "thumb"}
_PHALANGES = ("Proximal", "Intermediate", "Distal")
_VRM1_THUMB = ("Metacarpal", "Proximal", "Distal")


class GltfScene:
    """A glTF file that has been read. `scene` describes it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.file = read_gltf(path)
        with malformed(path):
            self.scene = _scene(self.file)

    def can_become(self, suffix: str) -> bool:
        """Whether the same content suits a file of this suffix. A VRM animation shows nothing as a GLB."""
        extensions = self.file.document.get("extensions", ())
        if suffix == ".vrm":
            return "VRM" in extensions or "VRMC_vrm" in extensions
        return suffix in SUFFIXES and (suffix == ".vrma") == (VRM_ANIMATION in extensions)

    def keys(self, clip: SceneClip, nodes: list[int]) -> tuple[Float[np.ndarray, " keys"], float | None]:
        """The times at which any of these nodes has a key. glTF states no frame rate."""
        with malformed(self.file.path):
            inputs = {sampler["input"] for node, _, sampler in _channels(self.file, clip.number) if node in nodes}
            times = np.zeros(0)
            for index in inputs:
                times = np.union1d(times, self.file.array(index))
                limits.check_take(self.file.path, len(times))
            return times, None

    def sample(self, clip: SceneClip, nodes: list[int], times: Float[np.ndarray, " frames"]) -> dict[int, Transform]:
        """The transforms of those of the nodes that the clip moves."""
        tracks: dict[int, Transform] = {}
        with malformed(self.file.path):
            samplers = {(node, kind): sampler for node, kind, sampler in _channels(self.file, clip.number)}
            for (node, kind), sampler in samplers.items():
                if node in nodes:
                    values = _sample(self.file, sampler, kind, times)
                    tracks[node] = tracks.get(node, self.scene.default_of(node))._replace(**{kind: values})
        return tracks

    def write(
        self,
        path: str | os.PathLike[str],
        clip: SceneClip | str,
        times: Float[np.ndarray, " frames"],
        translations: Tracks,
        rotations: Tracks,
    ) -> None:
        """Write the file with these tracks in `clip`; or, given a name, with them as its only animation."""
        with malformed(self.file.path):
            file = self.file.self_contained()
            if isinstance(clip, str):
                file.document["animations"] = [{"name": clip, "channels": [], "samplers": []}]
            animation = file.document["animations"][0 if isinstance(clip, str) else clip.number]
            for node in {*translations, *rotations}:
                if (entry := file.document["nodes"][node]).pop("matrix", None):  # An animated node may have none.
                    translation, rotation, scale = (part[node] for part in self.scene.default)
                    parts = (translation, np.roll(rotation, -1), scale)
                    entry |= {kind: part.tolist() for kind, part in zip(_DEFAULTS, parts, strict=True)}
            set_tracks(file, animation, times, translations, rotations)
        file.write(path)


def set_tracks(
    file: Gltf, animation: Json, times: Float[np.ndarray, " frames"], translations: Tracks, rotations: Tracks
) -> None:
    """Give an animation these channels, by node, in place of any that it has. A missing value gets no key."""
    clocks: dict[bytes, int] = {}
    channels = {
        (channel["target"].get("node"), channel["target"]["path"]): channel for channel in animation["channels"]
    }
    for kind, tracks in (("translation", translations), ("rotation", rotations)):
        for node, values in tracks.items():
            if not (known := np.isfinite(values).all(1)).any():
                continue
            if known.tobytes() not in clocks:
                clocks[known.tobytes()] = file.add_array(times[known], bounds=True)
            # glTF's quaternions are xyzw, and some players follow a sign flip the long way round.
            keys = np.roll(quat.continuous(quat.unit(values[known])), -1, 1) if kind == "rotation" else values[known]
            if (node, kind) not in channels:
                channels[node, kind] = {"target": {"node": node, "path": kind}}
                animation["channels"].append(channels[node, kind])
            channels[node, kind]["sampler"] = len(animation["samplers"])
            animation["samplers"].append({"input": clocks[known.tobytes()], "output": file.add_array(keys)})
    used = {old: new for new, old in enumerate(sorted({channel["sampler"] for channel in animation["channels"]}))}
    animation["samplers"] = [animation["samplers"][old] for old in used]
    for channel in animation["channels"]:
        channel["sampler"] = used[channel["sampler"]]


def vrm_bones(*, version: int) -> dict[str, str]:
    """The human joint for each of VRM's bones but those of the spine, which a rig's tree gives."""
    names = {"hips": "pelvis", "neck": "neck", "head": "head"}
    for side in ("left", "right"):
        names |= {side + bone: f"{side}_{part}" for bone, part in _VRM_LIMBS.items()}
        for bone, finger in _VRM_FINGERS.items():
            phalanges = _VRM1_THUMB if finger == "thumb" and version else _PHALANGES
            names |= {side + bone + phalanx: f"{side}_{finger}{k}" for k, phalanx in enumerate(phalanges, 1)}
    return names


def _scene(file: Gltf) -> Scene:
    nodes = file.document.get("nodes", [])
    parents = [-1] * len(nodes)
    for parent, node in enumerate(nodes):
        for child in node.get("children", ()):
            file.item("nodes", child)
            if parents[child] >= 0:
                raise InputError(f"{file.path}: node {child} has two parents; export it again")
            parents[child] = parent
    limits.check_tree(file.path, parents)

    skeletons = []
    bind: dict[int, np.ndarray] = {}
    for skin in file.document.get("skins", ()):
        skeletons.append({joint for joint in skin["joints"] if file.item("nodes", joint) is not None})
        # The bind pose is only a better rest pose, so it may be absent, compressed or singular.
        with contextlib.suppress(InputError, KeyError, np.linalg.LinAlgError):
            matrices = np.linalg.inv(file.array(skin["inverseBindMatrices"]).reshape(-1, 4, 4).mT)
            if len(skeletons[-1]) > len(bind):
                bind = dict(zip(skin["joints"], matrices, strict=False))
    parts = _vrm_parts(file)
    clips = [
        SceneClip(str(animation.get("name") or number), number, {node for node, _, _ in _channels(file, number)})
        for number, animation in enumerate(file.document.get("animations", ()))
    ]
    return Scene(
        names=tuple(str(node.get("name") or "") for node in nodes),
        parents=tuple(parents),
        default=Transform(*map(np.array, zip(*map(_default, nodes), strict=True))),
        skeletons=(*skeletons, set(parts.values())) if parts else tuple(skeletons),
        props={index for index, node in enumerate(nodes) if "mesh" in node or "camera" in node},
        bind={} if parts else bind,  # A VRM's nodes are in the T-pose by definition.
        zero=None,
        clips=tuple(clip for clip in clips if clip.nodes),
        stated=Stated(1.0, "y", parts),
    )


def _default(node: Json) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if "matrix" in node:
        return from_matrix(_numbers(node["matrix"], 16).reshape(4, 4).T)
    translation, xyzw, scale = (_numbers(node.get(kind, usual), len(usual)) for kind, usual in _DEFAULTS.items())
    return translation, np.roll(xyzw, 1) if xyzw.any() else quat.IDENTITY, scale


def _numbers(values: list[float], count: int) -> np.ndarray:
    array = np.array(values, float).reshape(count)
    if not (np.abs(array) < np.finfo(np.float32).max).all():
        raise ValueError("not finite")
    return array


def _vrm_parts(file: Gltf) -> dict[str, int]:
    """The nodes that a VRM's table of bones gives for human joints."""
    extensions = file.document.get("extensions", {})
    if "VRM" in extensions:
        nodes = {bone.get("bone"): bone.get("node", -1) for bone in extensions["VRM"]["humanoid"]["humanBones"]}
    else:
        vrm = extensions.get("VRMC_vrm") or extensions.get(VRM_ANIMATION) or {}
        nodes = {name: bone["node"] for name, bone in vrm.get("humanoid", {}).get("humanBones", {}).items()}
    names = vrm_bones(version=0 if "VRM" in extensions else 1)
    parts = {part: nodes[bone] for bone, part in names.items() if nodes.get(bone, -1) >= 0}
    for node in parts.values():
        file.item("nodes", node)
    return parts


def _channels(file: Gltf, number: int) -> Iterator[tuple[int, str, Json]]:
    """The node, the kind of value and the sampler of each channel that moves a node."""
    animation = file.item("animations", number)
    for channel in animation["channels"]:
        target = channel["target"]
        if "node" in target and target["path"] in _DEFAULTS:
            file.item("nodes", target["node"])
            yield target["node"], target["path"], animation["samplers"][channel["sampler"]]


def _sample(file: Gltf, sampler: Json, kind: str, times: Float[np.ndarray, " frames"]) -> Float[np.ndarray, "rows n"]:
    """A sampler's values, by appendix C of the specification. One row if they never change."""
    method = sampler.get("interpolation", "LINEAR")
    keys = file.array(sampler["input"])[:, 0]
    rows = {"LINEAR": 1, "STEP": 1, "CUBICSPLINE": 3}[method]
    stored = file.array(sampler["output"]).reshape(len(keys), rows, len(_DEFAULTS[kind]))
    stored = np.roll(stored, 1, -1) if kind == "rotation" else stored
    values = stored[:, rows // 2]
    if (np.diff(keys) < 0).any() or (kind == "rotation" and not values.any(-1).all()):
        raise InputError(f"{file.path}: a channel has keys out of order, or a zero rotation; export it again")
    if len(keys) == 1 or (rows == 1 and (values == values[0]).all()):
        return values[:1]

    # Times in float32 may put a key just after its frame, where a step would come a frame late.
    slack = _AT_KEY * (times[1] - times[0]) if method == "STEP" and len(times) > 1 else 0
    before = (np.searchsorted(keys, times + slack, "right") - 1).clip(0)
    if method == "STEP":
        return values[before]
    after = np.minimum(before + 1, len(keys) - 1)
    span = (keys[after] - keys[before])[:, None]
    t = ((times - keys[before])[:, None] / np.where(span > 0, span, np.inf)).clip(0, 1)
    if method == "CUBICSPLINE":
        tangents = (1 - t) * stored[before, 2] - t * stored[after, 0]
        return values[before] + t**2 * (3 - 2 * t) * (values[after] - values[before]) + span * t * (1 - t) * tangents
    if kind == "rotation":
        return quat.retract(values[before], t * quat.relative(values[before], values[after]))
    return values[before] + t * (values[after] - values[before])
