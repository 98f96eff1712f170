"""The front door for files of rotations: any of them in as a `Motion`, and a `Motion` out as any of them."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.detect import kinds
from nrmf_jax.detect.estimates import read_estimated_take
from nrmf_jax.detect.unread import FBX_ROUTE
from nrmf_jax.detect.upright import stood_up
from nrmf_jax.errors import InputError
from nrmf_jax.io import amass, bvh, bvh_writer, containers, rig_files, smpl_file
from nrmf_jax.io.body_file import load_body
from nrmf_jax.io.glb import write_glb, write_vrma
from nrmf_jax.io.mapping import read_mapping
from nrmf_jax.io.rig_files import GltfClip
from nrmf_jax.io.smpl_take import SmplTake, fingers_of, followed_by, matching_betas, retime, revised, with_fingers
from nrmf_jax.rigs import fingers, own_joints, retarget
from nrmf_jax.rigs.rig import Animation
from nrmf_jax.rigs.write_back import steady_spares, write_back
from nrmf_jax.tasks import biomechanics
from nrmf_jax.tasks.characters import load_character

WRITABLE = (".bvh", ".npz", ".smpl", ".glb", ".gltf", ".vrm", ".vrma", *biomechanics.SUFFIXES)
FingerPoses = Float[np.ndarray, "frames 30 3"]


@dataclasses.dataclass(frozen=True)
class _RigSource:
    rig: Animation
    binding: retarget.Binding | own_joints.OwnJoints
    file: bvh.Bvh | GltfClip | None
    fingers: FingerPoses | None

    def playing(self, motion: Motion) -> Animation:
        if isinstance(self.binding, retarget.Binding):
            return write_back(self.rig, self.binding, motion)
        return own_joints.from_motion(self.rig, self.binding, motion)

    def is_written_as(self, suffix: str) -> bool:
        """Whether a file of this suffix gets the rig itself, rather than the human joints."""
        return suffix == ".bvh" or (isinstance(self.file, GltfClip) and self.file.file.can_become(suffix))

    def write(self, path: str | os.PathLike[str], motion: Motion) -> None:
        rig = self.playing(motion)
        if Path(path).suffix.lower() != ".bvh":
            assert isinstance(self.file, GltfClip) and self.file.clip
            self.file.file.write(path, self.file.clip, self.file.times, *self.file.figure.changes(rig))
        elif isinstance(self.file, bvh.Bvh):
            bvh_writer.write_bvh(path, rig, like=self.file)
        else:  # An AMC has tips, and keeps its unit.
            bvh_writer.write_bvh(path, rig if rig.tips else bvh_writer.in_centimetres(rig, self.binding.scale))


@dataclasses.dataclass(frozen=True)
class Take:
    """A motion, and what it takes to write it back as it came.

    Attributes:
      motion: In metres with Y up, at the file's own rate and proportions. NaN where the file has no value.
      description: How the file was understood, in one line.
      path: The file.
    """

    motion: Motion
    description: str
    path: Path
    source: _RigSource | SmplTake = dataclasses.field(repr=False)  # all else that the file held

    @property
    def betas(self) -> Float[np.ndarray, " betas"] | None:
        """The shape coefficients, if the file has any."""
        return self.source.betas if isinstance(self.source, SmplTake) else None

    def steadied(self) -> Motion:
        """`motion` without the noise that it owes to rig joints that are no human ones: the best start for cleaning."""
        if isinstance(self.source, _RigSource) and isinstance(binding := self.source.binding, retarget.Binding):
            return retarget.retarget(steady_spares(self.source.rig, binding), binding)
        return self.motion


def read_take(
    path: str | os.PathLike[str],
    *,
    fps: float | None = None,
    units: str | float | None = None,
    up: str | None = None,
    rest: str | None = None,
    mapping: Mapping[str, str] | str | os.PathLike[str] | None = None,
    skeleton: Skeleton | Literal["own"] | None = None,
    body: BodyModel | None = None,
    person: int | None = None,
    clip: str | int | None = None,
) -> Take:
    """Read BVH, AMC, FBX, glTF, VRM animation, AMASS, `.smpl` or a regressor's results. What is not given is detected.

    Args:
      path: The file.
      fps: Replaces its frame rate.
      units: Of a rig: "m", "cm", "in" and so on, or the metres in one unit.
      up: Its up axis, such as "z".
      rest: Of a rig: "zero", "first", "motion" or "smpl".
      mapping: The rig's names for human joints, or a JSON file of them.
      skeleton: A rig is retargeted to the human joints, unless this is "own" or a skeleton that is not human. It then
        keeps its own joints, which must form that skeleton's tree.
      body: The model that SMPL parameters were made for.
      person: Whom to read of several in a regressor's results, counting from 0 for the one who is seen longest.
      clip: Which to read of several in a glTF or FBX file: its name, or its number from 0.
    """
    path = Path(path)
    if (kind := kinds.kind_of(path)) not in kinds.ROTATIONS:
        raise kinds.unusable(path, kind)
    if fps is not None and not 0.01 <= fps <= 1e5:
        raise InputError(f"{path}: a frame rate of {fps:g} is impossible; give the real one as `fps`")
    if kind is not kinds.Kind.RIG:
        if kind is kinds.Kind.ESTIMATES:
            take = read_estimated_take(path, person=person, body=body, up=up, fps=fps)
        else:
            take = _read_parameters(path, body=body, up=up, fps=fps)
        own = take.motion.skeleton
        if isinstance(skeleton, Skeleton) and own.parents != skeleton.parents:
            raise InputError(f"{path}: its {len(own.names)} joints are not the expected tree; use a matching prior")
        name = take.origin if human.is_human(own) else f"rotations of {len(own.names)} joints"
        description = "; ".join([f"{name}, units m, {take.up.upper()} up", _extent(take.motion), *take.notes])
        return Take(take.motion, description, path, take)

    names = mapping if mapping is None or isinstance(mapping, Mapping) else read_mapping(mapping)
    found = rig_files.read_rig(path, clip=clip, mapping=names)
    rig = dataclasses.replace(found.animation, fps=float(fps or found.animation.fps))
    stated = found.stated
    binding: retarget.Binding | own_joints.OwnJoints
    hands = None
    try:
        if skeleton is None or (isinstance(skeleton, Skeleton) and human.is_human(skeleton)):
            binding = retarget.bind(rig, units=units, up=up, rest=rest, mapping=names, stated=stated)
            motion = retarget.retarget(rig, binding)
            hands = fingers.read(rig, binding.fingers, binding.t_pose)
        else:
            with contextlib.suppress(InputError):  # A humanoid still shows its units and up axis.
                humanoid = retarget.bind(rig, units=units, up=up, mapping=names, stated=stated)
                units, up = humanoid.scale, humanoid.up
            tree = None if skeleton == "own" else skeleton
            binding = own_joints.measure(rig, units=units, up=up, skeleton=tree, stated=stated)
            motion = own_joints.to_motion(rig, binding)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    description = "; ".join([binding.description, _extent(motion), *found.notes])
    return Take(motion, description, path, _RigSource(rig, binding, found.file, hands))


def write_take(
    path: str | os.PathLike[str],
    motion: Motion,
    *,
    like: Take | None = None,
    character: str | os.PathLike[str] | None = None,
    body: BodyModel | None = None,
    betas: Float[np.ndarray, " betas"] | None = None,
    up: str | None = None,
    markers: Float[np.ndarray, "frames markers 3"] | None = None,
    labels: Sequence[str] = (),
) -> tuple[str, ...]:
    """Write a motion by the suffix: BVH, `.npz`, `.smpl`, GLB, glTF, VRM, VRMA; angles (`.mot`, `.csv`) or `.trc`.

    Args:
      path: The file, which is written whole or not at all.
      motion: In metres with Y up.
      like: The take that the motion came from, whose fingers are kept. A BVH is then on that take's rig, whose length
        it must have; a glTF file comes back with only its clip changed; `.npz` and `.smpl` keep its shape and face.
      character: A rigged GLB, glTF or VRM, or a BVH, AMC or FBX, on which to play the motion in a GLB or BVH.
      body: The mesh of a GLB, by default the open body, and the model that new SMPL parameters are for.
      betas: That model's shape, as a fit with `body=` finds it. By default the one that is nearest to the bones.
      up: The up axis of an `.npz` or `.smpl`. By default that of `like`, except that other formats become a Y-up
        `.smpl`, which cannot record an axis.
      markers: Those of a fit to markers. A `.trc` holds them in place of virtual ones, and `joint_angles` uses them.
      labels: One for each marker.

    Returns:
      A note for each thing that the file could not hold, such as fingers.
    """
    suffix = Path(path).suffix.lower()
    source = like.source if like else None
    if not isinstance(motion, Motion):
        raise InputError(f"{path}: the motion is a {type(motion).__name__}; give a `Motion`, such as its `.motion`")
    if suffix == ".fbx":
        raise InputError(f"{path}: {FBX_ROUTE}")
    if suffix not in WRITABLE:
        raise InputError(f"{path}: cannot write this kind of file; end its name in one of {', '.join(WRITABLE)}")
    if np.ndim(motion.rotations) != 3 or not motion.frames:
        raise InputError(f"{path}: a file holds one take, not rotations of shape {motion.rotations.shape}")
    if like and motion.skeleton.parents != like.motion.skeleton.parents:
        raise InputError(f"{path}: the motion's joints are not those read from {like.path}; write it without `like`")

    hands = _fingers(source, motion.frames)
    if character is not None:
        return load_character(character).write(path, motion, hands)
    if suffix in biomechanics.SUFFIXES:
        biomechanics.write_biomechanics(path, motion, markers, labels)
        return ()
    if suffix in (".npz", ".smpl"):
        return write_parameters(path, motion, like, body, betas=betas, up=up)
    if like and isinstance(source, _RigSource) and source.is_written_as(suffix) and (suffix == ".bvh" or body is None):
        if motion.frames == len(source.rig.rotations):
            source.write(path, motion)
            return ()
        if suffix == ".bvh":
            frames = len(source.rig.rotations)
            raise InputError(f"{path}: {motion.frames} frames cannot go back on a take of {frames}; keep its length")
        if suffix != ".vrma" and human.is_human(motion.skeleton):
            return load_character(like.path).write(path, motion, hands)
    if suffix == ".vrm":
        raise InputError(f"{path}: a VRM is an avatar; give yours as `character`, or write an animation as .vrma")
    if suffix in (".glb", ".gltf"):
        _write_glb(path, motion, source, hands, body or load_body(), betas)
    elif suffix == ".vrma":
        write_vrma(path, _attached(motion, source, hands))
    else:
        bvh_writer.write_bvh(path, bvh_writer.motion_as_rig(_attached(motion, source, hands)))
    return ()


def has_fingers(take: Take) -> bool:
    """Whether the take has fingers that are ever bent."""
    return _fingers(take.source, 1) is not None


def is_level(take: Take) -> bool:
    """Whether a take is in a world, which may have a floor, rather than in a camera's frame."""
    return not isinstance(take.source, SmplTake) or take.source.level


def joined(first: Take, second: Take, motion: Motion) -> Take:
    """The first take's axes and shape, for a motion that begins with it and ends with the second."""
    if isinstance(first.source, SmplTake):
        return dataclasses.replace(first, motion=motion, source=followed_by(first.source, _parameters(second), motion))
    hands = fingers_of(followed_by(_parameters(first), _parameters(second), motion))
    return dataclasses.replace(first, source=dataclasses.replace(first.source, fingers=hands))


def _parameters(take: Take) -> SmplTake:
    return (
        take.source if isinstance(take.source, SmplTake) else with_fingers(SmplTake(take.motion), take.source.fingers)
    )


def _read_parameters(path: Path, *, body: BodyModel | None, up: str | None, fps: float | None) -> SmplTake:
    names = containers.array_names(path)
    take = (amass.read_amass if amass.is_amass(names) else smpl_file.read_smpl)(path, body=body, up=up, fps=fps)
    return take if up or "up" in names else stood_up(take, customary=True)


def _extent(motion: Motion) -> str:
    gaps = int(np.isnan(motion.rotations).any(-1).sum())
    return f"{motion.frames} frames at {motion.fps:g} fps" + (f", {gaps} rotations missing" if gaps else "")


def _shaped(motion: Motion, body: BodyModel | None, betas: np.ndarray | None) -> SmplTake:
    """A motion as parameters of the user's model, by default in the shape that is nearest to its bones."""
    if body is None or body.name == "open" or not human.is_human(motion.skeleton):
        return SmplTake(motion)
    betas = matching_betas(body, motion.skeleton) if betas is None else np.asarray(betas)
    return SmplTake(
        retarget.with_proportions(motion, body.fold(22).skeleton(betas)),
        betas=betas,
        rest_pelvis=np.asarray(body.rest_joints(betas)[0]),
        other_poses=np.zeros((motion.frames, len(body.names) - 22, 3)),
    )


def _fingers(source: _RigSource | SmplTake | None, frames: int) -> FingerPoses | None:
    hands = fingers_of(source) if isinstance(source, SmplTake) else source.fingers if source else None
    return None if hands is None else retime(hands, frames)


def _attached(motion: Motion, source: _RigSource | SmplTake | None, hands: FingerPoses | None) -> Motion:
    """The motion with any fingers as further joints, which are where the source has them."""
    if hands is None:
        return motion
    binding = source.binding if isinstance(source, _RigSource) else None
    return fingers.attached(motion, hands, binding.fingers.offsets if isinstance(binding, retarget.Binding) else None)


def write_parameters(
    path: str | os.PathLike[str],
    motion: Motion,
    like: Take | None,
    body: BodyModel | None,
    *,
    betas: np.ndarray | None = None,
    up: str | None = None,
    extras: Mapping[str, np.ndarray] | None = None,
) -> tuple[str, ...]:
    """`write_take` for an `.npz` or `.smpl`. An `.npz` also gets the `extras`."""
    source = like.source if like else None
    hands = _fingers(source, motion.frames)
    is_codec = Path(path).suffix.lower() == ".smpl"
    if isinstance(source, SmplTake):
        take = dataclasses.replace(source, motion=motion) if is_codec else revised(source, motion, up or source.up)
    elif is_codec:
        take = with_fingers(_shaped(motion, body, betas), hands)
    else:
        unit = {"metres_per_input_unit": source.binding.scale} if source else None
        axis = up or (source.binding.up if source else "y")
        take = with_fingers(amass.as_result(path, motion, body=body, betas=betas, up=axis, extras=unit), hands)

    if is_codec:
        native = like is not None and like.path.suffix.lower() == ".smpl"
        if not native and (body is None or body.name == "open") and human.is_human(motion.skeleton):
            # The format holds no bone offsets, so the path must suit a standard body's legs.
            take = dataclasses.replace(take, motion=retarget.with_proportions(motion, human.SKELETON))
        smpl_file.write_smpl(path, dataclasses.replace(take, up=up or (take.up if native else "y")))
    else:
        amass.write_amass(path, dataclasses.replace(take, extras={**take.extras, **(extras or {})}))
    lost = hands is not None and fingers_of(take) is None
    return ("the fingers were left out, since SMPL has none; SMPL-H and SMPL-X have",) if lost else ()


def _write_glb(
    path: str | os.PathLike[str],
    motion: Motion,
    source: _RigSource | SmplTake | None,
    hands: FingerPoses | None,
    body: BodyModel,
    betas: np.ndarray | None,
) -> None:
    # The open body's betas and SMPL's mean nothing to each other.
    is_open = body.name == "open"
    if betas is None and isinstance(source, SmplTake) and (str(source.extras.get("body")) == "open") == is_open:
        betas = source.betas
    if hands is not None and body.names[-len(human.FINGERS) :] == human.FINGERS:
        motion = fingers.on_model(motion, hands, body.skeleton(betas))
    else:
        motion = _attached(motion, source, hands)
    write_glb(path, motion, body, betas=betas)
