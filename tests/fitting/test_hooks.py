"""What users can tell `fit`: weights, a solver, a start, and observations of their own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from synthetic import joints_of, quaternions, walk

import nrmf_jax
from nrmf_jax import Guess, InputError, Joints, Solver, Start, Weights, fit, geometry, metrics
from nrmf_jax.body import human
from nrmf_jax.fitting.weights import MARKERS, VIDEO, strongest_prior

WALK = walk(40)
TRUTH = np.float32(joints_of(WALK))
NOISY = np.float32(TRUTH + np.random.default_rng(0).normal(0, 0.03, TRUTH.shape))


def roughness(result):
    return np.abs(np.diff(joints_of(result.motion), 2, axis=0)).mean()


def test_weights_and_solver_settings_are_arguments(prior):
    usual = fit(prior, Joints(NOISY))
    smooth = fit(prior, Joints(NOISY), weights=Weights(joint_acceleration=1e7, relax_acceleration=0.0))
    assert roughness(smooth) < 0.6 * roughness(usual)
    brief = fit(prior, Joints(NOISY), solver=Solver(max_steps=1, first_stages=0, extra_stages=0))
    assert brief.stats.steps == 1 < usual.stats.steps and brief.stats.cost > usual.stats.cost
    assert usual.stats.converged


def test_the_weights_of_a_mix_do_not_depend_on_its_order():
    assert strongest_prior([MARKERS, VIDEO, Weights()]) == strongest_prior([Weights(), VIDEO, MARKERS]) == VIDEO


def test_a_start_holds_the_fit_as_far_as_its_spreads_say(prior):
    aside = dataclasses.replace(WALK, translation=WALK.translation + np.float32([0.05, 0, 0]))
    free, held = (fit(prior, Joints(NOISY), start=start) for start in (aside, Start(motion=aside, joint_spread=1e-3)))
    assert metrics.mpjpe(joints_of(free.motion), TRUTH) < 0.02
    assert metrics.mpjpe(joints_of(held.motion), joints_of(aside)) < 0.003


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"weights": {"data": 1}}, "weights"),
        (lambda: {"solver": Solver(max_steps=-1)}, "max_steps"),
        (lambda: {"start": walk(7)}, "frames"),
        (lambda: {"start": Start(motion=WALK, joint_spread=np.ones(3))}, "spread"),
    ],
)
def test_bad_settings_are_explained(prior, options, message):
    with pytest.raises(InputError, match=message):
        fit(prior, Joints(TRUTH), **options())


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Accelerometer(nrmf_jax.Observation):
    per_frame = ("readings",)
    frame_reach = 1
    readings: jax.Array

    def residuals(self, body, unknowns):
        wrist = body.joints[:, 20]
        acceleration = (jnp.roll(wrist, 1, 0) - 2 * wrist + jnp.roll(wrist, -1, 0)) * body.fps**2
        return (acceleration - self.readings)[:, None] / 0.05


@pytest.mark.slow
def test_an_accelerometer_brings_back_a_shake_that_noise_hides(prior):
    time = np.arange(40) / 30
    turns = np.zeros((40, 22, 3))
    turns[:, 18, 1] = 0.05 * np.sin(2 * np.pi * 5 * time)
    truth = joints_of(dataclasses.replace(WALK, rotations=geometry.retract(WALK.rotations, turns)))
    readings = np.pad(np.diff(truth[:, 20], 2, axis=0) * 900, ((1, 1), (0, 0)), constant_values=1e3)
    seen = Joints(truth + NOISY - TRUTH)
    alone, both = (
        np.linalg.norm(np.diff(joints_of(result.motion) - truth, 2, axis=0)[:, 20], axis=-1).mean() * 900
        for result in (fit(prior, seen), fit(prior, seen, Accelerometer(readings)))
    )
    assert both < 0.2 and alone > 5


SENSORS = human.indices("pelvis", "knee", "head", "elbow")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Orientations(nrmf_jax.Observation):
    per_frame = ("readings",)
    readings: jax.Array

    def residuals(self, body, unknowns):
        return geometry.relative(self.readings, body.orientations[:, SENSORS]) / 0.02

    def first_guess(self, prior):
        return Guess(orientations=jnp.full((len(self.readings), 22, 4), jnp.nan).at[:, SENSORS].set(self.readings))


@pytest.mark.slow
def test_orientations_alone_start_a_fit_that_faces_the_other_way(prior):
    turned = dataclasses.replace(WALK, rotations=WALK.rotations.copy())
    turned.rotations[:, 0] = quaternions(Rotation.from_euler("y", 175, degrees=True).as_rotvec())
    readings = nrmf_jax.forward_kinematics(turned.skeleton, turned.rotations, turned.translation)[1][:, SENSORS]
    start, result = (fit(prior, Orientations(readings), floor=0.0, body=WALK.skeleton, steps=n) for n in (0, None))
    assert start.residual < 0.01
    assert result.converged and list(np.flatnonzero(result.observed.all(0))) == list(SENSORS)
    assert metrics.mpjpe(joints_of(result.motion), joints_of(turned), align="root") < 0.1
