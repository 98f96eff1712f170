"""What the initialiser and its denoiser are trained to minimise."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.prior.denoiser import LEAST_LEVEL, MOST_LEVEL, Condition
from nrmf_jax.prior.initialiser import Completion, Initialiser
from nrmf_jax.training import augment
from nrmf_jax.training.batches import Clip
from nrmf_jax.training.damage import Damaged, damage

FRAMES = 96
Examples = tuple[Clip, Float[Array, "batch frames 22 3"], Damaged]
_FPS = 30.0
_LEVEL = np.array([[1, 0, 1]], np.float32)
_SLIP = 4.0  # the weight of the denoiser's squared error in a residual's first difference, against that in itself


def make_examples(batch: tuple[Clip, Bool[Array, " batch"]], key: PRNGKeyArray) -> Examples:
    """Augment and damage a batch: the true clips, their joints, and what the initialiser sees."""
    clips, steered = batch
    keys = jax.random.split(key, 1 + len(clips.valid))
    clips = augment.vary_clips(keys[0], human.SKELETON, clips, frames=FRAMES, twists=False, backwards=0.03)
    skeleton = human.SKELETON.with_offsets(clips.offsets[:, None])
    joints, orientations = forward_kinematics(skeleton, clips.rotations, clips.translation)
    clips = clips._replace(contacts=jnp.concatenate([clips.contacts, contacts.label_trunk_contacts(joints, _FPS)], -1))
    return clips, joints, jax.vmap(damage)(keys[1:], joints, orientations, jnp.asarray(clips.valid), steered)


def initialiser_loss(network: Initialiser, examples: Examples, key: PRNGKeyArray) -> dict[str, Float[Array, ""]]:
    """The "loss" to descend, and the mean joint "error" in mm by which checkpoints are chosen.

    With a denoiser, that is the mean of the guess's error and the denoised motion's.
    """
    clips, joints, seen = examples
    guess, condition = network.encode(*seen)
    miss = guess.joints - joints
    slip = geometry.safe_norm(_change(miss))
    # Where no position was seen, only the travel in each frame can be known.
    unplaced = seen.confidence.max((1, 2)) == 0
    miss -= unplaced[:, None, None, None] * miss[:, :, :1] * _LEVEL[None, None]
    error = geometry.safe_norm(miss)
    angle, contact = _angle_and_contact(guess, clips)

    # Errors count relative to the expected error, so that easy and hard damage are both learned.
    slip *= jnp.where(unplaced, 4, 1)[:, None, None]
    position = (error + slip) / (jax.lax.stop_gradient(guess.joint_spread) + 0.006)
    spreads = _spread_loss(guess.joint_spread, error + 3e-4) + 0.3 * _spread_loss(guess.rotation_spread, angle + 0.01)
    offsets = geometry.safe_norm(guess.offsets - clips.offsets)[:, 1:].mean(1, keepdims=True)
    loss = (position + 0.1 * spreads + 0.8 * angle).mean(-1) + 3 * offsets + 0.5 * contact
    terms = {"loss": loss, "error": 1000 * error.mean(-1), "angle": angle.mean(-1), "contact": contact}
    if network.denoiser is not None:
        denoising, denoised = _denoising(network, *jax.lax.stop_gradient((guess, condition, miss)), clips, key)
        terms |= {"guessed": terms["error"], "denoised": denoised, "denoising": denoising}
        terms |= {"loss": loss + denoising, "error": (terms["error"] + denoised) / 2}
    return {name: jnp.mean(term, where=seen.valid) for name, term in terms.items()}


def _denoising(
    network: Initialiser, guess: Completion, condition: Condition, miss: Array, clips: Clip, key: PRNGKeyArray
) -> tuple[Float[Array, "batch frames"], Float[Array, "batch frames"]]:
    """The denoiser's loss at a random noise level, and its error in mm."""
    level_key, noise_key = jax.random.split(key)
    level = LEAST_LEVEL * (MOST_LEVEL / LEAST_LEVEL) ** jax.random.uniform(level_key, (len(miss),))
    residual = geometry.rotate(geometry.inverse(guess.heading)[:, :, None], -miss) / condition.unit
    noisy = residual + level[:, None, None, None] * jax.random.normal(noise_key, miss.shape)
    varied, estimate = network.vary(guess, condition, noisy, level)

    # The root of a whole clip's mean square has nearly the mean as its minimiser, and tempers the hardest clips.
    wrong = estimate - residual
    squares = jnp.mean(wrong**2 + _SLIP * _change(wrong) ** 2, (2, 3))
    position = jnp.sqrt(jnp.mean(squares, 1, where=condition.valid, keepdims=True) + 1e-4)
    angle, contact = _angle_and_contact(varied, clips)
    loss = 2 * position + 0.8 * angle.mean(-1) + 0.5 * contact
    return loss, 1000 * geometry.safe_norm(wrong * condition.unit).mean(-1)


def _angle_and_contact(guess: Completion, clips: Clip) -> tuple[Array, Array]:
    """The errors of each rotation, and of each frame's contacts."""
    root = geometry.multiply(geometry.inverse(guess.heading), clips.rotations[:, :, 0])
    target = geometry.to_6d(jnp.asarray(clips.rotations).at[:, :, 0].set(root))
    touching = clips.contacts[..., : guess.contact_logits.shape[-1]]
    contact = optax.sigmoid_binary_cross_entropy(guess.contact_logits, touching).mean(-1)
    return geometry.safe_norm(guess.rotation_features - target), contact


def _change(x: Float[Array, "batch frames ..."]) -> Float[Array, "batch frames ..."]:
    return jnp.diff(x, axis=1, prepend=x[:, :1])


def _spread_loss(spread: Array, error: Array) -> Array:
    """Least where the spread is the mean error. It teaches the spread only."""
    return jax.lax.stop_gradient(error) / spread + jnp.log(spread)
