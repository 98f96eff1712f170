import numpy as np
import pytest
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation
from synthetic import quaternions

from nrmf_jax import metrics
from nrmf_jax.body import human

TRUTH = np.random.default_rng(0).normal(size=(6, 22, 3))


def test_alignment_removes_what_it_should_and_no_more():
    shifted, turned = TRUTH + [0, 0.3, 0.4], 2 * TRUTH @ Rotation.random(rng=0).as_matrix() + 1  # noqa: RUF005
    assert metrics.mpjpe(shifted, TRUTH) == pytest.approx(0.5)
    assert metrics.mpjpe(shifted, TRUTH, align="root") == pytest.approx(0)
    assert metrics.mpjpe(turned, TRUTH, align="root") > 1
    assert metrics.mpjpe(turned, TRUTH, align="procrustes") == pytest.approx(0)
    assert metrics.mpjpe(-TRUTH, TRUTH, align="procrustes") > 0.5  # a mirror image is no rotation


def test_procrustes_matches_scipy():
    noisy = TRUTH[0] + 0.2 * TRUTH[1]
    truth, aligned, _ = procrustes(TRUTH[0], noisy)
    assert metrics.mpjpe(noisy, truth, align="procrustes") == pytest.approx(metrics.mpjpe(aligned, truth))


def test_only_chosen_joints_count():
    legs, wrong = np.isin(range(22), human.LEGS), TRUTH.copy()
    wrong[:, legs, 0] += 0.1
    assert metrics.mpjpe(wrong, TRUTH, where=legs) == pytest.approx(0.1)
    assert metrics.mpjpe(wrong, TRUTH, where=~legs) == 0


def test_errors_of_rates():
    time = np.arange(6)[:, None, None] / 50
    assert metrics.acceleration_error(TRUTH + time**2 * [0, 4.9, 0], TRUTH, fps=50) == pytest.approx(9.8)
    fast, slow = (quaternions(time * [0, speed, 0]) for speed in (5, 3))
    assert metrics.transition_error(fast, slow) == pytest.approx(2 / 50, abs=1e-5)


def test_penetration_skate_and_contact():
    still = np.ones((5, 22, 3))
    still[:, human.TOES, 1] = [-0.04, 0.2]
    assert metrics.penetration(still) == pytest.approx({"below": 0.5, "frequency": 1 / 6, "distance": 0.02})
    sliding = still + np.arange(5)[:, None, None] * [0.03, 0, 0]
    assert metrics.foot_skate(sliding, fps=30) == pytest.approx(0.9)
    assert metrics.foot_skate(still, fps=30) == 0
    assert metrics.contact_accuracy(sliding, still, fps=30) == pytest.approx(7 / 8)
