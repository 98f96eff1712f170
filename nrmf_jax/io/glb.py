"""Animated, skinned glTF binaries, for Blender, game engines and web viewers."""

import os

import numpy as np
import pygltflib as gltf
from jaxtyping import ArrayLike, Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.body import skins
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path

_COMPONENTS = {"<f4": gltf.FLOAT, "<u2": gltf.UNSIGNED_SHORT, "<u4": gltf.UNSIGNED_INT}
_TYPES = {(): gltf.SCALAR, (3,): gltf.VEC3, (4,): gltf.VEC4, (4, 4): gltf.MAT4}


def write_glb(
    path: str | os.PathLike[str],
    motion: Motion,
    body: BodyModel | None = None,
    *,
    betas: Float[ArrayLike, " betas"] | None = None,
) -> None:
    """Write one take: its skeleton, skinned with the body if that fits it and with sticks if not.

    glTF skins have no pose correctives. A missing value gets no keyframe, so that players interpolate over it.
    """
    if motion.rotations.ndim != 3:
        raise ValueError(f"a file holds one take, not rotations of shape {motion.rotations.shape}; index the batch")
    skeleton, skin = motion.skeleton, skins.bind(motion.skeleton, body, betas)
    document, blob = gltf.GLTF2(asset=gltf.Asset(generator="nrmf-jax")), bytearray()

    def store(values: np.ndarray, dtype: str = "<f4", target: int | None = None, *, bounds: bool = False) -> int:
        array, index = values.astype(dtype), len(document.accessors)
        accessor = gltf.Accessor(
            bufferView=index, componentType=_COMPONENTS[dtype], count=len(array), type=_TYPES[array.shape[1:]]
        )
        if bounds:
            accessor.min, accessor.max = np.ravel(array.min(0)).tolist(), np.ravel(array.max(0)).tolist()
        document.accessors.append(accessor)
        document.bufferViews.append(
            gltf.BufferView(buffer=0, byteOffset=len(blob), byteLength=array.nbytes, target=target)
        )
        blob.extend(array.tobytes())
        return index

    # At rest the root is above the origin, and the mesh stands on the floor.
    lift = np.array([0, -skin.vertices[:, 1].min(), 0])
    attributes = gltf.Attributes(
        POSITION=store(skin.vertices + lift, target=gltf.ARRAY_BUFFER, bounds=True),
        NORMAL=store(skins.vertex_normals(skin.vertices, skin.faces), target=gltf.ARRAY_BUFFER),
        JOINTS_0=store(np.where(skin.weights > 0, skin.joints, 0), "<u2", gltf.ARRAY_BUFFER),
        WEIGHTS_0=store(skin.weights, target=gltf.ARRAY_BUFFER),
    )
    indices = store(skin.faces.ravel(), "<u4", gltf.ELEMENT_ARRAY_BUFFER)
    surface = gltf.PbrMetallicRoughness(baseColorFactor=[0.2, 0.4, 0.75, 1], metallicFactor=0, roughnessFactor=0.6)
    document.materials = [gltf.Material(pbrMetallicRoughness=surface, alphaCutoff=None)]
    document.meshes = [gltf.Mesh(primitives=[gltf.Primitive(attributes=attributes, indices=indices, material=0)])]

    joints = range(len(skeleton.names))
    for joint, offset in enumerate([lift, *np.asarray(skeleton.offsets)[1:]]):
        children = [child for child in joints if skeleton.parents[child] == joint]
        document.nodes.append(gltf.Node(name=skeleton.names[joint], translation=offset.tolist(), children=children))
    document.nodes.append(gltf.Node(name="body", mesh=0, skin=0))
    document.scenes, document.scene = [gltf.Scene(nodes=[0, len(joints)])], 0
    unbind = np.tile(np.eye(4), (len(joints), 1, 1))
    unbind[:, 3, :3] = -(skin.pivots + lift)  # Column-major.
    document.skins = [gltf.Skin(joints=list(joints), skeleton=0, inverseBindMatrices=store(unbind))]

    animation, clock = gltf.Animation(name="motion"), np.arange(motion.frames) / motion.fps
    tracks = [(0, "translation", np.asarray(motion.translation))]
    tracks += [(joint, "rotation", wxyz) for joint, wxyz in enumerate(np.asarray(motion.rotations).swapaxes(0, 1))]
    times: dict[bytes, int] = {}
    for joint, kind, values in tracks:
        if not (known := np.isfinite(values).all(1)).any():
            continue
        if known.tobytes() not in times:
            times[known.tobytes()] = store(clock[known], bounds=True)
        # glTF's quaternions are xyzw, and some players follow a sign flip the long way round.
        keys = store(np.roll(quat.continuous(quat.unit(values[known])), -1, 1) if kind == "rotation" else values[known])
        target = gltf.AnimationChannelTarget(node=joint, path=kind)
        animation.channels.append(gltf.AnimationChannel(sampler=len(animation.samplers), target=target))
        animation.samplers.append(gltf.AnimationSampler(input=times[known.tobytes()], output=keys))
    if not animation.channels:
        raise InputError(f"{path}: the motion has no known value to write; check the input")
    document.animations, document.buffers = [animation], [gltf.Buffer(byteLength=len(blob))]
    document.set_binary_blob(bytes(blob))
    with atomic_path(path) as scratch:
        scratch.write_bytes(b"".join(document.save_to_bytes()))
