"""The methods compared. All but the filter and the initialiser alone are one solver with other terms switched on."""

import dataclasses
from pathlib import Path
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, median_filter

from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.pipeline import fit, pad_input, plan_solver
from nrmf_jax.fitting.rounds import PaddedClip, Setup, set_up
from nrmf_jax.fitting.sources.joints import Joints
from nrmf_jax.fitting.weights import MOTION, Weights
from nrmf_jax.prior.model import Prior
from nrmf_jax.training.corpus import Corpus
from nrmf_jax.training.neighbours import inner_frames, read_states

SETTINGS = Path(__file__).with_name("settings.json")  # the baselines', as tuned on validation clips
WIDTHS = (0, 0.7, 1, 1.3, 1.6, 2, 2.5, 3.2)  # frames: those of a Gaussian filter that are tried
FIELDS = ("pose_field", "velocity_field", "acceleration_field")
_SMOOTHNESS = (
    "joint_velocity",
    "joint_acceleration",
    "rotation_velocity",
    "rotation_acceleration",
    "relax_acceleration",
    "relax_speed",
)
_IK = (*_SMOOTHNESS, "anchor_rotation", "offsets", "floor")
_GROUND = ("contact", "contact_height", "root_motion")
_ANCHOR = ("anchor", "anchor_velocity", "anchor_acceleration")


@dataclasses.dataclass(frozen=True)
class Method:
    """The terms that are on, which fields they use, and whether the initialiser makes the anchor."""

    terms: tuple[str, ...]
    fields: Literal["ours", "gaussian", "paper"] = "ours"
    initialiser: bool = False
    rollout: bool = False

    def weights(self, values: dict[str, float]) -> Weights:
        """Weights with every other term off."""
        return Weights().without(*METHODS[FULL].terms).replace(**{term: values[term] for term in self.terms})

    def run(self, prior: Prior, seen: np.ndarray, values: dict[str, float], fps: float) -> Motion:
        """Fit one damaged clip above a floor at 0. Without the initialiser it has more stages."""
        prior = prior if self.initialiser else dataclasses.replace(prior, initialiser=None)
        solver = dataclasses.replace(plan_solver([Joints(seen)], guided=self.initialiser), rollout=self.rollout)
        return fit(prior, Joints(seen), fps=fps, floor=0.0, weights=self.weights(values), solver=solver).motion


def before_solving(prior: Prior, observation: Observation, fps: float, floor: float | None) -> tuple[PaddedClip, Setup]:
    """A fit's padded clip, with the guesses and the motion that it starts from."""
    prior, clip, options, *_ = pad_input(prior, [observation], fps=fps, floor=floor)
    return clip, set_up(prior, clip, options, np.int32(0))


FULL, CLOSED_FORM = "Full method", "smplfitter and a filter"
METHODS = {
    "IK with smoothness": Method(_IK),
    "+ Gaussian prior": Method((*_IK, *FIELDS), "gaussian"),
    "+ NRMF's three fields, no Gaussian prior": Method((*_IK, *FIELDS)),
    "+ those, their heads and the motion field": Method((*_IK, *FIELDS, *_GROUND, *MOTION)),
    "The paper's recipe": Method((*_IK, *FIELDS, *_GROUND), "paper"),
    "Full method without fields": Method((*_IK, *_GROUND, *_ANCHOR), initialiser=True),
    FULL: Method((*_IK, *FIELDS, *MOTION, *_GROUND, *_ANCHOR), initialiser=True),
}


def gaussian_prior(prior: Prior, corpus: Corpus) -> Prior:
    """Fields that are Mahalanobis distances under full-covariance Gaussians of pose, velocity and acceleration."""
    frames = inner_frames(corpus)
    features = np.asarray(jax.jit(Prior.features)(prior, *read_states(corpus, frames[:: 1 + len(frames) // 20_000])))
    fields = []
    # Each variance has a floor, and each scale keeps the Hessian under the solver's bound.
    for field, part, floor, scale in zip(
        prior.fields, np.split(features, [6, 9], -1), (0.1, 0.1, 0.1), (18**-0.5, 1, 1), strict=True
    ):
        part, field = part.reshape(len(part), -1), nnx.clone(field)
        variances, axes = np.linalg.eigh(np.cov(part.T))
        whiten = axes * scale * np.sqrt(floor / (variances + floor))
        field.linear.kernel[...] = jnp.float32(whiten)
        field.decoder.out.kernel[...] *= 0
        field.decoder.out.bias[...] = jnp.float32(-part.mean(0) @ whiten)
        fields.append(field)
    return dataclasses.replace(prior, fields=tuple(fields))


def filter_joints(seen: np.ndarray, *, cubic: bool, median: int, width: float) -> np.ndarray:
    """Interpolate, then take a median and a Gaussian over time. A joint never seen hangs from its parent."""
    frames, filled = np.arange(len(seen)), np.zeros_like(seen)
    for joint, parent in enumerate(human.PARENTS):
        known = frames[np.isfinite(seen[:, joint, 0])]
        if len(known) < 2:
            filled[:, joint] = filled[:, parent] + human.SKELETON.offsets[joint] * [0, 1, 0]
        elif cubic:
            spline = CubicSpline(known, seen[known, joint], bc_type="natural")
            filled[:, joint] = spline(np.clip(frames, known[0], known[-1]))
        else:
            filled[:, joint] = np.stack([np.interp(frames, known, axis) for axis in seen[known, joint].T], -1)
    filled = median_filter(filled, median, mode="nearest", axes=0)
    return gaussian_filter1d(filled, width, axis=0, mode="nearest") if width else filled
