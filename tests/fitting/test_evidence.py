"""Where the evidence is good, it wins over the prior."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from synthetic import joints_of, quaternions, walk

import nrmf_jax
from benchmarks.accuracy.surface_scenes import wear_markers
from nrmf_jax import Markers, Motion, fit_joints, fit_markers, metrics
from nrmf_jax.body import human
from nrmf_jax.body.marker_sets import VICON, marker_sites
from nrmf_jax.body.motion import shifted
from nrmf_jax.cli import main

FAR = np.array([4.2e5, 310.0, -4.1e6])  # a place on a map


def lying(frames, pitch, shins=0.0):
    """On the floor at 0, face down or up, with the shins raised."""
    turns = np.zeros((frames, 22, 3))
    turns[:, 0, 0] = pitch
    turns[:, human.indices("knee"), 0] = shins
    turns[:, human.indices("shoulder"), 2] = [-1.2, 1.2]
    motion = Motion(human.SKELETON, quaternions(turns), np.zeros((frames, 3), np.float32), 30.0)
    motion.translation[:, 1] = 0.05 - joints_of(motion)[..., 1].min()
    return motion


@pytest.fixture(scope="module")
def markers():
    return wear_markers(nrmf_jax.load_body(), walk(24), None, np.random.default_rng(0))


def test_the_floor_is_under_someone_who_lies_prone_with_their_feet_in_the_air(prior):
    truth = joints_of(lying(60, np.pi / 2, shins=1.5))
    result = fit_joints(prior, truth + np.random.default_rng(0).normal(0, 0.005, truth.shape))
    assert -0.05 < result.floor < truth[..., 1].min()
    assert metrics.mpjpe(joints_of(result.motion), truth) < 0.01


def test_the_floor_is_not_put_above_a_brief_step_down(prior):
    truth = joints_of(walk(90))
    truth[..., 1] += 0.4 * np.clip((np.arange(90)[:, None] - 8) / 15, 0, 1)
    assert fit_joints(prior, truth).floor < 0.03


@pytest.mark.slow
def test_a_stated_up_axis_is_believed(tmp_path):
    upside_down = joints_of(walk(60)) @ Rotation.from_euler("z", 180, degrees=True).as_matrix()
    np.save(tmp_path / "hanging.npy", upside_down)
    command = ["fit", str(tmp_path / "hanging.npy"), "-o", str(tmp_path / "out.npz")]
    assert main(command) == 1
    assert main([*command, "--up", "y"]) == 0
    assert metrics.mpjpe(np.load(tmp_path / "out.npz")["joints"], upside_down) < 0.005


def test_a_body_that_lies_on_a_stated_floor_raises_no_alarm(prior):
    assert fit_joints(prior, joints_of(lying(60, -np.pi / 2)), floor=0.0).converged


def test_map_coordinates_are_fitted_as_well_as_any(tmp_path):
    truth = joints_of(walk(40)) + FAR
    np.save(tmp_path / "far.npy", truth)
    assert main(["fit", str(tmp_path / "far.npy"), "--floor", "310", "-o", str(tmp_path / "out.npz")]) == 0
    assert np.linalg.norm(np.load(tmp_path / "out.npz")["joints"] - truth, axis=-1).max() < 0.002


def test_a_take_on_a_map_is_read_filled_and_written_to_the_millimetre(tmp_path):
    truth = shifted(walk(40), FAR)
    nrmf_jax.write_take(tmp_path / "far.npz", truth)
    assert main(["inbetween", str(tmp_path / "far.npz"), "--gap", "20-21", "-o", str(tmp_path / "out.npz")]) == 0
    assert np.linalg.norm(np.load(tmp_path / "out.npz")["joints"] - joints_of(truth), axis=-1).max() < 0.005


@pytest.mark.slow
def test_markers_far_from_the_origin_are_fitted_as_those_near_it(prior, markers):
    near, far = (fit_markers(prior, markers + place, VICON, fps=30) for place in (0, FAR))
    np.testing.assert_allclose(far.markers - FAR, near.markers, atol=1e-3)
    assert far.floor == pytest.approx(near.floor + FAR[1], abs=1e-3)


@pytest.mark.slow
def test_no_marker_moves_off_the_skin_to_hide_a_miss(prior, markers):
    pushed_up = nrmf_jax.fit(prior, Markers(markers, VICON), floor=0.3, weights=nrmf_jax.Weights(floor=1e7))
    limits = 3 * np.sort(marker_sites(VICON).spreads) + 0.03
    assert (np.sort(np.linalg.norm(pushed_up.unknowns[0], axis=-1)) < limits + 1e-6).all()
    assert pushed_up.residual > 0.02


@pytest.mark.slow
def test_fit_and_fit_markers_are_one_algorithm(prior, markers):
    general, special = nrmf_jax.fit(prior, Markers(markers, VICON)), fit_markers(prior, markers, VICON, fps=30)
    np.testing.assert_allclose(general.markers, special.markers, atol=1e-4)


def test_finite_input_is_fitted_under_debug_nans(prior):
    with jax.debug_nans():
        assert np.isfinite(fit_joints(prior, joints_of(walk(24))).motion.joints()).all()
