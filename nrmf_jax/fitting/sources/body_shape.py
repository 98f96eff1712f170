"""A body model as evidence: the bones must be ones that it has, at some betas."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax.arrays import AnyArray
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.observation import Observation, Posed
from nrmf_jax.programs import program

_BETAS = 16  # as in AMASS; later ones hardly move a joint
_TIE = 3e-5  # metres by which a bone may leave the model's while the betas are sought. At the end it may not


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BodyShape(Observation):
    """Offsets that are linear in the betas, which are its unknowns and are standard normal."""

    mean: Float[AnyArray, "joints 3"]
    directions: Float[AnyArray, "joints 3 betas"]

    @classmethod
    def of(cls, body: BodyModel, tree: Skeleton, betas: int = _BETAS) -> "BodyShape":
        """The bones of a model that are this tree's."""
        if not body.fits(tree):
            raise InputError(f"a {body.name} body does not fit the prior's skeleton; choose another `body`")
        own, above = np.arange(len(tree.names)), np.maximum(tree.parents, 0)
        joints, directions = body.joint_template, body.joint_directions[..., :betas]
        return cls(joints[own] - joints[above], directions[own] - directions[above])

    def skeleton(self, tree: Skeleton) -> Skeleton:
        """Of the mean shape."""
        return tree.with_offsets(self.mean)

    @program
    def offsets(self, betas: Float[AnyArray, " betas"]) -> Float[Array, "joints 3"]:
        """Of this shape."""
        return self.mean + self.directions @ betas

    def unknowns(self) -> Float[AnyArray, " betas"]:
        return np.zeros(self.directions.shape[-1], np.float32)

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames joints 3"]:
        return jnp.zeros_like(body.joints)

    def regularisers(self, offsets: Array, unknowns: Array) -> Float[Array, " n"]:
        return jnp.concatenate([unknowns, (offsets - self.offsets(unknowns)).ravel() / _TIE])

    def joint_precision(self) -> Float[Array, "1 1"]:
        return jnp.zeros((1, 1))
