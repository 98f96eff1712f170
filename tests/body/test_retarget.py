import dataclasses
import re

import numpy as np
import pytest
from rigs import FAMILIES, LIMBS, along_bones, degrees_between, make_rig, rebound, rotation, shaken, world_positions
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.rigs.recognition import identify, recognise
from nrmf_jax.rigs.retarget import bind, retarget, with_proportions
from nrmf_jax.rigs.rig import Animation, Stated, joint_positions
from nrmf_jax.rigs.write_back import steady_spares, write_back

Z_UP = Rotation.from_euler("x", 90, degrees=True)


def as_human(rig, **options):
    return retarget(rig, bind(rig, **options))


def unturned(rig):
    return [Rotation.identity()] * len(rig.names)


@pytest.mark.parametrize("family", FAMILIES)
def test_limb_joints_stay_where_the_rig_has_them(family):
    rig, limbs = make_rig(family)
    motion = as_human(rig)
    assert human.is_human(motion.skeleton)
    np.testing.assert_allclose(joint_positions(motion)[:, LIMBS], world_positions(rig)[:, limbs], atol=1e-3)
    assert np.linalg.norm(motion.skeleton.offsets[1:], axis=-1).min() > 0.015


@pytest.mark.parametrize("rename", [str.upper, str.lower, "mixamorig:{}".format, "Zoë 1_{}".format])
def test_case_and_prefixes_do_not_matter(rename):
    rig, _ = make_rig("mixamo")
    found = recognise([rename(name) for name in rig.names], rig.parents)
    assert found == recognise(rig.names, rig.parents)
    assert set(found) == set(human.NAMES)


def test_clavicles_may_hang_from_the_neck():
    rig, _ = make_rig("biped")
    neck = rig.names.index("Bip01 Neck")
    parents = tuple(neck if "Clavicle" in name else p for name, p in zip(rig.names, rig.parents, strict=True))
    assert recognise(rig.names, parents) == recognise(rig.names, rig.parents)


def test_the_spine_may_hang_beside_the_pelvis():
    rig, limbs = make_rig("unreal")
    parents = tuple(0 if name == "spine_01" else p for name, p in zip(rig.names, rig.parents, strict=True))
    offsets = rig.offsets.copy()
    offsets[1] = 0
    rig = dataclasses.replace(rig, parents=parents, offsets=offsets, positions={0: rig.positions[1]})
    rig.rotations[:, [0, 1]] = rig.rotations[:, [1, 0]]
    np.testing.assert_allclose(joint_positions(as_human(rig))[:, LIMBS], world_positions(rig)[:, limbs], atol=1e-3)


def test_ik_targets_are_not_limbs():
    rig, _ = make_rig("unreal")
    names = ("root", "ik_foot_root", "ik_foot_l", *rig.names[1:])
    parents = (-1, 0, 1, *(p + 2 * (p > 0) for p in rig.parents[1:]))
    assert names[recognise(names, parents)["left_ankle"]] == "foot_l"


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("heading", [0, 180])
def test_a_rig_whose_names_say_nothing_is_recognised_by_its_shape(family, heading):
    rig, _ = make_rig(family)
    rig = rebound(rig, along_bones(rig), scale=100, world=Z_UP * Rotation.from_euler("y", heading, degrees=True))
    unknown = dataclasses.replace(rig, names=tuple(f"bone{j}" for j in range(len(rig.names))))
    assert identify(unknown, None, Stated()) == recognise(rig.names, rig.parents)


def test_an_animal_on_all_fours_is_not_taken_for_a_humanoid():
    rig, limbs = make_rig("mixamo")
    offsets = rig.offsets.copy()
    offsets[limbs[2:6] + limbs[8:]] = (0, 0, 0.3)
    still = np.broadcast_to([1.0, 0, 0, 0], rig.rotations.shape)
    names = tuple(f"bone{j}" for j in range(len(rig.names)))
    with pytest.raises(InputError, match="`mapping`"):
        bind(dataclasses.replace(rig, names=names, offsets=offsets, rotations=still))


def test_rigify_splits_its_bones_in_two():
    rig, _ = make_rig("five spines")
    names = [re.sub("(Left|Right)ArmRoll", r"\1Arm.001", name) for name in rig.names]
    assert recognise(names, rig.parents) == recognise(rig.names, rig.parents)


def test_five_names_map_an_unknown_rig():
    rig, _ = make_rig("bare")
    found = recognise(rig.names, rig.parents)
    unknown = dataclasses.replace(rig, names=tuple(f"bone{j}" for j in range(len(rig.names))))
    mapping = {part: f"bone{joint}" for part, joint in found.items() if part.endswith(("wrist", "ankle", "head"))}
    np.testing.assert_array_equal(as_human(unknown, mapping=mapping).rotations, as_human(rig).rotations)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"tail": "Head"}, "key 'tail'"),
        ({"head": "Skull"}, "no joint of this rig"),
        ({"left_wrist": "RightHand"}, "both"),
        ({"left_knee": "LeftThumb"}, "both|does not hang"),
        ({"left_ankle": "Hips"}, "one body"),
    ],
)
def test_a_wrong_mapping_is_refused(mapping, message):
    with pytest.raises(InputError, match=message):
        bind(make_rig("mixamo")[0], mapping=mapping)


@pytest.mark.parametrize(("scale", "units"), [(1, "m"), (100, "cm"), (1000, "mm"), (1 / 0.0254, "in")])
@pytest.mark.parametrize(("world", "up"), [(None, "Y"), (Z_UP, "Z")])
def test_units_and_up_axis_are_detected(scale, units, world, up):
    rig, _ = make_rig("unreal")
    other = rebound(rig, unturned(rig), scale=scale, world=world)
    assert f"units {units}, {up} up" in bind(other).description == bind(shaken(other)).description
    np.testing.assert_allclose(joint_positions(as_human(other)), joint_positions(as_human(rig)), atol=1e-5)


def test_someone_lying_on_the_floor_does_not_change_the_up_axis():
    rig, _ = make_rig("mixamo")
    rig.rotations[:, 0] = Z_UP.as_quat(scalar_first=True)
    rig.positions[0][:] = [0, 0.3, 0]
    assert "Y up" in bind(rig).description


@pytest.mark.parametrize(("surge", "up"), [(0.3, "Y"), (0, "Z")], ids=["swimming", "standing on a platform"])
def test_after_an_upright_first_frame_a_body_along_z_needs_a_floor_for_z_to_be_up(surge, up):
    rig, _ = make_rig("mixamo")
    rig.rotations[:] = [1, 0, 0, 0]
    rig.rotations[1:, 0] = Z_UP.as_quat(scalar_first=True)
    rig.positions[0][:] = np.array([0, 2, 3]) + np.outer(np.sin(np.arange(len(rig.rotations))), [0, 0, surge])
    assert f"{up} up" in bind(rig).description and "give `up=" in bind(rig).description


@pytest.mark.parametrize(
    ("turn", "surge", "along"), [([90, 0, 0], 1.0, "z"), ([0, 0, 90], 0, "-x")], ids=["swimming", "lying still"]
)
def test_a_body_that_lies_throughout_without_a_floor_stays_lying_and_the_doubt_is_stated(turn, surge, along):
    rig, _ = make_rig("mixamo")
    rig.rotations[:] = [1, 0, 0, 0]
    rig.rotations[:, 0] = Rotation.from_rotvec(turn, degrees=True).as_quat(scalar_first=True)
    rig.positions[0][:] = np.array([5, 9, 9]) + np.outer(np.sin(np.arange(len(rig.rotations))), [0, 0, surge])
    assert "Y up" in bind(rig).description and f"`up='{along}'`" in bind(rig).description
    assert "`up" not in bind(rig, up="y").description


def test_a_mapping_finds_names_however_their_accents_and_spaces_are_stored():
    rig, _ = make_rig("mixamo")
    head = recognise(rig.names, rig.parents)["head"]
    names = (*rig.names[:head], "la t\xeate", *rig.names[head + 1 :])
    assert recognise(names, rig.parents, {"head": "la\xa0te\u0302te"})["head"] == head


def test_detection_can_be_overridden():
    rig, _ = make_rig("mixamo")
    binding = bind(rig, units=0.5, up="z", rest="first")
    assert "units 0.5 m, Z up, rest pose first frame" in binding.description
    np.testing.assert_allclose(retarget(rig, binding).translation, Z_UP.inv().apply(rig.positions[0]) / 2, atol=1e-6)


def a_pose(rig):
    """Arms 50 degrees down and legs 20 degrees out, about the shoulder and the hip."""
    angles = {"Arm": -50, "For": -50, "Han": -50, "Thu": -50, "UpL": 20, "Leg": 20, "Foo": 20, "Toe": 20}
    frames = []
    for name in rig.names:
        part = name.removeprefix("Left").removeprefix("Right").removeprefix("left").removeprefix("right")[:3]
        frames.append(Rotation.from_euler("z", -angles.get(part, 0) * (1 if "eft" in name else -1), degrees=True))
    return frames


def twisted_limbs(rig):
    turns = {"Arm": ("x", 30), "UpLeg": ("y", 25), "Leg": ("y", 25), "ForeArm": ("x", 30), "Foot": ("x", 15)}
    turns["ToeBase"] = turns["Foot"]
    return [Rotation.from_euler(*turns.get(name.removeprefix("Left"), ("x", 0)), degrees=True) for name in rig.names]


@pytest.mark.parametrize("frames", [a_pose, twisted_limbs, along_bones])
def test_rotations_do_not_depend_on_the_rest_pose(frames):
    rig, limbs = make_rig("mixamo")
    other = rebound(rig, frames(rig))
    assert ("from the motion" in bind(other).description) == (frames is along_bones)
    assert degrees_between(as_human(other).rotations[:, LIMBS], rig.rotations[:, limbs]).max() < 0.5
    assert degrees_between(as_human(other).rotations, as_human(rig).rotations).max() < 0.5


def test_the_first_frame_can_be_the_rest_pose():
    rig, _ = make_rig("mixamo")
    rig.rotations[0] = [1, 0, 0, 0]
    other = rebound(rig, list(Rotation.random(len(rig.names), np.random.default_rng(0))))
    assert degrees_between(as_human(other, rest="first").rotations, as_human(rig).rotations).max() < 2


def test_noise_barely_moves_the_rest_pose():
    rig, _ = make_rig("mixamo", frames=300)
    rig = rebound(rig, along_bones(rig))
    assert degrees_between(retarget(rig, bind(shaken(rig))).rotations, as_human(rig).rotations).max() < 6


@pytest.mark.parametrize("frames", [1, 2, 3])
def test_the_shortest_takes_go_both_ways(frames):
    rig, _ = make_rig("five spines", frames=frames)
    binding = bind(rig)
    wanted = retarget(shaken(rig), binding)
    assert degrees_between(retarget(write_back(rig, binding, wanted), binding).rotations, wanted.rotations).max() < 0.01


def test_a_missing_rotation_affects_only_its_own_joint():
    rig, _ = make_rig("five spines")
    whole = as_human(rig)
    rig.rotations[10:20, rig.names.index("LeftForeArm")] = np.nan
    rig.positions[1][30] = np.nan
    binding = bind(rig)
    motion = retarget(rig, binding)
    frames, joints = np.nonzero(np.isnan(motion.rotations).any(-1))
    assert list(frames) == list(range(10, 20)) and set(joints) == {human.NAMES.index("left_elbow")}
    assert list(np.flatnonzero(np.isnan(motion.translation).any(-1))) == [30]
    np.testing.assert_array_equal(np.isnan(write_back(rig, binding, motion).rotations), np.isnan(rig.rotations))
    assert np.isfinite(world_positions(write_back(rig, binding, whole))).all()


def test_other_proportions_scale_the_path_with_the_legs():
    motion = as_human(make_rig("mixamo")[0])
    twice = with_proportions(motion, motion.skeleton.with_offsets(2 * motion.skeleton.offsets))
    np.testing.assert_allclose(joint_positions(twice), 2 * joint_positions(motion), atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_unchanged_motion_gives_the_unchanged_take(family):
    rig = shaken(make_rig(family)[0])
    binding = bind(rig)
    again = write_back(rig, binding, retarget(rig, binding))
    assert degrees_between(again.rotations, rig.rotations).max() < 1e-3
    np.testing.assert_allclose(world_positions(again), world_positions(rig), atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_clean_motion_cleans_every_joint_of_the_body(family):
    clean, _ = make_rig(family, frames=200)
    clean = rebound(clean, along_bones(clean), scale=100, world=Z_UP)
    noisy = shaken(clean)
    binding = bind(noisy)
    result = write_back(noisy, binding, retarget(clean, binding))
    thumbs = np.array(["Thumb" in name for name in clean.names])
    np.testing.assert_array_equal(result.rotations[:, thumbs], noisy.rotations[:, thumbs])
    assert np.linalg.norm(world_positions(result) - world_positions(clean), axis=-1).mean() < 0.1  # Centimetres.
    # The noise was 8 degrees. Beneath it, spare spine and neck joints had 3 degrees of motion that may be lost.
    errors = degrees_between(result.rotations, clean.rotations).mean(0)
    assert errors[~thumbs].max() < 4
    assert errors[np.ptp(clean.rotations, axis=0).max(-1) < 1e-9].max(initial=0) < 1.5


def test_a_change_to_some_frames_leaves_the_others():
    rig = shaken(make_rig("five spines")[0])
    binding = bind(rig)
    motion = retarget(rig, binding)
    motion.rotations[40:50] = motion.rotations[40]
    moved = degrees_between(write_back(rig, binding, motion).rotations, rig.rotations).max(1)
    assert moved[:35].max() < 1e-3 and moved[55:].max() < 1e-3 and moved[45] > 5


def test_steadying_stills_an_extra_root_and_spares_a_clean_take():
    rig, _ = make_rig("unreal")
    binding = bind(rig)
    assert degrees_between(steady_spares(shaken(rig), binding).rotations[:, 0], rig.rotations[:, 0]).mean() < 1.5
    assert degrees_between(steady_spares(rig, binding).rotations, rig.rotations).mean(0).max() < 0.1


def test_host_kinematics_agree_with_scipy():
    rng = np.random.default_rng(0)
    motion = Motion(human.SKELETON, rotation(rng.normal(size=(4, 22, 4))).as_quat(), rng.normal(size=(4, 3)), 30)
    np.testing.assert_allclose(joint_positions(motion), world_positions(Animation.from_motion(motion)), atol=1e-9)
