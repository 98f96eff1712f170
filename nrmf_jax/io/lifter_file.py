"""The lifter's weights, as safetensors in half precision. The file is part of the package, not a format for users."""

import functools
import importlib.resources
import os

import numpy as np
import safetensors.numpy

from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.prior.lifter import Lifter


def save_lifter(lifter: Lifter, path: str | os.PathLike[str]) -> None:
    """Write the weights."""
    arrays = {name: np.ascontiguousarray(array, np.float16) for name, array in lifter._asdict().items()}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, {"nrmf-lifter": "1"}))


@functools.cache
def load_lifter() -> Lifter:
    """The shipped lifter."""
    stored = safetensors.numpy.load((importlib.resources.files("nrmf_jax") / "assets/lifter.safetensors").read_bytes())
    embed, blocks, out = (stored[name].astype(np.float32) for name in Lifter._fields)
    return Lifter(embed, [tuple(block) for block in blocks], out)
