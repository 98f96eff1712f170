"""The distance field over whole clips, as Flax modules: a judge of how far motion is, and an energy that leads back.

One network does not do both well. A judge needs sharp features, whose gradients are too rough for an energy; and the
value of a true energy grows with vigour, so it would judge a sprint worse than a skating walk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from nrmf_jax.prior.motion_features import GROUPS, JITTER, STRIDE, Features, sharpen
from nrmf_jax.prior.temporal import Block, unit_rms

NEAR = 0.06  # radians or levers: the judge is right by ratio above this, and by difference below
SLIP_FRAMES = 8.0  # an error of velocity counts as the distance that it covers in this time
_DILATIONS = (1, 2, 1, 4, 2, 1)  # at a quarter of the frame rate, so a frame sees 1.6 s to each side
_GATING, _SHIFTING = 0.5, 0.04  # what an output of 1 does: to a gain as a share, and to a miss in radians
_FEATURES = sum(group.size for group in GROUPS.values())


class Verdict(NamedTuple):
    """What the judge finds at each of a clip's samples.

    Attributes:
      distance: From plausible motion, in radians: the root mean square over joints of the errors.
      skating: How far the lowest joints slide in `SLIP_FRAMES`, beyond what they should, in levers.
      floating: How far the lowest joint is from its proper height, in levers.
    """

    distance: Float[Array, "batch samples"]
    skating: Float[Array, "batch samples"]
    floating: Float[Array, "batch samples"]


class _UNet(nnx.Module):
    """A temporal U-Net of two levels on a clip's features. It is local, so a clip's length does not matter."""

    def __init__(self, joints: int, width: int, outputs: int, *, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Linear(joints * _FEATURES + joints + 3, width, rngs=rngs)
        self.first, self.last = Block(width, 1, rngs=rngs), Block(width, 1, rngs=rngs)
        self.down, self.up = nnx.Linear(2 * width, width, rngs=rngs), nnx.Linear(width, 2 * width, rngs=rngs)
        self.middle = nnx.List([Block(width, dilation, rngs=rngs) for dilation in _DILATIONS])
        self.out = nnx.Linear(width, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def outputs(self, clips: Features) -> Float[Array, "batch samples outputs"]:
        batch, samples = clips.valid.shape
        x = self.embed(
            jnp.concatenate([jax.lax.collapse(clips.joints, 2), jnp.log1p(clips.jitter) / 2, clips.floor], -1)
        )
        x, valid = _even(x), _even(clips.valid[..., None])
        x = self.first(x, valid)
        coarse = self.down((x * valid).reshape(batch, x.shape[1] // 2, 2 * x.shape[-1]))
        for block in self.middle:
            coarse = block(coarse, valid[:, ::2])
        return self.out(unit_rms(self.last(x + self.up(coarse).reshape(x.shape), valid)[:, :samples]))


class Judge(_UNet):
    """How far each moment of a clip is from plausible motion, and in what way."""

    def __init__(self, joints: int, width: int, *, rngs: nnx.Rngs) -> None:
        super().__init__(joints, width, len(Verdict._fields), rngs=rngs)

    def __call__(self, clips: Features) -> Verdict:
        """Judge a batch of clips of any length."""
        return Verdict(*jnp.unstack(NEAR * jnp.expm1(jax.nn.softplus(2 * self.outputs(sharpen(clips)))), axis=-1))


class Energy(_UNet):
    """A function of a clip whose gradient is the displacement from plausible motion.

    It is half the sum over features of `(gain * feature + shift)^2`, with gains and shifts from the network. So it
    starts as a prior of smoothness, and learns where to relax that and where to hold a foot still.
    """

    def __init__(self, joints: int, width: int, *, rngs: nnx.Rngs) -> None:
        super().__init__(joints, width, joints * (_FEATURES + len(GROUPS) + 1) + 1, rngs=rngs)

    def __call__(self, clips: Features) -> Float[Array, "batch samples"]:
        """The share of each sample, for a batch of clips of any length."""
        *batch, _, joints = clips.joints.shape
        shifts, gates, shake = jnp.split(self.outputs(clips), np.cumsum([_FEATURES, len(GROUPS)]) * joints, -1)
        gates = 1 + _GATING * gates.reshape(*batch, len(GROUPS), joints)
        gains = [
            jnp.broadcast_to(group.gain * gates[..., row : row + 1, :], (*batch, group.size, joints))
            for row, group in enumerate(GROUPS.values())
        ]
        misses = jnp.concatenate(gains, -2) * clips.joints + _SHIFTING * shifts.reshape(clips.joints.shape)
        squares = jnp.sum(misses**2, (-2, -1)) + jnp.sum(clips.jitter * (JITTER.gain * (1 + _GATING * shake)) ** 2, -1)
        return STRIDE / 2 * squares * clips.valid


def _even(values: Float[Array, "batch samples n"] | Bool[Array, "batch samples n"]) -> Array:
    return jnp.pad(values, ((0, 0), (0, values.shape[1] % 2), (0, 0)))
