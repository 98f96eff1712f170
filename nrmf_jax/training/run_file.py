"""`run.json`: what a run's checkpoints were trained on and with, so that only the same run goes on from them."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.prior_file import leaf_name
from nrmf_jax.prior.model import Prior
from nrmf_jax.training.checkpoints import latest_step
from nrmf_jax.training.corpus import Corpus

FORMAT, VERSION = "nrmf-run", 1
PARTS = ("fields", "initialiser", "dynamics", "energy", "judge")
Settings = dict[str, Any]  # under the names of the flags of `nrmf train`
_INPUTS = ("corpus", "validation", "prior")


def input_digests(corpus: Corpus, validation: Corpus, start: Prior | None) -> Settings:
    """Checksums of a run's inputs, which do not depend on where the files are."""

    def of_corpus(corpus: Corpus) -> str:
        names = ("rotations", "translation", "contacts", "offsets", "lengths")
        tree = {"fps": np.float64(corpus.fps), "parents": np.array(corpus.skeleton.parents, np.int64)}
        return _digest(tree | {name: getattr(corpus, name) for name in names})

    weights = {leaf_name(keys): leaf for keys, leaf in jax.tree.leaves_with_path(start)}
    digests = of_corpus(corpus), of_corpus(validation), _digest(weights) if weights else None
    return dict(zip(_INPUTS, digests, strict=True))


def claim(folder: Path, parts: Mapping[str, Settings]) -> None:
    """Record the settings of the parts to train. Those of a part that has a checkpoint cannot change."""
    file = folder / "run.json"
    done = [latest_step(folder / part) for part in PARTS]
    _check_hosts_agree(folder, np.array(done), "do not see the same checkpoints")
    stored = _read(file) if any(done) or file in folder.glob("*") else {}
    kept = {part: stored.get(part) for part, step in zip(PARTS, done, strict=True) if step}
    for part, old in kept.items():
        if old is None:
            raise InputError(f"{file}: does not describe the checkpoint of the {part}; delete {folder / part}")
        if changes := _changes(old, parts.get(part, old)):
            raise InputError(
                f"{folder}: holds {part} trained with {changes}; "
                "use the same again, delete the folder, or choose other `checkpoints`"
            )
    text = json.dumps({"format": FORMAT, "version": VERSION, "parts": kept | dict(parts)}, indent=1) + "\n"
    if jax.process_index() == 0:
        with atomic_path(file) as scratch:
            scratch.write_text(text)
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("run.json")
        seen = file.is_file() and file.read_text() == text
        _check_hosts_agree(folder, np.array([seen]), "do not share this folder, or differ in their options or data")


def predates(folder: Path, part: str, setting: str) -> bool:
    """Whether a part has a checkpoint from a release that did not have this setting."""
    return bool(latest_step(folder / part)) and setting not in _read(folder / "run.json").get(part, {})


def _read(file: Path) -> dict[str, Settings]:
    try:
        header = json.loads(file.read_bytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["version"] > VERSION:
            raise InputError(f"{file}: run format {header['version']} is newer than this one; upgrade nrmf-jax")
        return {part: dict(settings) for part, settings in dict(header["parts"]).items()}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{file}: damaged or not a training run ({cause}); delete the folder or choose other `checkpoints`"
        ) from error


def _changes(old: Settings, new: Settings) -> str:
    """The old values that differ. A setting that the old run did not record is no change."""

    def describe(name: str) -> str:
        if name in _INPUTS:
            return f"another `{name}`"
        if isinstance(old[name], bool):
            return f"`{name}` {'on' if old[name] else 'off'}"
        return f"`{name.replace('-', '_')}={old[name]}`"

    return ", ".join(describe(name) for name in old if old[name] != new.get(name))


def _check_hosts_agree(folder: Path, value: np.ndarray, otherwise: str) -> None:
    if jax.process_count() > 1 and np.any(multihost_utils.process_allgather(value) != value):
        raise InputError(f"{folder}: the hosts {otherwise}; run one command, with `checkpoints` on storage all mount")


def _digest(arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(np.ravel(arrays[name]).data)
    return digest.hexdigest()
