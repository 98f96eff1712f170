"""A prior as one safetensors file: arrays by name, and the rest as JSON in its metadata."""

import dataclasses
import functools
import hashlib
import importlib.resources
import json
import os
from pathlib import Path
from typing import Any, get_args

import jax
import numpy as np
import safetensors
import safetensors.numpy

from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.official_file import read_official
from nrmf_jax.io.torch_file import is_torch_file
from nrmf_jax.prior.fields import FieldConfig
from nrmf_jax.prior.measures import Metric
from nrmf_jax.prior.model import QUANTILES, Prior, PriorConfig, Rule, prior_shapes, with_trainable
from nrmf_jax.prior.official import Activation, OfficialConfig

FORMAT, VERSION = "nrmf-prior", 3


def save_prior(prior: Prior, path: str | os.PathLike[str]) -> None:
    """Write a prior to a `.safetensors` file. All but the three fields keep half-precision matrices."""
    arrays = {leaf_name(keys): np.array(leaf, np.float32, order="C") for keys, leaf in jax.tree.leaves_with_path(prior)}
    for name, array in arrays.items():
        if name.startswith(("initialiser", "dynamics", "motion")) and array.ndim == 2:
            arrays[name] = array.astype(np.float16)
    header = {
        "version": VERSION,
        "config": dataclasses.asdict(prior.config),
        "names": prior.skeleton.names,
        "parents": prior.skeleton.parents,
        "sha256": _digest(arrays),
    }
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, {FORMAT: json.dumps(header)}))


def load_prior(path: str | os.PathLike[str] | None = None, *, trainable: bool = False) -> Prior:
    """Read a prior; by default the shipped human one.

    The file is one of `nrmf train`, or a checkpoint of the official NRDF or Pose-NDF with its `config.yaml` beside it.
    As part of an NNX model it is frozen, unless `trainable` makes its weights `nnx.Param`s.

    Raises:
      InputError: The file is missing, damaged, not a prior, or of a newer format.
    """
    prior = _read(Path(path or str(importlib.resources.files("nrmf_jax") / "assets/prior.safetensors")))
    return with_trainable(prior, True) if trainable else prior


def _read(file: Path) -> Prior:
    if not file.is_file():
        raise InputError(f"{file}: no such file; give a prior made by `nrmf train`")
    try:
        if is_torch_file(file):
            return _import(file)
        with safetensors.safe_open(file, "numpy") as stored:
            header = json.loads((stored.metadata() or {})[FORMAT])
            if header["version"] > VERSION:
                raise InputError(f"{file}: prior format {header['version']} is newer than this one; upgrade nrmf-jax")
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        if _digest(arrays) != header["sha256"]:
            raise ValueError("its checksum does not match")
        template = _template(_config(header["config"]), tuple(header["names"]), tuple(header["parents"]))
        return jax.tree.map_with_path(lambda keys, like: _checked(arrays, leaf_name(keys), like.shape), template)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{file}: damaged or not a prior ({cause}); copy or train it again") from error


def _import(file: Path) -> Prior:
    """A checkpoint holds a field and nothing else. The proportions, mean pose and usual rates are the shipped ones."""
    (config, arrays), shipped = read_official(file), load_prior()
    arrays |= {"skeleton.offsets": np.asarray(shipped.skeleton.offsets)}
    unmeasured = {"quantiles": np.zeros((1, QUANTILES)), "tolerances": np.zeros(1)}
    arrays |= {f"statistics.{name}": np.asarray(x) for name, x in (shipped.statistics._asdict() | unmeasured).items()}
    template = _template(config, shipped.skeleton.names, shipped.skeleton.parents)
    return jax.tree.map_with_path(lambda keys, like: _checked(arrays, leaf_name(keys), like.shape), template)


def _config(stored: dict[str, Any]) -> PriorConfig:
    config = dataclasses.replace(PriorConfig(**stored), fields=tuple(_field(field) for field in stored["fields"]))
    if config.metric not in get_args(Metric) or config.projection not in get_args(Rule):
        raise ValueError("its metric or its rule of projection is unknown")
    return config


def _field(stored: dict[str, Any]) -> FieldConfig | OfficialConfig:
    stored = stored | {name: tuple(stored[name]) for name in ("hidden", "tree") if name in stored}
    if "tree" not in stored:
        return FieldConfig(**stored)
    stored |= {part: stored[part] and Activation(**stored[part]) for part in ("encoder", "decoder")}
    return OfficialConfig(**stored)


@functools.cache
def _template(config: PriorConfig, names: tuple[str, ...], parents: tuple[int, ...]) -> Prior:
    return prior_shapes(config, Skeleton(names, parents, np.zeros((len(names), 3), np.float32)))


def _checked(arrays: dict[str, np.ndarray], name: str, shape: tuple[int, ...]) -> jax.Array:
    if arrays[name].shape != shape or not np.isfinite(arrays[name]).all():
        raise ValueError(f"{name} is not a finite array of shape {shape}")
    return jax.device_put(arrays[name].astype(np.float32))


def leaf_name(keys: tuple) -> str:
    """The stored name of the array at a path in a pytree."""
    return jax.tree_util.keystr(keys, simple=True, separator=".").removesuffix(".value")


def _digest(arrays: dict[str, np.ndarray]) -> str:
    return hashlib.sha256(b"".join(arrays[name].tobytes() for name in sorted(arrays))).hexdigest()
