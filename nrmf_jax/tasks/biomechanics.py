"""Results for OpenSim: joint angles and markers."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike, Float

from nrmf_jax.body import human
from nrmf_jax.body.angles import joint_angles, marker_tracks
from nrmf_jax.body.marker_sets import marker_sites
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.io.angle_files import write_angles
from nrmf_jax.io.trc import write_trc

SUFFIXES = (".mot", ".csv", ".trc")
# For a motion that was not fitted to markers: the landmarks of Plug-in Gait, medial ones, and the hips' centres.
_PAIRED = "FHD BHD SHO ELB MEL WRA WRB FIN ASI PSI HJC KNE KNM ANK MED HEE TOE MT5"
_VIRTUAL = ("C7", "T10", "CLAV", "STRN", *(side + name for name in _PAIRED.split() for side in "RL"))
_LIMBS = human.indices("knee", "ankle", "elbow", "wrist")


def write_biomechanics(
    path: str | os.PathLike[str],
    motion: Motion,
    markers: Float[ArrayLike, "frames markers 3"] | None,
    labels: Sequence[str],
) -> None:
    """Write joint angles as `.mot` or `.csv`, or markers as `.trc`, with Y up."""
    if not human.is_human(motion.skeleton):
        raise InputError(f"{path}: holds only the 22 human joints; write this skeleton as BVH")
    if Path(path).suffix.lower() != ".trc":
        write_angles(path, joint_angles(motion, markers=markers, labels=labels))
    elif markers is None:
        write_trc(path, _virtual_markers(motion), _VIRTUAL, motion.fps)
    elif tracks := marker_tracks(motion, markers, labels):
        write_trc(path, np.stack([track for _, track in tracks], 1), [label for label, _ in tracks], motion.fps)
    else:
        raise InputError(f"{path}: every marker is missing; give those of a fit, or no `markers`")


def _virtual_markers(motion: Motion) -> Float[np.ndarray, "frames markers 3"]:
    offsets, sites = np.asarray(motion.skeleton.offsets), marker_sites(_VIRTUAL)
    own, usual = (np.linalg.norm(bones[_LIMBS], axis=-1).sum() for bones in (offsets, human.SKELETON.offsets))
    return sites._replace(places=sites.places * own / usual).on(*world_frames(motion), offsets)
