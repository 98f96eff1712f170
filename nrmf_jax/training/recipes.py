"""Ways to train the fields."""

import dataclasses
from typing import Literal

from nrmf_jax.prior.fields import FieldConfig


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """How negatives are made and what is supervised.

    Attributes:
      fields: The architectures of the pose, velocity and acceleration fields.
      metric: How the joints' distances add up in a label.
      augment: Vary speed and, for humans, rig conventions.
      searched: The share of each batch that is labelled by neighbour search. The rest is made afresh from
        augmented motion, with the state that it came from as its label.
      mixture: The shares of distance-targeted, swapped and random negatives among the searched ones.
      pool: How many searched negatives each field gets.
      value_weight: Of the loss on the distance.
      gradient_weight: Of the loss that asks the gradient of f^2/2 to be the displacement from the data.
    """

    fields: tuple[FieldConfig, ...]
    metric: Literal["l1", "l2"] = "l2"
    augment: bool = True
    searched: float = 0.125
    mixture: tuple[float, float, float] = (0.6, 0.3, 0.1)
    pool: int = 24_000
    value_weight: float = 0.05
    gradient_weight: float = 1.0


RECIPES = {
    "default": Recipe(fields=(FieldConfig(hidden=(320, 320, 320)), *(FieldConfig(hidden=(192, 192)),) * 2)),
    "nrmf-paper": Recipe(
        fields=(FieldConfig(tree_encoder=True, output="scalar"),) * 3,
        metric="l1",
        augment=False,
        searched=1.0,
        pool=150_000,
        value_weight=1.0,
        gradient_weight=0.0,
    ),
}
