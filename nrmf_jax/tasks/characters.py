"""Putting a motion on the user's own character: a rigged glTF or VRM, or the rig of a BVH, AMC or FBX."""

import dataclasses
import os
from pathlib import Path

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.detect import kinds
from nrmf_jax.errors import InputError
from nrmf_jax.io import bvh, bvh_writer, rig_files
from nrmf_jax.io.glb import write_glb
from nrmf_jax.io.mapping import read_mapping
from nrmf_jax.io.rig_files import GltfClip
from nrmf_jax.rigs import character, own_joints

HOLD_CHARACTERS = (".glb", ".gltf", ".vrm", ".bvh")


@dataclasses.dataclass(frozen=True)
class CharacterFile:
    """A character, and the file that it came from."""

    character: character.Character
    path: Path
    file: bvh.Bvh | GltfClip | None

    def check(self, output: str | os.PathLike[str]) -> None:
        """Refuse an output that cannot hold this character."""
        suffix = Path(output).suffix.lower()
        if suffix not in HOLD_CHARACTERS:
            raise InputError(f"{output}: this format cannot hold a character; write .glb or .bvh, or drop `character`")
        if suffix == ".vrm" and not (isinstance(self.file, GltfClip) and self.file.file.can_become(suffix)):
            raise InputError(f"{output}: {self.path} is no VRM avatar; write .glb instead")

    def write(
        self, path: str | os.PathLike[str], motion: Motion, fingers: Float[np.ndarray, "frames 30 3"] | None
    ) -> tuple[str, ...]:
        """Write the character in this motion, and return notes on what it could not take."""
        self.check(path)
        if not human.is_human(motion.skeleton):
            raise InputError(f"{path}: only a human's motion can be put on a character; drop `character`")
        if np.isnan(motion.rotations).all():
            raise InputError(f"{path}: the motion has no known value to write; check the input")
        binding = self.character.binding
        rig = character.play(self.character, motion, fingers)
        if Path(path).suffix.lower() == ".bvh":
            if isinstance(self.file, bvh.Bvh):
                bvh_writer.write_bvh(path, rig, channels=self.file.channels)
            else:
                bvh_writer.write_bvh(path, bvh_writer.in_centimetres(rig, binding.scale))
        elif isinstance(self.file, GltfClip):
            times = np.arange(motion.frames) / motion.fps
            self.file.file.write(path, Path(path).stem, times, *self.file.figure.changes(rig, always=binding.t_pose))
        else:
            write_glb(path, own_joints.to_motion(rig, own_joints.measure(rig, units=binding.scale, up=binding.up)))
        lacks_fingers = fingers is not None and not binding.fingers.joints
        return (f"the fingers were left out, since {self.path} has none",) if lacks_fingers else ()


def load_character(path: str | os.PathLike[str]) -> CharacterFile:
    """Read a character. If `NAME.mapping.json` lies beside it, that names its joints."""
    path = Path(path)
    if (kind := kinds.kind_of(path)) is not kinds.Kind.RIG:
        raise InputError(f"{path}: holds {kind.value}, not a character; give a rigged GLB, glTF, VRM, FBX or BVH")
    beside = path.with_suffix(".mapping.json")
    mapping = read_mapping(beside) if beside.exists() else None
    found = rig_files.read_figure(path, mapping=mapping)
    try:
        return CharacterFile(character.from_rig(found.animation, found.stated, mapping), path, found.file)
    except InputError as error:
        cause = str(error).partition(";")[0]
        raise InputError(f"{path}: {cause}; if it is a humanoid, name its joints in {beside.name} beside it") from None
