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
from nrmf_jax.prior.prefilter import Prefiltered, prefilter, turn
from nrmf_jax.prior.temporal import Block, unit_rms

MIN_NOISE = 0.001  # metres; data is never taken to be more exact than this
_JOINTS = len(human.NAMES)
_INPUTS = _JOINTS * 18 + 10
_OUTPUTS = _JOINTS * 14 + len(contacts.JOINTS)
_STRIDE = 4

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
    contact_logits: Float[Array, "*batch frames 8"]

    @property
    def rotations(self) -> Float[Array, "*batch frames 22 4"]:
        """Parent-relative rotations, the root's in the world."""
        rotations = geometry.from_6d(self.rotation_features)
        return rotations.at[..., 0, :].set(geometry.multiply(self.heading, rotations[..., 0, :]))


class Initialiser(nnx.Module):
    """Works on a batch of clips at about 30 fps, of any length."""

    def __init__(self, width: int, *, rngs: nnx.Rngs) -> None:
        def blocks(*dilations: int) -> nnx.List:
            return nnx.List([Block(width, dilation, rngs=rngs) for dilation in dilations])

        def linear(inputs: int, outputs: int) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, rngs=rngs)

        self.embed = linear(_INPUTS, width)
        self.encoders = nnx.List([blocks(1), blocks(1), blocks(1, 2)])
        self.decoders = nnx.List([blocks(1), blocks(1, 2), blocks(4, 2, 1)])
        self.downs = nnx.List([linear(2 * width, width) for _ in range(2)])
        self.ups = nnx.List([linear(width, 2 * width) for _ in range(2)])
        self.summary = linear(width, width)
        self.out = nnx.Linear(width, _OUTPUTS, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.body = nnx.Linear(width, _JOINTS * 3, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(
        self,
        joints: Float[Array, "batch frames 22 3"],
        confidence: Float[Array, "batch frames 22"],
        noise: Float[Array, " batch"],
        floor: Float[Array, " batch"],
        valid: Bool[Array, "batch frames"],
    ) -> Completion:
        """Guess the motion.

        Args:
          joints: Finite positions; those without confidence are ignored.
          confidence: From 0 to 1: the inverse variance relative to `noise`.
          noise: Standard deviation per axis, in metres.
          floor: Its height, or `NO_FLOOR`.
          valid: True for the clip's frames, false for padding after them.
        """
        clips = jax.vmap(prefilter)(joints, confidence, noise, valid)
        hidden = self._network(self.embed(jax.vmap(_features)(clips, confidence, noise, floor)), valid[..., None])
        return jax.vmap(_decode)(clips, noise, self.out(hidden), self.body(_mean(hidden, valid[..., None])))

    def _network(self, x: Array, valid: Array) -> Array:
        batch, frames, width = x.shape
        x, valid = (jnp.pad(a, ((0, 0), (0, -frames % _STRIDE), (0, 0))) for a in (x, valid))
        skips = []
        for level, encoder in enumerate(self.encoders):
            for block in encoder:
                x = block(x, valid[:, :: 2**level])
            if level < len(self.downs):
                skips.append(x)
                x = self.downs[level]((x * valid[:, :: 2**level]).reshape(batch, -1, 2 * width))
        x += self.summary(_mean(unit_rms(x), valid[:, ::_STRIDE]))
        for level, decoder in reversed(list(enumerate(self.decoders))):
            if level < len(self.ups):
                x = skips[level] + self.ups[level](x).reshape(batch, -1, width)
            for block in decoder:
                x = block(x, valid[:, :: 2**level])
        return unit_rms(x[:, :frames])


def _mean(x: Array, valid: Array) -> Array:
    return jnp.sum(x * valid, 1, keepdims=True) / jnp.maximum(valid.sum(1, keepdims=True), 1)


def _features(clip: Prefiltered, confidence: Array, noise: Array, floor: Array) -> Float[Array, "frames inputs"]:
    def change(x: Array) -> Array:
        return jnp.diff(x, axis=0, prepend=x[:1])

    def squash(x: Array) -> Array:
        return x * jax.lax.rsqrt(1 + x * x / 9)

    light, base, heavy = jnp.unstack(clip.smoothed, axis=1)
    unit = noise + 0.003
    ever = (clip.gap < 500)[..., None]
    per_joint = [
        squash(5 * (base - _USUAL[None]) * ever),
        squash(40 * change(base)),
        squash(1.5 * (light - heavy) / unit),
        squash(3 * clip.strain / (unit + 0.01)),
        squash(0.7 * (clip.observed - base) / unit) * jnp.sqrt(clip.trust + 1e-12)[..., None],
        jnp.stack([1 - confidence, confidence - clip.trust, 2 - 2 * jnp.exp(-clip.gap / 8)], -1),
    ]
    known = jnp.isfinite(floor)
    height = jnp.where(known, clip.centre[:, 1] - jnp.where(known, floor, 0) - 1.1, 0)
    spin = clip.left[:, 0] * change(clip.left)[:, 1] - clip.left[:, 1] * change(clip.left)[:, 0]
    constants = jnp.stack([1.0 * known, jnp.log(unit / 0.02), 20 * noise])
    whole = [
        squash(turn(clip.left, change(clip.centre)) * np.array([[40, 100, 40]], np.float32)),
        jnp.stack([squash(20 * spin), squash(8 * height), height, jnp.ones_like(height)], -1),
        jnp.broadcast_to(constants, (len(base), 3)),
    ]
    return jnp.concatenate([*(part.reshape(len(base), -1) for part in per_joint), *whole], -1)


def _decode(clip: Prefiltered, noise: Array, output: Array, body: Array) -> Completion:
    per_joint, contact_logits = jnp.split(output, [_JOINTS * 14], -1)
    shift, gates, spreads, features = jnp.split(per_joint.reshape(-1, _JOINTS, 14), [3, 6, 8], -1)

    # The network chooses how much to smooth each joint, and corrects that in units of the likely error.
    light, base, heavy = jnp.unstack(clip.smoothed, axis=1)
    scale = 0.002 + 0.4 * noise + 0.15 * (1 - jnp.exp(-clip.gap / 8))
    sharpen, blur, stiffen = jnp.split(gates, 3, -1)
    local = base + sharpen * (light - base) + blur * (heavy - base) + (0.7 + stiffen) * clip.strain
    local += scale[..., None] * shift
    angle = jnp.arctan2(-clip.left[:, 1], clip.left[:, 0])
    return Completion(
        joints=clip.centre[:, None] + turn(clip.left[:, None], local, back=True),
        joint_spread=scale * jnp.exp(spreads[..., 0]),
        rotation_features=0.5 * features + np.array([[[1, 0, 0, 0, 1, 0]]], np.float32),
        rotation_spread=0.3 * jnp.exp(spreads[..., 1]),
        heading=geometry.exp(angle[:, None] * np.array([[0, 1, 0]], np.float32)),
        offsets=human.SKELETON.offsets + 0.05 * body.reshape(-1, 3),
        contact_logits=3 * contact_logits,
    )
