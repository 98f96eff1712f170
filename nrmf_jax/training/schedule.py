"""How long and how fast each part of a prior trains."""

import dataclasses
import math
from typing import Literal, get_args

import jax

from nrmf_jax.body import human
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.prior.model import Prior
from nrmf_jax.training.loop import Budget

# How the options of each part begin.
PREFIXES = {"fields": "field", "initialiser": "initialiser", "dynamics": "dynamics"}
PREFIXES |= {"energy": "motion", "judge": "motion"}
NEW_RATE, TUNING_RATE = 4e-3, 4e-4
Calibration = Literal["auto", "keep", "new"]
INITIALISER_WIDTH = 224
DENOISER_SHARE = 6 / 7  # of the initialiser's width
MOTION_WIDTH = 192
_MOTION_BATCH = 32  # rounded up to a multiple of the devices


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
    motion_steps: int = 0
    motion_batch: int | None = None
    motion_width: int | None = None
    rate: float | None = None
    seed: int = 0
    bfloat16: bool = False
    calibration: Calibration = "auto"

    def __post_init__(self) -> None:
        if min(self.field_steps, self.initialiser_steps, self.dynamics_steps, self.motion_steps) < 0:
            raise InputError("a number of steps is negative; give 0 or more")
        if min(self.field_batch, self.initialiser_batch) < 1 or (
            self.motion_batch is not None and self.motion_batch < 1
        ):
            raise InputError("a batch is empty; give 1 or more")
        for part, width in (("initialiser", self.initialiser_width), ("motion", self.motion_width)):
            if width is not None and width < 1:
                raise InputError(f"`{part}_width` is {width}; give 1 or more")
        if self.rate is not None and not 0 < self.rate < math.inf:
            raise InputError(f"`learning_rate` is {self.rate:g}; give a number above 0")
        if self.calibration not in get_args(Calibration):
            raise InputError(f"`calibration` is {self.calibration!r}; choose auto, keep or new")
        if not 0 <= self.seed < 2**32:
            raise InputError(f"`seed` is {self.seed}; give one from 0 to {2**32 - 1}")

    def budgets(self, skeleton: Skeleton, start: Prior | None) -> dict[str, Budget]:
        """The parts that get steps. Raises `InputError` if a batch does not divide among the devices."""
        devices, budgets = jax.device_count(), {}
        motion_batch = self.motion_batch or _MOTION_BATCH + -_MOTION_BATCH % devices
        for part, steps, batch in (
            ("fields", self.field_steps, self.field_batch),
            ("initialiser", self.initialiser_steps * human.is_human(skeleton), self.initialiser_batch),
            ("dynamics", self.dynamics_steps, self.dynamics_batch + -self.dynamics_batch % devices),
            ("energy", self.motion_steps, motion_batch),
            ("judge", self.motion_steps, motion_batch),
        ):
            if not steps:
                continue
            if batch % devices:
                raise InputError(
                    f"`{PREFIXES[part]}_batch={batch}` does not divide among {devices} devices; "
                    f"choose a multiple, such as {batch + -batch % devices}"
                )
            trained = start is not None and getattr(start, "motion" if PREFIXES[part] == "motion" else part) is not None
            rate = self.rate or (TUNING_RATE if trained else NEW_RATE)
            budgets[part] = Budget(part=part, steps=steps, batch=batch, rate=rate, trained=trained)
        return budgets

    def widths(self, start: Prior | None) -> dict[str, int]:
        """The initialiser's and the motion field's. Raises `InputError` if `start` has others than were asked for."""
        widths = {}
        for part, usual in (("initialiser", INITIALISER_WIDTH), ("motion", MOTION_WIDTH)):
            had, asked = getattr(start.config, f"{part}_width") if start else 0, getattr(self, f"{part}_width")
            if had and asked not in (None, had):
                raise InputError(f"the starting prior's {part} network has {had} channels; leave out `{part}_width`")
            widths[part] = had or asked or usual
        return widths
