"""Faults that last for a stretch are repaired, or else named."""

import csv

import numpy as np
import pytest
from synthetic import joints_of, squats, walk

import nrmf_jax
from benchmarks.accuracy.surface_scenes import wear_markers
from nrmf_jax import fit_joints, fit_markers, metrics
from nrmf_jax.body import human
from nrmf_jax.body.marker_sets import VICON
from nrmf_jax.cli import main
from nrmf_jax.detect.sides import order_of_joints

TRUTH = joints_of(walk())
GOOD = TRUTH + np.random.default_rng(0).normal(0, 0.01, TRUTH.shape)
SECOND = slice(30, 60)


def with_second(replacement):
    seen = GOOD.copy()
    seen[SECOND] = replacement
    return seen


def test_good_input_with_wild_points_raises_no_doubt(prior):
    rng = np.random.default_rng(1)
    wild = (rng.random((90, 22, 1)) < 0.03) * rng.normal(0, 0.25, GOOD.shape)
    assert not fit_joints(prior, GOOD + wild).doubtful.any()


def test_a_second_of_zeros_counts_as_missing(prior):
    zeros, missing = (fit_joints(prior, with_second(value)) for value in (0.0, np.nan))
    np.testing.assert_allclose(joints_of(zeros.motion), joints_of(missing.motion), atol=1e-4)
    assert list(np.flatnonzero(zeros.doubtful)) == list(range(30, 60))


def test_a_root_at_the_origin_is_not_taken_for_missing(prior):
    assert fit_joints(prior, TRUTH - TRUTH[:, :1], floor=None).observed.all()


def test_a_second_with_swapped_sides_is_put_right(prior):
    result = fit_joints(prior, with_second(GOOD[SECOND, human.MIRROR]))
    assert metrics.mpjpe(joints_of(result.motion)[SECOND], TRUTH[SECOND]) < 0.01 and not result.doubtful.any()


def test_a_second_of_no_body_is_doubtful(prior):
    doubtful = fit_joints(prior, with_second(GOOD[SECOND] + np.random.default_rng(1).normal(0, 0.4, (22, 3)))).doubtful
    assert doubtful[SECOND].all() and not doubtful[:25].any() and not doubtful[65:].any()


@pytest.mark.slow
def test_swapped_labels_of_the_feet_are_put_right(prior):
    worn = wear_markers(nrmf_jax.load_body(), walk(24), None, np.random.default_rng(0))
    left, right = ([VICON.index(side + name) for name in ("ANK", "HEE", "TOE", "MT5")] for side in "LR")
    seen = worn.copy()
    seen[8:18, left + right] = worn[8:18, right + left]
    assert np.linalg.norm(fit_markers(prior, seen, VICON, fps=30).markers - worn, axis=-1).max() < 0.02


def test_the_line_the_report_and_the_result_say_what_was_guessed(tmp_path, capsys):
    seen = with_second(np.nan)
    seen[:, [18, 20]] = np.nan
    np.save(tmp_path / "gap.npy", seen)
    assert main(["fit", f"{tmp_path}/gap.npy", "-o", f"{tmp_path}/out.npz", "--report", f"{tmp_path}/report.csv"]) == 0
    line = capsys.readouterr().out
    assert "30 of 90 frames lack evidence or disagree with it (30-59)" in line and "guessed: left arm" in line
    assert list(np.flatnonzero(np.load(tmp_path / "out.npz")["doubtful"])) == list(range(30, 60))
    with (tmp_path / "report.csv").open(encoding="utf-8-sig") as file:
        assert float(next(csv.DictReader(file))["doubtful"]) == pytest.approx(1 / 3, abs=1e-4)


def test_wild_points_beside_gaps_do_not_pass_for_swapped_sides():
    rng, truth = np.random.default_rng(0), joints_of(squats())
    for _ in range(100):
        seen = (
            truth
            + rng.normal(0, 0.015, truth.shape)
            + (rng.random((90, 22, 1)) < 0.03) * rng.normal(0, 0.25, truth.shape)
        )
        known = np.abs(np.arange(90)[:, None] - rng.integers(0, 90, 22)) > 15
        assert (order_of_joints(seen, known, 30) == np.arange(22)).all()
