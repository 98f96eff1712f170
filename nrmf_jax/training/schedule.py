"""How long and how fast each part of a prior trains."""

import dataclasses
import math

import jax

from nrmf_jax.body import human
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.prior.model import Prior
from nrmf_jax.training.loop import Budget

NEW_RATE, TUNING_RATE = 4e-3, 4e-4
INITIALISER_WIDTH = 224


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """Batches count clips, over all devices. Without a rate, a part that is fine-tuned gets a lower one."""

    field_steps: int
    initialiser_steps: int
    field_batch: int = 256
    initialiser_batch: int = 48
    initialiser_width: int | None = None
    dynamics_steps: int = 0
    dynamics_batch: int = 1024
    dynamics_width: int = 224
    rate: float | None = None
    seed: int = 0
    bfloat16: bool = False

    def __post_init__(self) -> None:
        if min(self.field_steps, self.initialiser_steps, self.dynamics_steps) < 0:
            raise InputError("a number of steps is negative; give 0 or more")
        if min(self.field_batch, self.initialiser_batch) < 1:
            raise InputError("a batch is empty; give 1 or more")
        if self.initialiser_width is not None and self.initialiser_width < 1:
            raise InputError(f"--initialiser-width is {self.initialiser_width}; give 1 or more")
        if self.rate is not None and not 0 < self.rate < math.inf:
            raise InputError(f"--learning-rate is {self.rate:g}; give a number above 0")
        if not 0 <= self.seed < 2**32:
            raise InputError(f"--seed is {self.seed}; give one from 0 to {2**32 - 1}")

    def budgets(self, skeleton: Skeleton, start: Prior | None) -> dict[str, Budget]:
        """The parts that get steps. Raises `InputError` if a batch does not divide among the devices."""
        devices, budgets = jax.device_count(), {}
        for part, steps, batch in (
            ("fields", self.field_steps, self.field_batch),
            ("initialiser", self.initialiser_steps * human.is_human(skeleton), self.initialiser_batch),
            ("dynamics", self.dynamics_steps, self.dynamics_batch + -self.dynamics_batch % devices),
        ):
            if not steps:
                continue
            if batch % devices:
                raise InputError(
                    f"--{part.removesuffix('s')}-batch {batch} does not divide among {devices} devices; "
                    f"choose a multiple, such as {batch + -batch % devices}"
                )
            trained = start is not None and getattr(start, part) is not None
            rate = self.rate or (TUNING_RATE if trained else NEW_RATE)
            budgets[part] = Budget(part=part, steps=steps, batch=batch, rate=rate, trained=trained)
        return budgets

    def width(self, start: Prior | None) -> int:
        """The initialiser's. Raises `InputError` if the starting prior's has another than was asked for."""
        had = start.config.initialiser_width if start else 0
        if had and self.initialiser_width not in (None, had):
            raise InputError(f"the starting prior's initialiser has {had} channels; leave out --initialiser-width")
        return had or self.initialiser_width or INITIALISER_WIDTH
