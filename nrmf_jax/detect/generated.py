"""One sample of a file of generated motion, checked to be in metres."""

from pathlib import Path

import numpy as np

from nrmf_jax.body import human
from nrmf_jax.errors import InputError
from nrmf_jax.io.generated import Generated, read_generated

_LEGS = human.indices("knee", "ankle")
_BONE = (0.2, 0.65)  # metres between which a thigh or a shin lies
_STEADY = 0.9  # the share of them that must


def read_sample(path: Path, index: int | None) -> Generated:
    """A sample by its number from 0, by default the first."""
    samples = read_generated(path)
    if not 0 <= (index := index or 0) < len(samples):
        raise InputError(f"{path}: holds {len(samples)} samples; give `person` from 0 to {len(samples) - 1}")
    joints = samples[index].joints
    bones = np.linalg.norm(joints[:, _LEGS] - joints[:, np.array(human.PARENTS)[_LEGS]], axis=-1)
    if np.mean((bones < _BONE[0]) | (bones > _BONE[1])) > 1 - _STEADY:
        raise InputError(f"{path}: its legs have no human length; if it is normalised, save it times Std plus Mean")
    which = f", sample {index} of {len(samples)}" * (len(samples) > 1)
    return samples[index]._replace(program=samples[index].program + which)
