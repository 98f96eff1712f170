"""What every kind of input offers: its observations, its fit, and how that is described and written."""

import abc
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from nrmf_jax.body.axes import metres_per_unit
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.files.doubts import doubtful_frames, slips, uncertainty, unseen_limbs
from nrmf_jax.files.options import FitOptions, Progress
from nrmf_jax.files.samples import draws
from nrmf_jax.fitting.floor import Floor
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.result import Fit, Status
from nrmf_jax.io.amass import write_result
from nrmf_jax.prior.model import Prior

_DEFAULT_FPS = 30.0
# The option that a fit's reason asks for.
_HINTS = {
    Status.WRONG_AXIS: " with `up`",
    Status.WRONG_SIZE: " with `units`",
    Status.UNEXPLAINED: " (`layout` can name each point of an array, as in pelvis,left_hip,-)",
}


class FileSource(abc.ABC):
    """One take. `read` replaces the attributes that the file states, or that are detected in it.

    Attributes:
      paths: Only the views of several cameras make more than one.
      up: The input's up axis, which an `.npz` result keeps.
      unit: The metres in one unit of the input.
      notes: Remarks for the end of its line.
      others: After `fit`, the input's further takes, by the names that their files get.
      beside: The files that have been written beside the output.
    """

    residual_unit: ClassVar = "mm"
    may_have_others: ClassVar = False
    names_bare_limbs: ClassVar = False  # whether `describe` says which limbs were never seen

    def __init__(
        self,
        paths: Sequence[Path],
        prior: Prior,
        body: BodyModel | None,
        options: FitOptions,
        progress: Progress | None = None,
    ) -> None:
        self.paths = paths
        self.path = paths[0]
        self.prior = prior
        self.body = body
        self.options = options
        self.progress = progress
        self.fps = _DEFAULT_FPS if options.fps is None else options.fps
        self.floor: Floor = None if options.floor == "none" else options.floor
        self.up: str = options.up or "y"
        self.unit = metres_per_unit(options.units or "m")
        self.notes: list[str] = []
        self.others: dict[str, Fit] = {}
        self.beside: list[Path] = []
        self.read()

    @abc.abstractmethod
    def read(self) -> None:
        """Read the files into metres with Y up."""

    @abc.abstractmethod
    def observations(self) -> Sequence[Observation]:
        """What was read, for `nrmf_jax.fit`."""

    @abc.abstractmethod
    def fit(self) -> Fit:
        """Call the task that suits this kind."""

    @abc.abstractmethod
    def describe(self, result: Fit) -> str:
        """How the input was read, and how well it is explained. The text up to the first comma names the kind."""

    def extras(self, result: Fit) -> dict[str, Any]:
        """More arrays for an `.npz` result."""
        return {"metres_per_input_unit": self.unit}

    def write(self, path: Path, result: Fit) -> None:
        """Write the result in the format that the suffix names."""
        betas = None if result.betas is None else np.asarray(result.betas)
        if path.suffix.lower() == ".npz":
            extras = self.extras(result) | uncertainty(result)
            write_result(path, result.motion, betas=betas, body=self.body, up=self.up, extras=extras)
            self.notes.append(f"poses for the {self.body.name} body's" if self.body else "poses for bones of its own")
        else:
            from nrmf_jax.tasks.takes import write_take  # slow to import

            write_take(path, result.motion, character=self.options.character, body=self.body, betas=betas)

    def draw(self, result: Fit) -> None:  # noqa: B027
        """Write the pictures that the options ask for, once the result is safe."""

    def conclude(self, result: Fit) -> str:
        """The line for a fit. Raises `InputError` if its input is no body as it was read."""
        line = self.describe(result)
        if (status := Status(int(result.status))) > Status.OUT_OF_STEPS:
            raise InputError(f"read as {line.partition(',')[0]}, {result.reason}{_HINTS.get(status, '')}")
        limbs = [] if self.names_bare_limbs else unseen_limbs(result)
        line = "; ".join([line, *doubtful_frames(result), *limbs, *slips(result)])
        return line if result.converged else f"{line}; DID NOT CONVERGE: {result.reason.partition(';')[0]}"

    def chosen(self, *names: str) -> dict[str, Any]:
        """Some of the options, as keywords."""
        return {name: getattr(self.options, name) for name in names}

    def settings(self) -> dict[str, Any]:
        """The keywords that most tasks take."""
        return {"fps": self.fps, "noise": self.options.noise, "floor": self.floor, "body": self.body} | self.draws()

    def draws(self) -> dict[str, Any]:
        """The keywords that ask for the alternatives, if any are wanted."""
        return draws(self.options.samples, self.options.seed)


def extent(motion: Motion) -> str:
    return f"{motion.frames} frame{'s' * (motion.frames != 1)} at {motion.fps:g} fps"
