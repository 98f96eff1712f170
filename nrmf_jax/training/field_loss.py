"""What the fields and the heads are trained to minimise."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.prior.fields import Field, Heads, RootMotion
from nrmf_jax.prior.model import ORDERS, Prior, State, states
from nrmf_jax.prior.official import OfficialField
from nrmf_jax.training import augment
from nrmf_jax.training.batches import Clip
from nrmf_jax.training.negatives import Negatives, perturbed_negatives
from nrmf_jax.training.recipes import Recipe

STATES_PER_CLIP = 3
FRAMES = STATES_PER_CLIP + 2
# Per axis and in each field's units: errors in labels smaller than this count absolutely, in larger ones relatively.
_SMALL = (0.1, 0.4, 0.4)


class Networks(NamedTuple):
    """The parts of a prior that train together."""

    fields: tuple[Field | OfficialField, ...]
    heads: Heads | None


def clean_states(
    key: PRNGKeyArray, prior: Prior, clips: Clip, *, vary: bool, hurried: float = augment.HURRIED
) -> tuple[State, RootMotion]:
    """The inner states of short clips, flattened into one batch, with the heads' targets."""
    if vary:
        clips = augment.vary_clips(key, prior.skeleton, clips, frames=FRAMES, bodies=False, hurried=hurried)
    fps, translation = prior.config.fps, clips.translation[:, :FRAMES]
    whole = states(clips.rotations[:, :FRAMES], fps)
    to_root = geometry.inverse(whole.pose[:, :, 0])
    root = RootMotion(
        velocity=geometry.rotate(to_root, jnp.diff(translation, axis=1, prepend=translation[:, :1]) * fps),
        turn=whole.velocity[:, :, 0],
        up=geometry.rotate(to_root, np.array([0, 1, 0], np.float32)),
        height=jnp.asarray(translation[..., 1]),
        contact_logits=clips.contacts[:, :FRAMES] * 1.0,
    )
    body = State(*(part[:, :, 1:] for part in whole))
    return jax.tree.map(lambda x: x[:, 1:-1].reshape(len(x) * STATES_PER_CLIP, *x.shape[2:]), (body, root))


def field_loss(
    prior: Prior,
    recipe: Recipe,
    networks: Networks,
    batch: tuple[Clip, tuple[Negatives, ...]],
    key: PRNGKeyArray,
) -> dict[str, Float[Array, ""]]:
    """The "loss" of the networks on clips and searched negatives, and each field's share of the "error"."""
    prior = dataclasses.replace(prior, fields=networks.fields, heads=networks.heads)
    (clips, searched), keys = batch, jax.random.split(key)
    clean, root = clean_states(keys[0], prior, clips, vary=recipe.augment)
    perturbed = perturbed_negatives(keys[1], prior, clean)
    scores = {}
    for order, name in enumerate(ORDERS):
        fresh = len(clean.pose) if recipe.searched < 1 else 0
        both = jax.tree.map(lambda a, b, n=fresh: jnp.concatenate([a[:n], b]), perturbed[order], searched[order])
        value, gradient = _errors(prior, both, order, metric=recipe.metric)
        scores[name] = recipe.value_weight * value.mean()
        if recipe.gradient_weight:
            # The nearest of finitely many states is a noisy direction; the source of a perturbation is unbiased.
            scores[name] += recipe.gradient_weight * gradient[: fresh or None].mean()
    heads = _heads_loss(prior.infer_root(jnp.asarray(perturbed[1].inputs[0]), clean.velocity), root)
    error = sum(scores.values(), jnp.zeros(()))
    return {"loss": error + 0.3 * heads, "error": error, "heads": heads, **scores}


def _errors(prior: Prior, negatives: Negatives, order: int, *, metric: str) -> tuple[Array, Array]:
    """Errors of the distance, and of the gradient of f^2/2 as a fraction of the displacement."""
    *conditions, value = map(jnp.asarray, negatives.inputs)
    distance, gradient = prior.displacement(*conditions, value)
    joints = value.shape[-2]
    small = _SMALL[order] ** 2 * 3 * joints
    miss = jnp.sum((gradient - negatives.displacement) ** 2, (1, 2))
    relative_miss = miss / (jnp.sum(negatives.displacement**2, (1, 2)) + small)
    if metric == "l1":  # the papers' loss: the absolute error of the mean over joints
        return jnp.abs(distance - negatives.distance), relative_miss
    return (distance - negatives.distance) ** 2 / (negatives.distance**2 + small), relative_miss


def _heads_loss(guess: RootMotion, truth: RootMotion) -> Array:
    vectors = zip(guess[:3], truth[:3], (1, 0.3, 2), strict=True)
    loss = sum(weight * geometry.safe_norm(a - b) for a, b, weight in vectors) + 2 * jnp.abs(
        guess.height - truth.height
    )
    contact = optax.sigmoid_binary_cross_entropy(guess.contact_logits, truth.contact_logits).sum(-1)
    return jnp.mean(loss + 0.5 * contact)
