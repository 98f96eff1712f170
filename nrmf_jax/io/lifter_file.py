"""The lifter's weights, as safetensors in half precision. The file is part of the package, not a format for users."""

import functools
import importlib.resources
import os

import jax
import numpy as np
import safetensors.numpy
from flax import nnx

from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.prior_file import leaf_name
from nrmf_jax.prior.lifter import Lifter


def save_lifter(lifter: Lifter, path: str | os.PathLike[str]) -> None:
    """Write the weights. The last row of each stored matrix is its bias."""

    def matrix(layer: nnx.Linear) -> np.ndarray:
        bias, kernel = jax.tree.leaves(layer)
        return np.vstack([kernel, bias], dtype=np.float16)

    blocks = np.array([[matrix(layer) for layer in block] for block in lifter.blocks])
    arrays = {"embed": matrix(lifter.embed), "blocks": blocks, "out": matrix(lifter.out)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, {"nrmf-lifter": "1"}))


@functools.cache
def load_lifter() -> Lifter:
    """The shipped lifter."""
    stored = safetensors.numpy.load((importlib.resources.files("nrmf_jax") / "assets/lifter.safetensors").read_bytes())

    def weights(keys: tuple, _: jax.ShapeDtypeStruct) -> np.ndarray:
        name, *indices, part = leaf_name(keys).split(".")
        matrix = stored[name][tuple(map(int, indices))].astype(np.float32)
        return matrix[-1] if part == "bias" else matrix[:-1]

    depth, *_, width = stored["blocks"].shape
    return jax.tree.map_with_path(weights, jax.eval_shape(lambda: Lifter(width, depth, rngs=nnx.Rngs(0))))
