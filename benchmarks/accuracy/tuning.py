"""Tuning on validation clips. Every solver method gets the same search, for one set of weights over all scenarios."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.accuracy.methods import WIDTHS, Method, filter_joints
from benchmarks.accuracy.scenarios import damage, scored
from nrmf_jax import geometry, metrics
from nrmf_jax.prior.model import Prior

# The scenarios tuned on, and the errors in metres that count as equally bad.
_SCALES = {"noise": 0.012, "gaps": 0.01, "legs": 0.1, "keyframes": 0.03}
_ACCELERATION_SCALE = 0.025


def tune_filter(truth: np.ndarray, seen: np.ndarray, where: np.ndarray) -> dict:
    """The best filter for one scenario, on a grid."""
    grid = itertools.product((False, True), (1, 3, 5, 7), WIDTHS)
    return min(
        (dict(zip(("cubic", "median", "width"), values, strict=True)) for values in grid),
        key=lambda chosen: metrics.mpjpe([filter_joints(clip, **chosen) for clip in seen], truth, where=where),
    )


def tune_weights(
    method: Method, prior: Prior, truth: np.ndarray, fps: float, first: dict[str, float], *, epochs: int = 1
) -> dict[str, float]:
    """Descend on the logarithms of the weights, by differentiating the error through the fit."""
    cases = []
    for index, (scenario, scale) in enumerate(_SCALES.items()):
        clips = truth[index % 2 :: 2]
        for clip, seen in zip(clips, damage(clips, scenario), strict=True):
            counts = scored(seen, scenario)
            cases.append((seen, clip, np.float32(counts / counts.sum() / scale)))

    @jax.grad
    def slopes(logs: dict[str, jax.Array], seen: np.ndarray, clip: np.ndarray, counts: np.ndarray) -> jax.Array:
        miss = method.run(prior, seen, jax.tree.map(jnp.exp, logs), fps).joints() - clip
        roughness = geometry.safe_norm(jnp.diff(miss, 2, axis=0)).mean()
        return jnp.sum(counts * geometry.safe_norm(miss)) + roughness / _ACCELERATION_SCALE

    logs = {term: jnp.log(jnp.float32(first[term])) for term in method.terms}
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, epochs * len(cases)), b1=0.8, b2=0.98)
    moments, update, rng = optimiser.init(logs), jax.jit(optimiser.update), np.random.default_rng(0)
    for index in np.concatenate([rng.permutation(len(cases)) for _ in range(epochs)]):
        updates, moments = update(jax.tree.map(np.nan_to_num, slopes(logs, *cases[index])), moments)
        logs = optax.apply_updates(logs, updates)
    return {term: float(f"{np.exp(value):.2g}") for term, value in logs.items()}
