import dataclasses
from pathlib import Path

import numpy as np
import pytest
from rigs import bvh_text, degrees_between, make_rig, rebound, shaken
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.errors import InputError
from nrmf_jax.io.bvh import read_bvh
from nrmf_jax.rigs.retarget import with_proportions
from nrmf_jax.rigs.rig import joint_positions
from nrmf_jax.tasks.takes import read_take, write_take


@pytest.fixture
def path(tmp_path):
    """A take in centimetres with Z up and an extra root."""
    rig, _ = make_rig("unreal", frames=12)
    rig = rebound(rig, [Rotation.identity()] * len(rig.names), scale=100, world=Rotation.from_euler("x", np.pi / 2))
    (tmp_path / "take.bvh").write_text(bvh_text(rig))
    return tmp_path / "take.bvh"


@pytest.mark.parametrize("suffix", [".bvh", ".npz"])
@pytest.mark.parametrize("keep", [False, True])
def test_a_written_motion_reads_back(path, suffix, keep):
    take, out = read_take(path), path.with_name("out" + suffix)
    write_take(out, take.motion, like=take if keep else None)
    again = read_take(out)
    assert ("Z up" in again.description) == keep
    assert degrees_between(again.motion.rotations, take.motion.rotations).max() < 1e-3
    np.testing.assert_allclose(joint_positions(again.motion), joint_positions(take.motion), atol=1e-5)


def test_a_smpl_file_gets_the_path_of_a_standard_body(path):
    take = read_take(path)
    write_take(path.with_suffix(".smpl"), take.motion, like=take)
    expected = joint_positions(with_proportions(take.motion, human.SKELETON))
    np.testing.assert_allclose(joint_positions(read_take(path.with_suffix(".smpl")).motion), expected, atol=1e-5)


def test_amass_keeps_its_hands_and_frame(tmp_path):
    rng = np.random.default_rng(0)
    arrays = {"poses": rng.normal(0, 0.3, (5, 156)), "trans": rng.normal(size=(5, 3)), "betas": rng.normal(size=16)}
    np.savez(tmp_path / "in.npz", **arrays, mocap_framerate=60)
    take = read_take(tmp_path / "in.npz")
    write_take(tmp_path / "out.npz", take.motion, like=take)
    with np.load(tmp_path / "out.npz") as written:
        for name, array in arrays.items():
            np.testing.assert_allclose(written[name], array, atol=1e-5)


def test_own_joints_go_both_ways(path):
    take = read_take(path, skeleton="own")
    assert take.motion.skeleton.names == read_bvh(path).animation.names
    np.testing.assert_allclose(joint_positions(take.motion)[:, 1], read_take(path).motion.translation, atol=1e-5)
    moved = dataclasses.replace(take.motion, translation=take.motion.translation + np.array([0, 1, 0]))
    write_take(path.with_stem("out"), moved, like=take)
    again = read_take(path.with_stem("out"), skeleton=take.motion.skeleton, up="z")
    np.testing.assert_allclose(joint_positions(again.motion), joint_positions(moved), atol=1e-5)


def test_another_tree_than_the_priors_is_refused(path):
    path.with_stem("other").write_text(bvh_text(make_rig("daz", frames=2)[0]))
    with pytest.raises(InputError, match=r"other\.bvh: its tree"):
        read_take(path.with_stem("other"), skeleton=read_take(path, skeleton="own").motion.skeleton)


def test_a_mapping_file_names_the_joints(path):
    text, expected = path.read_text(), read_take(path).motion
    for old, new in {"head": "tête", "hand_l": "main_g", "hand_r": "main_d", "foot_l": "pied_g"}.items():
        text = text.replace(old, new)
    path.write_text(text.replace("foot_r", "pied_d").replace("lowerarm", "avant_bras"), encoding="utf-8")
    take = read_take(path, mapping=Path(__file__).parents[1] / "fixtures" / "mapping_v1.json")
    np.testing.assert_array_equal(take.motion.rotations, expected.rotations)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{\n,", "line 2: not JSON"),
        ("[]", "one object"),
        ("[" * 99999, "one object"),
        ('{"version": 2}', "newer"),
        ('{"head": "a", "Head": "b"}', "twice"),
        ('{"head": "tête"}', "line 1: not UTF-8"),
    ],
    ids=range(6),
)
def test_a_bad_mapping_file_is_refused(path, content, message):
    path.with_suffix(".json").write_text(content, encoding="cp1252")
    with pytest.raises(InputError, match=message):
        read_take(path, mapping=path.with_suffix(".json"))


def test_another_length_cannot_go_back_on_the_rig(path):
    take = read_take(path)
    short = dataclasses.replace(take.motion, rotations=take.motion.rotations[:5])
    with pytest.raises(InputError, match="keep its length"):
        write_take(path.with_stem("out"), short, like=take)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(("rig", "limit"), [("motionbuilder", 0.015), ("daz", 0.05)])
def test_one_take_on_three_rigs_retargets_alike(real_data, rig, limit):
    def joints(name):
        motion = read_take(real_data("formats") / "one_take_three_rigs" / name).motion
        points = joint_positions(with_proportions(motion, human.SKELETON))[-316:]  # Without the added T-pose.
        return points - points[:, :1]

    assert np.linalg.norm(joints(f"07_01_{rig}.bvh") - joints("07_01.amc"), axis=-1).mean() < limit


@pytest.mark.slow
def test_real_exporters_stand_bend_and_round_trip(real_data, tmp_path):
    not_bodies = ("pybvh_full_precision_frame_time", "pybvh_rotation_first_root")
    files = [file for file in sorted((real_data("formats") / "bvh").iterdir()) if file.stem not in not_bodies]
    assert len(files) == 9
    for file in files:
        take, original = read_take(file), read_bvh(file)
        joints = joint_positions(take.motion)
        assert 1.1 < np.median(joints[:, 15, 1] - joints[:, human.TOES, 1].min(1)) < 1.8, file
        elbows = Rotation.from_quat(take.motion.rotations[:, [18, 19]], scalar_first=True).as_rotvec().mean(0)
        assert elbows[0, 1] < 0 < elbows[1, 1], file
        write_take(tmp_path / "out.bvh", take.motion, like=take)
        np.testing.assert_allclose(read_bvh(tmp_path / "out.bvh").values, original.values, atol=1e-6)
        (tmp_path / "noisy.bvh").write_text(bvh_text(shaken(original.animation.every(5))))
        assert read_take(tmp_path / "noisy.bvh").description.split(";")[0] == take.description.split(";")[0]
