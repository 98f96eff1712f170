"""The error that a fit expects, and the other motions that it offers."""

import jax
import numpy as np
import pytest
from synthetic import joints_of, planted_walk

import nrmf_jax
from benchmarks.doubt import SENSORS, Sensors
from nrmf_jax import fit_joints, metrics
from nrmf_jax.body import human
from nrmf_jax.cli import main
from nrmf_jax.errors import InputError
from nrmf_jax.prior.denoiser import descend_levels

WALK = planted_walk()
TRUTH = joints_of(WALK)
HIDDEN = np.isin(np.arange(22), human.LEGS)
NO_LEGS = np.where(HIDDEN[:, None], np.nan, TRUTH)
KEY = jax.random.key(0)


def distances(a, b):
    return np.linalg.norm(np.subtract(a, b), axis=-1)


def toe_speed(joints):
    """Of the slower toe, in m/s."""
    return 30 * np.linalg.norm(np.diff(np.asarray(joints)[..., human.TOES, ::2], axis=-3), axis=-1).min(-1).mean()


@pytest.mark.parametrize("noise", [0.02, 0.06])
def test_the_spread_is_about_the_error(prior, noise):
    result = fit_joints(prior, TRUTH + np.random.default_rng(0).normal(0, noise, TRUTH.shape), floor=0.0)
    assert 1 / 1.5 < result.spread.mean() / distances(joints_of(result.motion), TRUTH).mean() < 1.5


def test_the_spread_is_largest_in_the_middle_of_a_gap(prior):
    seen = TRUTH.copy()
    seen[30:60] = np.nan
    spread = np.mean(fit_joints(prior, seen, floor=0.0).spread, 1)
    assert spread[:30].max() < 0.003 < spread[30] < spread[45] / 2


def test_sampling_with_an_exact_denoiser_gives_the_distribution():
    """For Gaussian data, the best estimate of the clean sample is linear in the noisy one."""
    mean, deviation = 2.0, 3.0

    def denoise(noisy, level):
        clean = mean + (noisy - mean) * deviation**2 / (deviation**2 + level**2)
        return clean, clean

    drawn = descend_levels(denoise, jax.random.normal(KEY, (20_000,)), np.geomspace(80, 0.1, 16, dtype=np.float32))
    assert (drawn.mean(), drawn.std()) == pytest.approx((mean, deviation), abs=0.15)


@pytest.mark.parametrize("facing", [1, -1])
def test_samples_keep_what_was_seen_and_differ_in_the_rest(prior, facing):
    truth, seen = (joints * [facing, 1, facing] for joints in (TRUTH, NO_LEGS))
    result = fit_joints(prior, seen, floor=0.0, samples=3, key=KEY)
    drawn = result.samples.joints()
    assert drawn.shape == (3, 90, 22, 3)
    assert distances(drawn, truth)[..., ~HIDDEN].mean() < 0.003
    assert 0.03 < distances(drawn[0], drawn[1])[:, HIDDEN].mean() < 0.3
    plain = fit_joints(prior, seen, floor=0.0)
    assert plain.samples is None
    np.testing.assert_array_equal(plain.motion.rotations, result.motion.rotations)


def test_samples_walk_along_a_path(prior):
    seen = np.full_like(TRUTH, np.nan)
    seen[:, 0] = np.linspace([0, 0.95, 0], [3.5, 0.95, 0], 90)
    drawn = np.asarray(fit_joints(prior, seen, noise=0.03, floor=0.0, samples=3, key=KEY).samples.joints())
    assert distances(drawn[:, :, 0], seen[:, 0]).max() < 0.1
    assert toe_speed(drawn) < 0.3
    steps = np.diff(drawn[:, :, human.TOES[0], 0] > drawn[:, :, human.TOES[1], 0]).sum(1)
    assert (steps >= 3).all() and (steps <= 8).all()


def test_most_samples_reach_a_point(prior):
    seen = np.full_like(TRUTH, np.nan)
    seen[0], seen[-1, 21] = TRUTH[0], [-0.3, 1.4, 0.9]
    drawn = fit_joints(prior, seen, floor=0.0, samples=3, key=KEY).samples.joints()
    assert np.median(distances(drawn[:, -1, 21], seen[-1, 21])) < 0.03


def test_ways_to_fill_a_gap_all_pass_through_the_keys(prior):
    known = (np.arange(90) < 10) | (np.arange(90) >= 80)
    filled = nrmf_jax.inbetween(prior, WALK, known=known, floor=0.0, samples=3, key=KEY)
    np.testing.assert_array_equal(filled.rotations[:, known], np.stack([WALK.rotations[known]] * 3))
    joints = filled.joints()
    assert distances(joints[0], joints[1])[~known].mean() > 0.03 and toe_speed(joints) < 0.3


@pytest.mark.slow
def test_the_windows_of_a_long_fast_clip_join_smoothly(prior):
    truth = joints_of(planted_walk(400).resample(60))
    seen = np.where(HIDDEN[:, None], np.nan, truth) + np.array([5e4, 0, 0])
    drawn = fit_joints(prior, seen, fps=60, floor=0.0, samples=1, key=KEY).samples
    joints = joints_of(nrmf_jax.Motion(drawn.skeleton, drawn.rotations[0], drawn.translation[0] - [5e4, 0, 0], 60))
    assert distances(joints, truth)[:, ~HIDDEN].mean() < 0.005
    assert 60 * distances(joints[1:], joints[:-1]).max() < 7


@pytest.mark.slow
def test_samples_are_the_same_under_jit_whatever_their_number(prior):
    def draw(seen, key, count):
        return fit_joints(prior, seen, floor=0.0, samples=count, key=key).samples.joints()

    jitted = jax.jit(draw, static_argnums=2)(NO_LEGS, KEY, 2)
    assert metrics.mpjpe(jitted, draw(NO_LEGS, KEY, 3)[:2]) < 0.002


@pytest.mark.slow
def test_travel_follows_from_the_steps_when_only_orientations_are_seen(prior):
    orientations = nrmf_jax.forward_kinematics(WALK.skeleton, WALK.rotations, WALK.translation)[1]
    path = nrmf_jax.fit(prior, Sensors(orientations[:, SENSORS]), floor=0.0).motion.translation
    travel = WALK.translation[-1] - WALK.translation[0]
    assert distances(path[-1] - path[0], travel) < 0.35 * np.linalg.norm(travel)


def test_samples_need_a_key_and_a_prior_that_can_draw(prior, request):
    with pytest.raises(InputError, match="give a `key`"):
        fit_joints(prior, NO_LEGS, samples=2)
    old = nrmf_jax.load_prior(request.config.rootpath / "tests/fixtures/prior_v1_imported.safetensors")
    with pytest.raises(InputError, match="cannot draw"):
        fit_joints(old, NO_LEGS, samples=2, key=KEY)


def test_the_commands_write_samples_beside_the_result(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("seen.npy", NO_LEGS)
    assert main(["fit", "seen.npy", "-o", "out.npz", "--floor", "0", "--samples", "3"]) == 0
    assert "3 samples from out.sample0.npz on" in capsys.readouterr().out
    result, first, second = (np.load(f"out{name}.npz") for name in ("", ".sample0", ".sample1"))
    assert result["spread"][:, HIDDEN].min() > 5 * result["spread"][:, ~HIDDEN].max()
    assert distances(first["joints"], second["joints"])[:, HIDDEN].mean() > 0.03

    assert (
        main(
            [
                "inbetween",
                "out.npz",
                "-o",
                "filled.bvh",
                "--gap",
                "10-79",
                "--floor",
                "0",
                "--samples",
                "3",
                "--seed",
                "1",
            ]
        )
        == 0
    )
    assert len({path.read_text() for path in tmp_path.glob("filled*.bvh")}) == 4
    assert main(["fit", "seen.npy", "-o", "other.npz", "--seed", "1"]) == 1
    assert "ask for some with --samples" in capsys.readouterr().err
