"""Any file of a rig as an `Animation`: BVH, AMC, glTF and its kin, and FBX.

In a glTF or FBX file, a clip's name matches in any case, with or without `Armature|`. The frame rate is the first on
which all keys fall: FBX's own, the keys' spacing, and then `_USUAL_RATES`. The zero pose is the first of the bind pose,
the nodes' default and FBX's pre-rotations in which the body stands evenly. Of several skeletons, the one that the clip
moves most is read, with a note. Compressed meshes pass through.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError, UnusableError
from nrmf_jax.io import acclaim, bvh, gltf, limits
from nrmf_jax.io.fbx import FbxScene
from nrmf_jax.rigs.rig import Animation, Stated
from nrmf_jax.rigs.scene import SceneClip, SceneRig, figures, to_rig

SCENES = (*gltf.SUFFIXES, ".fbx")
SUFFIXES = (".bvh", ".amc", *SCENES)
_USUAL_RATES = (30.0, 24.0, 25.0, 60.0, 50.0, 120.0)  # tried in turn on keys that are not on every frame
_BAKED = 10.0  # evenly spaced keys a second, from which they are taken for the frames themselves
_ON_FRAME = 0.05  # frames by which a key may miss one
_LISTED = 60  # clips


class GltfClip(NamedTuple):
    """Where in a glTF file a rig came from. Without a `clip`, the rig is the nodes' default."""

    file: gltf.GltfScene
    figure: SceneRig
    clip: SceneClip | None
    times: Float[np.ndarray, " frames"]


@dataclasses.dataclass(frozen=True)
class RigFile:
    """A rig, what its file states, what it takes to write that file again, and notes for the user."""

    animation: Animation
    stated: Stated = dataclasses.field(default_factory=Stated)
    file: bvh.Bvh | GltfClip | None = None
    notes: tuple[str, ...] = ()


def read_rig(path: Path, *, clip: str | int | None = None, mapping: Mapping[str, str] | None = None) -> RigFile:
    """A rig and its motion. Of a file of several clips, `clip` gives the name or the number."""
    suffix = path.suffix.lower()
    if suffix == ".bvh":
        file = bvh.read_bvh(path)
        return RigFile(file.animation, file=file)
    if suffix not in SCENES:
        return RigFile(acclaim.read_amc(path))
    source = _open(path)
    return _read_scene(path, source, _choose(path, source.scene.clips, clip), mapping)


def read_figure(path: Path, *, mapping: Mapping[str, str] | None = None) -> RigFile:
    """A rig for its own sake. That of a glTF or FBX file is in its default pose, whatever clips it has."""
    return _read_scene(path, _open(path), None, mapping) if path.suffix.lower() in SCENES else read_rig(path)


def _open(path: Path) -> gltf.GltfScene | FbxScene:
    return FbxScene(path) if path.suffix.lower() == ".fbx" else gltf.GltfScene(path)


def _read_scene(
    path: Path, source: gltf.GltfScene | FbxScene, clip: SceneClip | None, mapping: Mapping[str, str] | None
) -> RigFile:
    scene = source.scene
    nodes, *others = figures(scene, clip.nodes if clip else set())
    if len(nodes) > limits.JOINTS:
        raise InputError(f"{path}: {len(nodes):,} joints are over the limit of {limits.JOINTS:,}; export only the body")
    notes = []
    if clip is None:
        times = np.zeros(1)
        figure = to_rig(scene, nodes, {}, 1, _USUAL_RATES[0], mapping)
    elif clip.nodes.isdisjoint(nodes):
        raise UnusableError(f"{path}: its clip {clip.name!r} moves no skeleton; export it with the bones' animation")
    else:
        keys, stated_fps = source.keys(clip, nodes)
        if not len(keys) or not np.isfinite(keys).all():
            raise InputError(f"{path}: its clip {clip.name!r} has no usable keys; export it again")
        fps = _frame_rate(keys - keys[0], stated_fps)
        frames = np.ceil((keys[-1] - keys[0]) * fps - _ON_FRAME) + 1
        limits.check_take(path, frames, len(nodes))
        times = keys[0] + np.arange(frames) / fps
        tracks = source.sample(clip, nodes, times)
        figure = to_rig(scene, nodes, tracks, len(times), fps, mapping)
        if len(scene.clips) > 1:
            notes.append(f"clip {clip.name!r} of {len(scene.clips)}")
        if scene.skeletons and (moving := sum(not clip.nodes.isdisjoint(other) for other in others)):
            notes.append(f"only {figure.animation.names[0]!r} of its {moving + 1} moving skeletons was read")
    file = GltfClip(source, figure, clip, times) if isinstance(source, gltf.GltfScene) else None
    return RigFile(figure.animation, figure.stated, file, tuple(notes))


def _choose(path: Path, clips: Sequence[SceneClip], wanted: str | int | None) -> SceneClip:
    if not clips:
        raise UnusableError(f"{path}: holds no skeletal animation; if it is a rigged figure, give it as `character`")
    if wanted is None and len(clips) == 1:
        return clips[0]
    # Exporters put the armature's name before the clip's, with a bar between.
    exact = [clip for clip in clips if clip.name == wanted]
    loose = [clip for clip in clips if str(wanted).casefold() in (name := clip.name.casefold(), name.split("|")[-1])]
    numbered = [clip for number, clip in enumerate(clips) if str(number) == str(wanted)]
    if wanted is not None and len(found := exact or loose or numbered) == 1:
        return found[0]
    listed = ", ".join(repr(clip.name[:60]) for clip in clips[:_LISTED]) + ", ..." * (len(clips) > _LISTED)
    cause = f"holds {len(clips)} clips" if wanted is None else f"has no single clip {wanted!r}"
    raise InputError(f"{path}: {cause}; choose one with `clip`, by name or by number from 0: {listed}")


def _frame_rate(keys: Float[np.ndarray, " keys"], stated: float | None) -> float:
    """A rate at which the keys, which start at zero, fall on frames. Curves between sparse keys are sampled too."""

    def fits(fps: float) -> bool:
        return bool(np.abs(keys * fps - np.round(keys * fps)).max() < _ON_FRAME)

    rates = [stated] if stated and 1 <= stated <= 1000 else []
    steps = np.diff(keys)
    if len(steps := steps[steps > 1e-4]):
        own = np.round(steps / np.median(steps)).sum() / keys[-1]
        own = round(own) if abs(round(own) - own) * keys[-1] < _ON_FRAME else round(own, 3)
        rates += [own] if own >= _BAKED else []
    return float(next(filter(fits, (*rates, *_USUAL_RATES)), max((*rates, _USUAL_RATES[0]))))
