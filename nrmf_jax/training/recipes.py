"""Ways to train the fields."""

import dataclasses
import math
from typing import Literal, NamedTuple

from nrmf_jax.prior.fields import FieldConfig
from nrmf_jax.prior.measures import Metric
from nrmf_jax.prior.model import Rule

Distribution = Literal["half-normal", "exponential", "uniform"]


class Source(NamedTuple):
    """One kind of implausible pose.

    A distribution puts poses at such distances from the data, by NRDF's Algorithm 1. "quaternion" adds Gaussian noise
    to the quaternions, as Pose-NDF does. "random" draws uniform rotations.
    """

    kind: Distribution | Literal["quaternion", "random"]
    scale: float = 1.0


class Stage(NamedTuple):
    """Until this share of the steps, the implausible poses of a batch come from the sources in these proportions."""

    until: float
    mixture: tuple[float, ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """How negatives are made and what is supervised.

    Attributes:
      name: Its key in `RECIPES`.
      fields: The architectures of the pose, velocity and acceleration fields, or of the pose field alone.
      metric: How the joints' distances add up in a label.
      projection: The rule that the prior will project by.
      step_size: That rule's factor on a step, as `benchmarks.recipes` tunes it.
      augment: Vary speed and, for humans, rig conventions.
      searched: The share of each batch that is labelled by neighbour search. The rest is made afresh from
        augmented motion, with the state that it came from as its label.
      mixture: The shares of distance-targeted, swapped and random negatives among the searched ones.
      pool: How many searched negatives each field gets.
      value_weight: Of the loss on the distance.
      gradient_weight: Of the loss that asks the gradient of f^2/2 to be the displacement from the data.
      sources: With a pose field alone, half of each batch is real poses and half comes from these.
      stages: Its curriculum.
      neighbours: How many nearest poses its labels average over.
      eikonal_weight: Of its loss that asks for a gradient of unit length.
    """

    name: str
    fields: tuple[FieldConfig, ...]
    metric: Metric = "l2"
    projection: Rule = "guarded"
    step_size: float = 1.0
    augment: bool = True
    searched: float = 0.125
    mixture: tuple[float, float, float] = (0.6, 0.3, 0.1)
    pool: int = 24_000
    value_weight: float = 0.05
    gradient_weight: float = 1.0
    sources: tuple[Source, ...] = ()
    stages: tuple[Stage, ...] = ()
    neighbours: int = 1
    eikonal_weight: float = 0.0


_PAPERS_FIELD = FieldConfig(tree_encoder=True, output="scalar")
RECIPES = {
    "default": Recipe(
        name="default", fields=(FieldConfig(hidden=(320, 320, 320)), *(FieldConfig(hidden=(192, 192)),) * 2)
    ),
    "nrmf-paper": Recipe(
        name="nrmf-paper",
        fields=(_PAPERS_FIELD,) * 3,
        metric="l1",
        projection="rdfgrad",
        step_size=0.5,
        augment=False,
        searched=1.0,
        pool=150_000,
        value_weight=1.0,
        gradient_weight=0.0,
    ),
    "nrdf": Recipe(
        name="nrdf",
        fields=(_PAPERS_FIELD,),
        metric="half-l1",
        projection="rdfgrad",
        step_size=0.5,
        pool=150_000,
        sources=(Source("half-normal", math.pi / 4), Source("random")),
        stages=(Stage(0.8, (1, 0)), Stage(1, (0.8, 0.2))),
    ),
    "pose-ndf": Recipe(
        name="pose-ndf",
        fields=(_PAPERS_FIELD,),
        metric="weighted",
        projection="euclidean",
        step_size=4.0,
        pool=150_000,
        sources=tuple(Source("quaternion", scale) for scale in (0.5, 0.25, 0.1, 0.05, 0.01)),
        stages=(Stage(0.15, (0.5, 0.5, 0, 0, 0)), Stage(0.3, (0.3, 0.3, 0.3, 0.1, 0)), Stage(1, (0.2,) * 5)),
        neighbours=5,
        eikonal_weight=0.1,
    ),
}
