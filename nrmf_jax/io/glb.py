"""New glTF files: a skinned mesh for Blender, game engines and web viewers, or a VRM animation."""

import os

import numpy as np
from jaxtyping import ArrayLike, Float

from nrmf_jax.body import human, skins
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.io import gltf
from nrmf_jax.io.gltf_file import INDICES, VERTICES, Gltf, new_gltf

_SURFACE = {"baseColorFactor": [0.2, 0.4, 0.75, 1], "metallicFactor": 0, "roughnessFactor": 0.6}
_TOE_HEIGHT = 0.02  # metres


def write_glb(
    path: str | os.PathLike[str],
    motion: Motion,
    body: BodyModel | None = None,
    *,
    betas: Float[ArrayLike, " betas"] | None = None,
) -> None:
    """Write one take: its skeleton, skinned with the body if that fits it and with sticks if not.

    Fingers that the body lacks become bones that move no vertex. glTF skins have no pose correctives. A missing value
    gets no keyframe, so that players interpolate over it.
    """
    skeleton = motion.skeleton
    skinned = skeleton
    if body and not body.fits(skeleton) and skeleton.names == human.NAMES + human.FINGERS:
        skinned = human.SKELETON.with_offsets(skeleton.offsets[: len(human.NAMES)])
    skin = skins.bind(skinned, body, betas)
    # At rest the root is above the origin, and the mesh stands on the floor.
    lift = np.array([0, -skin.vertices[:, 1].min(), 0])
    file = _animated_skeleton(path, motion, lift)

    attributes = {
        "POSITION": file.add_array(skin.vertices + lift, target=VERTICES, bounds=True),
        "NORMAL": file.add_array(skins.vertex_normals(skin.vertices, skin.faces), target=VERTICES),
        "JOINTS_0": file.add_array(np.where(skin.weights > 0, skin.joints, 0), "<u2", VERTICES),
        "WEIGHTS_0": file.add_array(skin.weights, target=VERTICES),
    }
    primitive = {
        "attributes": attributes,
        "indices": file.add_array(skin.faces.ravel(), "<u4", INDICES),
        "material": file.add("materials", {"pbrMetallicRoughness": _SURFACE}),
    }
    joints = list(range(len(skeleton.names)))
    unbind = np.tile(np.eye(4), (len(joints), 1, 1))
    unbind[:, 3, :3] = -(_rest_positions(skeleton) + lift)  # Column-major.
    node = {
        "name": "body",
        "mesh": file.add("meshes", {"primitives": [primitive]}),
        "skin": file.add("skins", {"joints": joints, "skeleton": 0, "inverseBindMatrices": file.add_array(unbind)}),
    }
    file.document["scenes"][0]["nodes"].append(file.add("nodes", node))
    file.write(path)


def write_vrma(path: str | os.PathLike[str], motion: Motion) -> None:
    """Write a human take, with or without fingers, as a VRM animation, which VRM players put on any avatar."""
    names = motion.skeleton.names
    if names not in (human.NAMES, human.NAMES + human.FINGERS):
        raise InputError(f"{path}: a VRM animation holds only humans; write .npz, .bvh or .glb instead")
    # Players scale the path by the height of the hips at rest.
    lift = np.array([0, _TOE_HEIGHT - _rest_positions(motion.skeleton)[human.TOES, 1].mean(), 0])
    file = _animated_skeleton(path, motion, lift)
    parts = gltf.vrm_bones(version=1) | gltf.VRM_SPINE
    bones = {bone: {"node": names.index(part)} for bone, part in parts.items() if part in names}
    file.document["extensionsUsed"] = [gltf.VRM_ANIMATION]
    file.document["extensions"] = {gltf.VRM_ANIMATION: {"specVersion": "1.0", "humanoid": {"humanBones": bones}}}
    file.write(path)


def _rest_positions(skeleton: Skeleton) -> Float[np.ndarray, "joints 3"]:
    return ancestry(skeleton.parents)[:, 1:] @ np.asarray(skeleton.offsets)[1:]


def _animated_skeleton(path: str | os.PathLike[str], motion: Motion, root: Float[np.ndarray, "3"]) -> Gltf:
    """A file whose first nodes are the joints, with the root resting at `root`."""
    if motion.rotations.ndim != 3:
        raise ValueError(f"a file holds one take, not rotations of shape {motion.rotations.shape}; index the batch")
    file = new_gltf(path)
    skeleton = motion.skeleton
    for joint, offset in enumerate([root, *np.asarray(skeleton.offsets)[1:]]):
        children = [child for child, parent in enumerate(skeleton.parents) if parent == joint]
        node = {"name": skeleton.names[joint], "translation": offset.tolist()}
        file.add("nodes", node | ({"children": children} if children else {}))
    file.document["scene"] = file.add("scenes", {"nodes": [0]})

    animation = {"name": "motion", "channels": [], "samplers": []}
    rotations = dict(enumerate(np.asarray(motion.rotations).swapaxes(0, 1)))
    times = np.arange(motion.frames) / motion.fps
    gltf.set_tracks(file, animation, times, {0: np.asarray(motion.translation)}, rotations)
    if not animation["channels"]:
        raise InputError(f"{path}: the motion has no known value to write; check the input")
    file.add("animations", animation)
    return file
