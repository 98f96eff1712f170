import dataclasses

import jax
import numpy as np
import pytest

import nrmf_jax
from benchmarks.accuracy.surface_scenes import scan, wear_markers
from nrmf_jax import InputError, Motion, fit_markers, fit_points, metrics, solve_pose
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.marker_sets import VICON
from nrmf_jax.body.posing import world_frames
from nrmf_jax.fitting.marker_geometry import rough_joints

LIMBS = human.indices("hip", "knee", "ankle", "shoulder", "elbow", "wrist")


@pytest.fixture(scope="module")
def body():
    return nrmf_jax.load_body()


@pytest.fixture(scope="module")
def walk():
    """A made-up walk, far from the origin and at an angle to the axes."""
    time = np.arange(24) / 30
    rotations = np.tile(quat.IDENTITY, (len(time), 22, 1))
    rotations[:, 0] = quat.exp(np.array([0, 2.0, 0]))
    for side, sign in (("left", 1), ("right", -1)):
        swing = sign * np.sin(6 * time)
        for part, order, angles in (
            ("hip", "X", [-0.15 - 0.35 * swing]),
            ("knee", "X", [0.4 - 0.3 * sign * np.cos(6 * time + 0.6)]),
            ("shoulder", "XZ", [0.3 * swing, 0 * time - 1.2 * sign]),
            ("elbow", "Y", [0 * time - 0.6 * sign]),
        ):
            rotations[:, human.NAMES.index(f"{side}_{part}")] = quat.from_euler(order, np.stack(angles, -1))
    translation = np.array([40, 0.93, -7]) + time[:, None] * [np.sin(2), 0, np.cos(2)]
    return Motion(human.SKELETON, np.float32(rotations), np.float32(translation), 30.0)


def limb_error(motion, truth):
    return metrics.mpjpe(world_frames(motion)[0][:, LIMBS], world_frames(truth)[0][:, LIMBS])


def test_rough_joints_know_which_of_them_to_trust(body, walk):
    markers = wear_markers(body, walk, None, np.random.default_rng(0))
    markers[12:][markers[12:, :, 1] < 0.8] = np.nan
    joints, expected = rough_joints(VICON, markers, np.isfinite(markers).all(-1))
    assert metrics.mpjpe(joints[:12], world_frames(walk)[0][:12]) < 0.04
    assert expected[:12].max() < 0.075 < expected[12:, human.LEGS].min()


@pytest.mark.slow
def test_markers_are_fitted_through_gaps_strays_and_a_swap(prior, body, walk):
    worn = wear_markers(body, walk, None, np.random.default_rng(0))
    seen, knees = worn.copy(), [VICON.index("LKNE"), VICON.index("RKNE")]
    seen[5:15, VICON.index("LELB")], seen[18:20, knees] = np.nan, worn[18:20, knees[::-1]]
    fit = fit_markers(prior, np.concatenate([seen, 0 * seen[:, :1]], 1), [*VICON, "*41"], fps=30)
    errors = np.linalg.norm(fit.markers[:, :41] - worn, axis=-1)
    assert fit.converged and limb_error(fit.motion, walk) < 0.03
    assert (
        errors.mean() < 0.006 and errors[5:15, VICON.index("LELB")].max() < 0.02 and errors[18:20, knees].max() < 0.03
    )
    assert np.isnan(fit.markers[:, 41]).all()


@pytest.mark.slow
def test_a_rigid_marker_with_an_unknown_name_is_fitted(prior, body, walk):
    worn, column = wear_markers(body, walk, None, np.random.default_rng(0)), VICON.index("LSHN")
    seen = worn.copy()
    seen[8:12, column] = np.nan
    fit = fit_markers(prior, seen, ["wand" if name == "LSHN" else name for name in VICON], fps=30)
    assert np.linalg.norm(fit.markers[:, column] - worn[:, column], axis=-1).max() < 0.01


@pytest.mark.slow
def test_the_lower_body_alone_carries_a_whole_trunk(prior, body, walk):
    worn = wear_markers(body, walk, None, np.random.default_rng(0))[:, VICON.index("LFWT") :]
    unseen = np.full((len(worn), 41 - worn.shape[1], 3), np.nan)  # as many markers as above compile nothing new
    labels = [*VICON[VICON.index("LFWT") :], *(f"LTH{number}" for number in range(unseen.shape[1]))]
    fit = fit_markers(prior, np.concatenate([worn, unseen], 1), labels, fps=30)
    errors = np.linalg.norm(world_frames(fit.motion)[0] - world_frames(walk)[0], axis=-1)
    assert fit.converged and errors[:, human.LEGS].mean() < 0.03 and errors[:, human.indices("head")].max() < 0.15
    assert not fit.observed[:, human.indices("spine3", "head", "shoulder", "wrist")].any()


@pytest.mark.slow
def test_one_view_of_points_gives_the_motion_despite_strays_and_empty_frames(prior, body, walk):
    clouds, sensor = scan(body, walk, None, np.random.default_rng(0))
    clouds[10] = clouds[11] = np.zeros((0, 3))
    fit = fit_points(prior, body, clouds, sensor=sensor)
    assert limb_error(fit.motion, walk) < 0.07 and fit.residual < 0.015


@pytest.mark.slow
def test_inverse_kinematics_meets_its_targets_in_different_ways(prior, walk):
    truth = world_frames(walk)[0][3]
    targets = truth.copy()
    targets[human.LEGS] = np.nan
    poses = solve_pose(prior, jax.random.key(0), targets, skeleton=walk.skeleton)
    joints = world_frames(Motion(walk.skeleton, poses.rotations, poses.joints[:, 0], 1.0))[0]
    assert metrics.mpjpe(joints, truth, where=np.isfinite(targets[:, 0])) < 0.01
    assert joints[:, human.LEGS].std(0).mean() > 0.015
    assert nrmf_jax.pose_distance(prior, poses.rotations[:, 1:]).max() < 3 * prior.statistics.quantiles[0, -10]


def test_vertex_error_of_a_shift_is_its_length(body, walk):
    moved = dataclasses.replace(walk, translation=walk.translation + np.float32([0.03, 0.04, 0]))
    assert metrics.vertex_error(moved, walk, body) == pytest.approx(0.05, abs=1e-4)
    assert metrics.vertex_error(moved, walk, body, align="root") < 1e-4


def test_bad_arguments_are_refused(prior, body, walk):
    markers, key = wear_markers(body, walk, None, np.random.default_rng(0)), jax.random.key(0)
    for message, call in {
        "units": lambda: fit_markers(prior, 1000 * markers, VICON, fps=30),
        "shape": lambda: fit_markers(prior, markers[:, 1:], VICON, fps=30),
        "no frame holds": lambda: fit_markers(prior, np.nan * markers, VICON, fps=30),
        "frame rate": lambda: fit_markers(prior, markers, VICON, fps=0),
        "no frame has": lambda: fit_points(prior, body, []),
        "sensor": lambda: fit_points(prior, body, markers, sensor=(0, 1)),
        "tail": lambda: solve_pose(prior, key, np.zeros((1, 3)), labels=["tail"]),
        "every target": lambda: solve_pose(prior, key, np.full((22, 3), np.nan)),
    }.items():
        with pytest.raises(InputError, match=message):
            call()
