"""A result's alternatives as files beside it."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from nrmf_jax.body.motion import Motion


def draws(samples: int | None, seed: int | None) -> dict[str, Any]:
    """The keywords that ask a fit for so many alternatives."""
    return {"samples": samples, "key": jax.random.key(seed or 0)} if samples else {}


def sample_paths(output: Path, samples: int | None) -> list[Path]:
    """Where they are written."""
    return [output.with_stem(f"{output.stem}.sample{index}") for index in range(samples or 0)]


def unstack(samples: Motion) -> list[Motion]:
    """Each of the motions along the leading axis."""
    pairs = zip(np.asarray(samples.rotations), np.asarray(samples.translation), strict=True)
    return [Motion(samples.skeleton, rotations, translation, samples.fps) for rotations, translation in pairs]
