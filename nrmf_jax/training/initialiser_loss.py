"""What the initialiser is trained to minimise."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.prior.initialiser import Completion, Initialiser
from nrmf_jax.training import augment
from nrmf_jax.training.batches import Clip
from nrmf_jax.training.damage import Damaged, damage

FRAMES = 80
Examples = tuple[Clip, Float[Array, "batch frames 22 3"], Damaged]


def make_examples(clips: Clip, key: PRNGKeyArray) -> Examples:
    """Augment and damage a batch: the true clips, their joints, and what the initialiser sees."""
    keys = jax.random.split(key, 1 + len(clips.valid))
    clips = augment.vary_clips(keys[0], human.SKELETON, clips, frames=FRAMES, twists=False, backwards=0.03)
    joints = Motion(human.SKELETON.with_offsets(clips.offsets), clips.rotations, clips.translation, 30.0).joints()
    return clips, joints, jax.vmap(damage)(keys[1:], joints, jnp.asarray(clips.valid))


def initialiser_loss(network: Initialiser, examples: Examples, key: PRNGKeyArray) -> dict[str, Float[Array, ""]]:
    """The "loss" to descend, and the mean joint "error" in mm by which checkpoints are chosen."""
    clips, joints, seen = examples
    terms = jax.vmap(_terms)(network(*seen), clips, joints)
    return {name: jnp.mean(term, where=seen.valid) for name, term in terms.items()}


def _terms(guess: Completion, clip: Clip, joints: Array) -> dict[str, Float[Array, " frames"]]:
    miss = guess.joints - joints
    error = geometry.safe_norm(miss)
    slip = geometry.safe_norm(jnp.diff(miss, axis=0, prepend=miss[:1]))
    root = geometry.multiply(geometry.inverse(guess.heading), clip.rotations[:, 0])
    target = geometry.to_6d(jnp.asarray(clip.rotations).at[:, 0].set(root))
    angle = geometry.safe_norm(guess.rotation_features - target)

    # Errors count relative to the expected error, so that easy and hard damage are both learned.
    position = (error + slip) / (jax.lax.stop_gradient(guess.joint_spread) + 0.006)
    spreads = _spread_loss(guess.joint_spread, error + 3e-4) + 0.3 * _spread_loss(guess.rotation_spread, angle + 0.01)
    offsets = geometry.safe_norm(guess.offsets - clip.offsets)[1:].mean()
    contact = optax.sigmoid_binary_cross_entropy(guess.contact_logits, clip.contacts).mean(-1)
    loss = (position + 0.1 * spreads + 0.8 * angle).mean(-1) + 3 * offsets + 0.4 * contact
    return {"loss": loss, "error": 1000 * error.mean(-1), "angle": angle.mean(-1), "contact": contact}


def _spread_loss(spread: Array, error: Array) -> Array:
    """Least where the spread is the mean error. It teaches the spread only."""
    return jax.lax.stop_gradient(error) / spread + jnp.log(spread)
