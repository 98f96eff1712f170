"""Files of rotations, and generated motion, which becomes one by being fitted."""

from pathlib import Path
from typing import Literal

import numpy as np

from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.detect.generated import read_sample
from nrmf_jax.detect.kinds import Kind, kind_of
from nrmf_jax.errors import naming
from nrmf_jax.files.doubts import uncertainty
from nrmf_jax.files.options import FitOptions, ReadOptions
from nrmf_jax.files.sources.source import FileSource, extent
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.result import Fit
from nrmf_jax.fitting.sources.joints import Joints
from nrmf_jax.fitting.sources.rotations import Rotations
from nrmf_jax.io import generated
from nrmf_jax.io.amass import as_result
from nrmf_jax.io.prior_file import load_prior
from nrmf_jax.io.smpl_take import up_rotation
from nrmf_jax.prior.model import Prior
from nrmf_jax.tasks import joints, takes


class RotationFile(FileSource):
    """A regressor's estimates, or any other file of rotations."""

    residual_unit = "degrees"

    def read(self) -> None:
        known = self.chosen(*vars(ReadOptions()))
        self.take = takes.read_take(self.path, skeleton=self.prior.skeleton, body=self.body, **known)
        self.fps = self.take.motion.fps
        if self.floor == "estimate" and not takes.is_level(self.take):
            self.floor = None

    def observations(self) -> list[Observation]:
        motion = self.take.steadied()
        has_path = np.isfinite(motion.translation).any()
        return [Rotations(motion.rotations, translation=motion.translation if has_path else None)]

    def fit(self) -> Fit:
        return joints.fit_estimates(self.prior, self.take.steadied(), floor=self.floor, **self.draws())

    def describe(self, result: Fit) -> str:
        return self.take.description

    def write(self, path: Path, result: Fit) -> None:
        if path.suffix.lower() == ".npz" and not self.options.character:
            self.notes += takes.write_parameters(path, result.motion, self.take, self.body, extras=uncertainty(result))
            return
        self.notes += takes.write_take(
            path, result.motion, like=self.take, character=self.options.character, body=self.body
        )


class GeneratedMotion(FileSource):
    """One sample of HumanML3D's features or MDM's results."""

    def read(self) -> None:
        human.check_human(self.prior.skeleton, "generated joints")
        self.sample = read_sample(self.path, self.options._one_person)
        self.joints = self.sample.joints @ up_rotation(self.up).T
        self.fps = generated.FPS if self.options.fps is None else self.options.fps

    def observations(self) -> list[Observation]:
        return [Joints(self.joints, None, self.options.noise)]

    def fit(self) -> Fit:
        return joints.fit_joints(self.prior, self.joints, **self.settings())

    def describe(self, result: Fit) -> str:
        return f"{self.sample.program}, {extent(result.motion)}; residual {1000 * float(result.residual):.1f} mm"

    def write(self, path: Path, result: Fit) -> None:
        takes.write_take(
            path, result.motion, like=self.as_take(result), character=self.options.character, body=self.body
        )

    def as_take(self, result: Fit) -> takes.Take:
        extras = {} if self.sample.text is None else {"text": np.array(self.sample.text)}
        extras |= uncertainty(result)
        stored = as_result(self.path, result.motion, betas=result.betas, body=self.body, up=self.up, extras=extras)
        return takes.Take(result.motion, self.conclude(result), self.path, stored)


def read_rotations(
    path: Path,
    options: ReadOptions,
    *,
    skeleton: Skeleton | Literal["own"] | None = None,
    body: BodyModel | None = None,
    prior: Prior | None = None,
) -> takes.Take:
    """`read_take`, but generated motion is fitted first, with `prior` or else the shipped one."""
    if kind_of(path) is not Kind.GENERATED:
        return takes.read_take(path, **vars(options), skeleton=skeleton, body=body)
    with naming(path):
        source = GeneratedMotion([path], prior or load_prior(), body, FitOptions(**vars(options)))
        return source.as_take(source.fit())
