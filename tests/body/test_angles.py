import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.angles import reference
from nrmf_jax import InputError, Motion, Skeleton, joint_angles, viz, write_take
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.marker_sets import VICON, marker_sites
from nrmf_jax.body.posing import world_frames
from nrmf_jax.detect.markers import read_marker_take
from nrmf_jax.io.angle_files import read_mot
from nrmf_jax.io.marker_files import read_markers

# Limbs that lie along the axes, so that the anatomical position is two plain turns from the T-pose.
OFFSETS = np.array(human.SKELETON.offsets)
OFFSETS[human.indices("knee", "ankle")] *= [0, 1, 0]
OFFSETS[human.indices("elbow", "wrist")] *= [1, 0, 0]
SQUARE = human.SKELETON.with_offsets(OFFSETS)
OURS = Rotation.from_euler("y", -90, degrees=True)  # takes OpenSim's X, which is forward, to our Z


def posed(angles):
    """The motion that has these coordinates, built as OpenSim's model chains its joints."""

    def turn(axes, names, signs=(1, 1, 1)):
        values = np.stack([sign * angles[name] for name, sign in zip(names.split(), signs, strict=False)], -1)
        return Rotation.from_euler(axes, values, degrees=True)

    pelvis = turn("ZXY", "pelvis_tilt pelvis_list pelvis_rotation")
    trunk = pelvis * turn("ZXY", "lumbar_extension lumbar_bending lumbar_rotation")
    world = {"pelvis": pelvis, "spine1": trunk}
    for side, sign in (("right", 1), ("left", -1)):
        s, signs = side[0], (1, sign, sign)
        thigh = pelvis * turn("ZXY", f"hip_flexion_{s} hip_adduction_{s} hip_rotation_{s}", signs)
        shank = thigh * turn("Z", f"knee_angle_{s}", [-1])
        foot = shank * turn("ZX", f"ankle_angle_{s} subtalar_angle_{s}", signs)
        humerus = trunk * turn("ZXY", f"arm_flex_{s} arm_add_{s} arm_rot_{s}", signs)
        ulna = humerus * turn("Z", f"elbow_flex_{s}")
        hand = ulna * turn("YZX", f"pro_sup_{s} wrist_flex_{s} wrist_dev_{s}", (sign, 1, sign))
        lowered, supinated = (
            Rotation.from_euler(*each, degrees=True) for each in (("x", 90 * sign), ("y", -90 * sign))
        )
        parts = {"hip": thigh, "knee": shank, "ankle": foot, "shoulder": humerus * lowered, "elbow": ulna * lowered}
        parts["wrist"] = hand * supinated * lowered
        world |= {f"{side}_{part}": rotation for part, rotation in parts.items()}
    frames = []
    for name, parent in zip(human.NAMES, human.PARENTS, strict=True):
        frames.append(world[name] * OURS.inv() if name in world else frames[parent])
    local = [frames[0], *(frames[human.PARENTS[joint]].inv() * frames[joint] for joint in range(1, 22))]
    rotations = np.stack([each.as_quat(scalar_first=True) for each in local], 1)
    return Motion(SQUARE, rotations, np.tile([0, 0.95, 0], (len(rotations), 1)), 50.0)


def at_rest(frames=3, skeleton=SQUARE):
    return Motion(skeleton, np.tile(quat.IDENTITY, (frames, 22, 1)), np.tile([0, 0.95, 0], (frames, 1)), 30.0)


@pytest.fixture(scope="module")
def angles():
    rng = np.random.default_rng(0)
    ranges = {"knee": (-5, 140), "elbow": (0, 140), "hip_flex": (-30, 120), "pro_sup": (0, 170), "arm_flex": (-40, 170)}
    names = [name for name in joint_angles(at_rest()) if name not in ("time", "pelvis_tx", "pelvis_ty", "pelvis_tz")]
    spans = [next((span for part, span in ranges.items() if name.startswith(part)), (-35, 35)) for name in names]
    return {name: rng.uniform(*span, 40) for name, span in zip(names, spans, strict=True)}


def test_the_coordinates_of_a_posed_model_come_back(angles):
    found = joint_angles(posed(angles))
    for name, values in angles.items():
        np.testing.assert_allclose(found[name], values, atol=1e-3, err_msg=name)
    assert found["time"][-1] == pytest.approx(39 / 50)


def test_signs_agree_with_where_the_limbs_go(angles):
    """The body faces +X, and its right is +Z."""
    for name, joint, direction in (
        ("hip_flexion_l", "left_knee", [1, 0, 0]),
        ("hip_adduction_l", "left_knee", [0, 0, 1]),
        ("hip_adduction_r", "right_knee", [0, 0, -1]),
        ("hip_rotation_r", "right_foot", [0, 0, -1]),
        ("knee_angle_r", "right_ankle", [-1, 0, 0]),
        ("ankle_angle_l", "left_foot", [0, 1, 0]),
        ("lumbar_extension", "head", [-1, 0, 0]),
        ("arm_add_l", "left_elbow", [0, 0, 1]),
        ("elbow_flex_r", "right_wrist", [1, 0, 0]),
    ):
        joints = world_frames(posed({each: np.array([0, 20.0 * (each == name)]) for each in angles}))[0]
        assert np.diff(joints[:, human.NAMES.index(joint)], axis=0) @ direction > 0.03, name


def test_an_arm_rises_sideways_past_the_shoulder_and_a_body_spins_without_jumps(angles):
    sweep = {name: np.zeros(18) for name in angles}
    sweep |= {"arm_add_r": np.linspace(0, -170, 18), "pelvis_rotation": np.linspace(0, 700, 18)}
    found = joint_angles(posed(sweep))
    for name in ("arm_add_r", "pelvis_rotation"):
        np.testing.assert_allclose(found[name], sweep[name], atol=1e-3)


def test_a_knee_that_bends_off_its_axis_is_a_rotated_hip():
    motion = at_rest(1)
    motion.rotations[0, human.NAMES.index("right_knee")] = quat.exp(np.pi / 2 * np.array([np.cos(0.5), 0, np.sin(0.5)]))
    found = joint_angles(motion)
    assert found["knee_angle_r"] == pytest.approx(90, abs=0.5)
    assert found["hip_rotation_r"] == pytest.approx(-np.degrees(0.5), abs=1.5)


def test_markers_calibrate_a_pelvis_and_feet_that_the_fit_has_tilted():
    motion = at_rest()
    motion.rotations[:, 0] = quat.exp(np.radians([15, 0, 0]))
    motion.rotations[:, human.indices("hip")] = quat.exp(np.radians([-15, 0, 0]))
    motion.rotations[:, human.indices("ankle")] = quat.exp(np.radians([8, 0, 0]))
    drop = 0.2 * np.tan(np.radians(6))
    markers = np.tile([[0.12, 1, 0.1], [-0.12, 1, 0.1], [0, 1 + drop, -0.1]], (3, 1, 1))
    plain, calibrated = joint_angles(motion), joint_angles(motion, markers=markers, labels=["L.ASIS", "R.ASIS", "SACR"])
    np.testing.assert_allclose([plain["hip_flexion_l"][0], plain["ankle_angle_r"][0]], [15, -8], atol=1e-3)
    np.testing.assert_allclose([calibrated["hip_flexion_l"], calibrated["ankle_angle_r"]], 0, atol=1e-3)


def test_files_hold_the_angles_and_missing_rotations_stay_missing(angles, tmp_path):
    motion = posed(angles)
    motion.rotations[3, human.NAMES.index("left_ankle")] = np.nan
    for name in ("a.mot", "a.csv"):
        write_take(tmp_path / name, motion)
    mot, csv = read_mot(tmp_path / "a.mot"), np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert tuple(mot) == csv.dtype.names and np.isnan(mot["ankle_angle_l"]).nonzero()[0].tolist() == [3]
    np.testing.assert_allclose([mot["knee_angle_l"], csv["knee_angle_l"]], [angles["knee_angle_l"]] * 2, atol=1e-3)
    assert viz.angle_plot({"$a^": mot, "b": joint_angles(motion)}).size == (1200, 800)


def test_a_motion_file_in_radians_is_read_in_degrees(tmp_path):
    (tmp_path / "a.mot").write_text("inDegrees=no\nendheader\ntime\tpelvis_tx\tknee_angle_r\n0.5\t2\t1.5707963\n")
    np.testing.assert_allclose(list(read_mot(tmp_path / "a.mot").values()), [[0.5], [2], [90]], atol=1e-4)


def test_fitted_markers_keep_their_labels_and_other_motions_get_virtual_ones(tmp_path):
    motion = at_rest(skeleton=human.SKELETON)
    markers = marker_sites(VICON[:4]).on(*world_frames(motion), motion.skeleton.offsets)
    markers[:, 3] = np.nan
    write_take(tmp_path / "a.trc", motion, markers=markers, labels=["R knee", "A", "A", "unused"])
    file = read_markers(tmp_path / "a.trc")
    assert (file.labels, file.fps, file.units) == (("R_knee", "A", "A_2"), 30, "mm")
    np.testing.assert_allclose(file.positions, 1000 * markers[:, :3], atol=1e-3)

    write_take(tmp_path / "b.trc", motion)
    take = read_marker_take(tmp_path / "b.trc")
    knee = take.positions[:, [take.labels.index("LKNE"), take.labels.index("LKNM")]].mean(1)
    np.testing.assert_allclose(knee, world_frames(motion)[0][:, human.NAMES.index("left_knee")], atol=1e-5)
    assert take.up == "y" and not take.skipped


def test_the_conventional_gait_model_finds_the_same_flexion_in_the_virtual_markers(angles, tmp_path):
    ranges = {"hip_flexion": (0, 70), "knee_angle": (0, 100), "ankle_angle": (0, -20)}
    still = {name: np.zeros(30) for name in angles}
    sweep = {
        f"{name}_{side}": np.r_[np.zeros(5), np.linspace(*span, 25)] for name, span in ranges.items() for side in "rl"
    }
    write_take(tmp_path / "a.trc", posed(still | sweep))
    file = read_markers(tmp_path / "a.trc")
    found = reference(dict(zip(file.labels, file.positions.swapaxes(0, 1) / 1000, strict=True)))
    for name, values in sweep.items():
        np.testing.assert_allclose(found[name], values, atol=5, err_msg=name)


def test_opensim_loads_the_files(angles, tmp_path):
    opensim = pytest.importorskip("opensim", reason="OpenSim is too large for the extra [test]")
    for name in ("a.mot", "a.trc"):
        write_take(tmp_path / name, posed(angles))
    knee = opensim.TimeSeriesTable(str(tmp_path / "a.mot")).getDependentColumn("knee_angle_r").to_numpy()
    np.testing.assert_allclose(knee, angles["knee_angle_r"], atol=1e-3)
    assert opensim.Storage(str(tmp_path / "a.mot")).isInDegrees()
    assert opensim.TimeSeriesTableVec3(str(tmp_path / "a.trc")).getNumRows() == 40


def test_what_has_no_joint_angles_is_refused(tmp_path):
    chain = Motion(Skeleton(("a", "b"), (-1, 0), np.eye(3)[:2]), np.tile(quat.IDENTITY, (3, 2, 1)), np.eye(3), 30.0)
    with pytest.raises(InputError, match="human joints"):
        write_take(tmp_path / "a.mot", chain)
    with pytest.raises(InputError, match="one take"):
        joint_angles(dataclasses.replace(at_rest(), rotations=at_rest().rotations[None]))
    with pytest.raises(InputError, match="one for each"):
        joint_angles(at_rest(), markers=np.zeros((3, 2, 3)), labels=["LASI"])
    assert not list(tmp_path.iterdir())
