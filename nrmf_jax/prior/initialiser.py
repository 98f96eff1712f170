"""The learned initialiser: a temporal U-Net from damaged human joints to a first motion and its uncertainty."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.prior.denoiser import Condition, Denoiser
from nrmf_jax.prior.prefilter import Prefiltered, prefilter, turn
from nrmf_jax.prior.temporal import UNet, pool, squash

MIN_NOISE = 0.001  # metres; data is never taken to be more exact than this
UNPLACED_NOISE = 0.1  # the noise level to state when no position is known
_JOINTS = len(human.NAMES)
_INPUTS = _JOINTS * 18 + 10
_OUTPUTS = _JOINTS * 14 + len(contacts.JOINTS)
_ORIENTATION_INPUTS = _JOINTS * 13
_CENTRE_HEIGHT = 1.1  # metres from the floor to the origin of the moving frame, when standing
_USUAL_STEP = 0.03  # metres a frame

# Roughly where joints are in the moving frame: the rest pose about the middle of the spine, with the arms drawn in.
_USUAL = ancestry(human.PARENTS) @ human.SKELETON.offsets
_USUAL -= _USUAL[human.NAMES.index("spine2")].copy()
_USUAL[human.indices("elbow", "wrist")] *= 0.3


class Completion(NamedTuple):
    """The initialiser's output. Each spread is the error that it expects, as a mean length."""

    joints: Float[Array, "*batch frames 22 3"]
    joint_spread: Float[Array, "*batch frames 22"]
    rotation_features: Float[Array, "*batch frames 22 6"]  # `geometry.to_6d`, the root's within the moving frame
    rotation_spread: Float[Array, "*batch frames 22"]
    heading: Float[Array, "*batch frames 4"]  # the moving frame
    offsets: Float[Array, "*batch 22 3"]
    contact_logits: Float[Array, "*batch frames contacts"]  # of `contacts.JOINTS`; then of `contacts.TRUNK`, if known

    @property
    def rotations(self) -> Float[Array, "*batch frames 22 4"]:
        """Parent-relative rotations, the root's in the world."""
        root, others = jnp.split(geometry.from_6d(self.rotation_features), [1], -2)
        # Not `.at[].set`: where the result has several readers, jaxlib 0.10.2 applies the heading more than once.
        return jnp.concatenate([geometry.multiply(self.heading[..., None, :], root), others], -2)


class Initialiser(UNet):
    """Works on a batch of clips at about 30 fps, of any length.

    One without a denoiser, as in priors before format 3, also reads no orientations and knows no trunk contacts.
    """

    def __init__(self, width: int, denoiser_width: int = 0, *, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Linear(_INPUTS, width, rngs=rngs)
        super().__init__(width, rngs=rngs)
        self.out = nnx.Linear(width, _OUTPUTS, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.body = nnx.Linear(width, _JOINTS * 3, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.denoiser: Denoiser | None = nnx.data(None)
        if denoiser_width:
            self.extend(denoiser_width, rngs=rngs)

    def extend(self, denoiser_width: int, *, rngs: nnx.Rngs) -> None:
        """Add an untrained denoiser and the layers that come with it. The guesses stay as they are."""
        width, zeros = self.embed.out_features, nnx.initializers.zeros
        self.embed_orientations = nnx.Linear(_ORIENTATION_INPUTS, width, use_bias=False, kernel_init=zeros, rngs=rngs)
        self.support = nnx.Linear(width, 2 + len(contacts.TRUNK), kernel_init=zeros, rngs=rngs)
        self.denoiser = Denoiser(denoiser_width, width, rngs=rngs)

    def __call__(self, *evidence: Array | None) -> Completion:
        """The guess of `encode`."""
        return self.encode(*evidence)[0]  # type: ignore[arg-type]

    def encode(
        self,
        joints: Float[Array, "batch frames 22 3"],
        confidence: Float[Array, "batch frames 22"],
        noise: Float[Array, " batch"],
        floor: Float[Array, " batch"],
        valid: Bool[Array, "batch frames"],
        orientations: Float[Array, "batch frames 22 4"] | None = None,
    ) -> tuple[Completion, Condition]:
        """Guess the motion, and describe the evidence for the denoiser.

        Args:
          joints: Finite positions; those without confidence are ignored. If none has any, the motion starts above the
            origin and travels as its steps suggest.
          confidence: From 0 to 1: the inverse variance relative to `noise`.
          noise: Standard deviation per axis, in metres.
          floor: Its height, or `NO_FLOOR`.
          valid: True for the clip's frames, false for padding after them.
          orientations: In the world, and zero where unknown.
        """
        orientations = None if self.denoiser is None else orientations
        unplaced = confidence.max((1, 2)) == 0
        clips = jax.vmap(prefilter)(joints, confidence, noise, valid, orientations)
        lift = unplaced * (jnp.where(jnp.isfinite(floor), floor, 0) + _CENTRE_HEIGHT)
        clips = clips._replace(centre=clips.centre.at[..., 1].add(lift[:, None]))
        embedded = self.embed(jax.vmap(_features)(clips, confidence, noise, floor))
        if orientations is not None:
            embedded += self.embed_orientations(jax.vmap(_orientation_features)(clips.left, orientations))
        hidden = self.transform(embedded, valid[..., None])
        guess = jax.vmap(_decode)(clips, noise, self.out(hidden), self.body(pool(hidden, valid[..., None])))
        pose = turn(clips.left[:, :, None], guess.joints - clips.centre[:, :, None]) - _USUAL[None, None]
        if self.denoiser is not None:
            guess = jax.vmap(_add_support)(guess, clips.left, unplaced, self.support(hidden))
        return guess, Condition(hidden, pose, guess.joint_spread, valid)

    def vary(self, guess: Completion, condition: Condition, noisy: Array, level: Array) -> tuple[Completion, Array]:
        """The guess, moved by the denoiser's estimate of a noisy residual; and that estimate."""
        assert self.denoiser is not None
        found = self.denoiser(noisy, level, condition)
        varied = guess._replace(
            joints=guess.joints + geometry.rotate(guess.heading[:, :, None], found.residual * condition.unit),
            rotation_features=guess.rotation_features + found.rotation_features,
            contact_logits=guess.contact_logits + found.contact_logits,
        )
        return varied, found.residual


def _change(x: Array) -> Array:
    return jnp.diff(x, axis=0, prepend=x[:1])


def _features(clip: Prefiltered, confidence: Array, noise: Array, floor: Array) -> Float[Array, "frames inputs"]:
    light, base, heavy = jnp.unstack(clip.smoothed, axis=1)
    unit = noise + 0.003
    ever = (clip.gap < 500)[..., None]
    per_joint = [
        squash(5 * (base - _USUAL[None]) * ever),
        squash(40 * _change(base)),
        squash(1.5 * (light - heavy) / unit),
        squash(3 * clip.strain / (unit + 0.01)),
        squash(0.7 * (clip.observed - base) / unit) * jnp.sqrt(clip.trust + 1e-12)[..., None],
        jnp.stack([1 - confidence, confidence - clip.trust, 2 - 2 * jnp.exp(-clip.gap / 8)], -1),
    ]
    known = jnp.isfinite(floor)
    height = jnp.where(known, clip.centre[:, 1] - jnp.where(known, floor, 0) - _CENTRE_HEIGHT, 0)
    spin = clip.left[:, 0] * _change(clip.left)[:, 1] - clip.left[:, 1] * _change(clip.left)[:, 0]
    constants = jnp.stack([1.0 * known, jnp.log(unit / 0.02), 20 * noise])
    whole = [
        squash(turn(clip.left, _change(clip.centre)) * np.array([[40, 100, 40]], np.float32)),
        jnp.stack([squash(20 * spin), squash(8 * height), height, jnp.ones_like(height)], -1),
        jnp.broadcast_to(constants, (len(base), 3)),
    ]
    return jnp.concatenate([*(part.reshape(len(base), -1) for part in per_joint), *whole], -1)


def _orientation_features(left: Array, orientations: Array) -> Float[Array, "frames inputs"]:
    known = (orientations != 0).any(-1, keepdims=True)
    local = known * geometry.to_6d(geometry.multiply(geometry.inverse(_heading(left))[:, None], orientations))
    steady = known & jnp.concatenate([known[:1], known[:-1]])
    return jnp.concatenate([2 * local, steady * squash(20 * _change(local)), 1.0 * known], -1).reshape(len(left), -1)


def _heading(left: Float[Array, "frames 2"]) -> Float[Array, "frames 4"]:
    return geometry.exp(jnp.arctan2(-left[:, 1], left[:, 0])[:, None] * np.array([[0, 1, 0]], np.float32))


def _add_support(guess: Completion, left: Array, unplaced: Array, output: Array) -> Completion:
    """With the trunk's contacts; and, if no position was seen, with the travel that follows from the steps."""
    step, trunk = jnp.split(output, [2], -1)
    step = turn(left, _USUAL_STEP * jnp.insert(step, 1, 0, axis=1), back=True)
    travel = jnp.cumsum(step.at[0].set(0), 0) - guess.joints[:, 0] * np.array([[1, 0, 1]], np.float32)
    return guess._replace(
        joints=guess.joints + unplaced * travel[:, None],
        contact_logits=jnp.concatenate([guess.contact_logits, 3 * (trunk - 1)], -1),
    )


def _decode(clip: Prefiltered, noise: Array, output: Array, body: Array) -> Completion:
    per_joint, contact_logits = jnp.split(output, [_JOINTS * 14], -1)
    shift, gates, spreads, features = jnp.split(per_joint.reshape(-1, _JOINTS, 14), [3, 6, 8], -1)

    # The network chooses how much to smooth each joint, and corrects that in units of the likely error.
    light, base, heavy = jnp.unstack(clip.smoothed, axis=1)
    scale = 0.002 + 0.4 * noise + 0.15 * (1 - jnp.exp(-clip.gap / 8))
    sharpen, blur, stiffen = jnp.split(gates, 3, -1)
    local = base + sharpen * (light - base) + blur * (heavy - base) + (0.7 + stiffen) * clip.strain
    local += scale[..., None] * shift
    return Completion(
        joints=clip.centre[:, None] + turn(clip.left[:, None], local, back=True),
        joint_spread=scale * jnp.exp(spreads[..., 0]),
        rotation_features=0.5 * features + np.array([[[1, 0, 0, 0, 1, 0]]], np.float32),
        rotation_spread=0.3 * jnp.exp(spreads[..., 1]),
        heading=_heading(clip.left),
        offsets=human.SKELETON.offsets + 0.05 * body.reshape(-1, 3),
        contact_logits=3 * contact_logits,
    )
