"""The distance fields and the heads, as Flax modules over per-joint features."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.body.skeleton import ancestry


@dataclasses.dataclass(frozen=True, kw_only=True)
class FieldConfig:
    """The architecture of a field.

    Attributes:
      hidden: Widths of the decoder's hidden layers.
      tree_encoder: Encode each joint from its own features and its parent's code first, as the papers do.
      output: "scalar" regresses the distance itself, as the papers do. "residual" takes the length of a vector
        that has a linear path from the input, so the field starts as a Gaussian's and grows like one far away.
    """

    hidden: tuple[int, ...] = (256, 256, 256)
    tree_encoder: bool = False
    output: Literal["residual", "scalar"] = "residual"


class MLP(nnx.Module):
    """Dense layers with SiLU, and a skip connection wherever the width stays the same."""

    def __init__(self, widths: tuple[int, ...], *, rngs: nnx.Rngs) -> None:
        self.layers = nnx.List([nnx.Linear(a, b, rngs=rngs) for a, b in itertools.pairwise(widths[:-1])])
        self.out = nnx.Linear(*widths[-2:], kernel_init=_SMALL, rngs=rngs)

    def __call__(self, x: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        for layer in self.layers:
            y = jax.nn.silu(layer(x))
            x = x + y if x.shape == y.shape else y
        return self.out(x)


_SMALL = nnx.initializers.variance_scaling(0.01, "fan_in", "truncated_normal")


class TreeEncoder(nnx.Module):
    """A two-layer network per joint, fed its own features and its parent's code. A level of the tree is one batch."""

    HIDDEN, CODE = 10, 6

    def __init__(
        self, parents: tuple[int, ...], features: int, *, activation: Callable = jax.nn.silu, rngs: nnx.Rngs
    ) -> None:
        """`parents` is the skeleton's, root included; the root itself has no features."""
        self.parents, self.activation = parents, activation
        joints = len(parents) - 1
        init = nnx.initializers.variance_scaling(3, "fan_in", "truncated_normal", batch_axis=0)  # SiLU keeps a third
        self.inner = nnx.Param(init(rngs.params(), (joints, features + self.CODE, self.HIDDEN)))
        self.outer = nnx.Param(init(rngs.params(), (joints, self.HIDDEN, self.CODE)))
        self.inner_bias = nnx.Param(jnp.zeros((joints, self.HIDDEN)))
        self.outer_bias = nnx.Param(jnp.zeros((joints, self.CODE)))

    def __call__(self, features: Float[Array, "*batch joints features"]) -> Float[Array, "*batch joints code"]:
        def dense(x: Array, kernel: Array, bias: Array) -> Array:
            return self.activation(jnp.einsum("jio,jib->job", kernel, x) + bias[..., None])

        # The batch is the last axis, because every other is too short to vectorise.
        *batch, joints, width = features.shape
        features = jnp.moveaxis(features.reshape(math.prod(batch), joints, width), 0, -1)
        depth, parents = ancestry(self.parents).sum(1)[1:], np.array(self.parents[1:]) - 1
        levels = [np.flatnonzero(depth == d) for d in np.unique(depth)]
        codes = [jnp.zeros((1, self.CODE, features.shape[-1]), features.dtype)]
        for above, level in itertools.pairwise([np.array([-1]), *levels]):
            x = jnp.concatenate([features[level], codes[-1][np.searchsorted(above, parents[level])]], 1)
            x = dense(x, self.inner[level], self.inner_bias[level])
            codes.append(dense(x, self.outer[level], self.outer_bias[level]))
        in_order = jnp.concatenate(codes[1:])[np.argsort(np.concatenate(levels))]
        return jnp.moveaxis(in_order, -1, 0).reshape(*batch, joints, self.CODE)


class Field(nnx.Module):
    """A non-negative function of one state. Order 0 sees the pose, 1 also the velocity, 2 also the acceleration."""

    def __init__(self, config: FieldConfig, parents: tuple[int, ...], order: int, *, rngs: nnx.Rngs) -> None:
        joints, features = len(parents) - 1, 6 + 3 * order
        self.encoder = TreeEncoder(parents, features, rngs=rngs) if config.tree_encoder else None
        inputs = joints * (TreeEncoder.CODE if config.tree_encoder else features)
        self.value_features = 3 if order else 6
        values = joints * self.value_features
        self.linear = nnx.Linear(values, values, use_bias=False, rngs=rngs) if config.output == "residual" else None
        if self.linear is not None:
            self.linear.kernel[...] = 0.3 * jnp.eye(values, dtype=jnp.float32)
        self.decoder = MLP((inputs, *config.hidden, 1 if self.linear is None else values), rngs=rngs)

    def __call__(self, features: Float[Array, "*batch joints features"]) -> Float[Array, "*batch"]:
        output = self.decoder(_flatten(features if self.encoder is None else self.encoder(features)))
        if self.linear is None:
            return jax.nn.softplus(output[..., 0])
        return geometry.safe_norm(output + self.linear(_flatten(features[..., -self.value_features :])))


class RootMotion(NamedTuple):
    """What the heads infer from a pose and its velocity. Vectors are in the root's frame."""

    velocity: Float[Array, "*batch 3"]  # m/s
    turn: Float[Array, "*batch 3"]  # rad/s
    up: Float[Array, "*batch 3"]
    height: Float[Array, "*batch"]  # metres above the floor
    contact_logits: Float[Array, "*batch contacts"]


class Heads(nnx.Module):
    """The paper's heads for root motion and contact, on the velocity field's input."""

    def __init__(self, joints: int, contacts: int, *, rngs: nnx.Rngs) -> None:
        self.network = MLP((joints * 9, 192, 192, 10 + contacts), rngs=rngs)

    def __call__(self, features: Float[Array, "*batch joints 9"]) -> RootMotion:
        velocity, turn, up, height, logits = jnp.split(self.network(_flatten(features)), [3, 6, 9, 10], -1)
        return RootMotion(velocity, turn, up, height[..., 0], logits)


def _flatten(features: Array) -> Array:
    return features.reshape(*features.shape[:-2], features.shape[-2] * features.shape[-1])
