"""Characters and fingers. The results are played by the tests' own glTF player."""

import dataclasses
import json

import numpy as np
import pytest
from rigs import LIMBS, along_bones, bvh_text, make_rig, rebound, with_fingers, world_positions
from scenes import Document, parse, played
from scipy.spatial.transform import Rotation

from nrmf_jax import InputError, load_body, read_take, write_take
from nrmf_jax.body import human
from nrmf_jax.body.model import make_body
from nrmf_jax.body.motion import Motion
from nrmf_jax.io.bvh import read_bvh
from nrmf_jax.rigs.rig import joint_positions

FRAMES = 16
TIMES = np.arange(FRAMES) / 30
UPPER, LOWER = [0, 1, 2, 3, 6, 7, 8, 9], [2, 3, 4, 5, 8, 9, 10, 11]  # the ends of each bone, among LIMBS


def squat():
    """With both feet flat and still, toes 2 cm above the floor, and moving arms."""
    offsets = human.SKELETON.offsets.copy()
    offsets[human.indices("knee", "ankle"), ::2] = 0
    bend, turns = 0.2 + 0.6 * np.sin(TIMES * 3) ** 2, np.zeros((FRAMES, 22, 3))
    for part, share in {"hip": -1, "knee": 2, "ankle": -1, "spine2": 0.5}.items():
        turns[:, human.indices(part), 0] = share * bend[:, None]
    turns[:, [16, 17], 2] = np.outer(bend, [-1, 1])
    turns[:, [18, 19], 1] = np.outer(bend, [-1, 1])
    turns[:, 20, 0] = 1.2
    rotations = Rotation.from_rotvec(turns).as_quat(scalar_first=True)
    motion = Motion(human.SKELETON.with_offsets(offsets), rotations, np.zeros((FRAMES, 3)), 30.0)
    return dataclasses.replace(motion, translation=[0.1, 0.02, 0] - joint_positions(motion)[:, 10])


SQUAT = squat()


def figure(path, rig, *, a_pose=True):
    """A GLB of the rig with random joint frames, whose arms rest 45 degrees down."""
    rest = np.zeros((1, len(rig.names), 3))
    for joint, name in enumerate(rig.names):
        if a_pose and name.endswith(("tArm", "Shldr", "UpperArm", "upperarm_l", "upperarm_r")):
            rest[0, joint, 2] = -0.8 * np.sign(rig.offsets[joint, 0])
    rig = dataclasses.replace(rig, rotations=Rotation.from_rotvec(rest).as_quat(scalar_first=True), positions={})
    rig = rebound(rig, list(Rotation.random(len(rig.names), np.random.default_rng(0))), scale=100)
    document = Document(rig, rest=rig.rotations[0], armature={"scale": [0.01] * 3})
    return document.save(path)


def degrees(a, b):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * b, -1)))


def bones(limbs):
    return limbs[:, LOWER] - limbs[:, UPPER]


@pytest.mark.parametrize("family", ["five spines", "daz", "biped", "bare"])
def test_limbs_point_as_in_the_source_on_any_rig(tmp_path, family):
    rig, joints = make_rig(family)
    write_take(tmp_path / "out.glb", SQUAT, character=figure(tmp_path / "hero.glb", rig))
    limbs = played(tmp_path / "out.glb", [rig.names[joint] for joint in joints], TIMES)[..., :3, 3]
    assert degrees(bones(limbs), bones(joint_positions(SQUAT)[:, LIMBS])).max() < 2


def test_feet_stay_planted_on_the_floor_with_other_proportions(tmp_path):
    rig, joints = make_rig("mixamo")
    offsets = rig.offsets.copy()
    offsets[joints[:6]] *= np.repeat([[2, 1, 1], [1, 0.4, 1], [1, 0.9, 1]], 2, 0)
    offsets[0, 1] = 0.05 + 0.164 + 0.36 + 0.06 + 0.04  # The toe joints are 4 cm up.
    hero = figure(tmp_path / "hero.glb", dataclasses.replace(rig, offsets=offsets))
    with pytest.raises(InputError, match=r"hero\.mapping\.json"):
        write_take(tmp_path / "out.glb", SQUAT, character=hero)
    (tmp_path / "hero.mapping.json").write_text(json.dumps({"head": "Head"}))
    write_take(tmp_path / "out.glb", SQUAT, character=hero)
    names = [*(rig.names[joint] for joint in joints), "LeftToeBase", "RightToeBase"]
    points = played(tmp_path / "out.glb", names, TIMES)[..., :3, 3]
    assert np.ptp(points[:, -2:], axis=0).max() < 0.003
    np.testing.assert_allclose(points[:, -2:, 1], 0.04, atol=0.003)
    ours, theirs = (degrees(b[:, :2], b[:, 2:4]) for b in (bones(points), bones(joint_positions(SQUAT)[:, LIMBS])))
    assert np.abs(ours - theirs).max() < 8


def test_long_arms_do_not_reach_through_the_floor(tmp_path):
    rig, joints = make_rig("mixamo")
    offsets = rig.offsets.copy()
    offsets[joints[8:]] *= 2.8
    hero = figure(tmp_path / "hero.glb", dataclasses.replace(rig, offsets=offsets))
    rotations = SQUAT.rotations.copy()
    rotations[:, 16:20] = Rotation.from_rotvec([[0, 0, -1.5], [0, 0, 1.5], [0, -0.2, 0], [0, 0.2, 0]]).as_quat(
        scalar_first=True
    )
    write_take(tmp_path / "out.glb", dataclasses.replace(SQUAT, rotations=rotations), character=hero)
    wrists = played(tmp_path / "out.glb", ["LeftHand", "RightHand"], TIMES)[..., 1, 3]
    assert wrists.min() == pytest.approx(0.04, abs=0.01)


def test_twist_joints_and_extra_spine_joints_take_their_share(tmp_path):
    rig, _ = make_rig("five spines")
    forearm = rig.names.index("LeftForeArm")
    rig = dataclasses.replace(
        rig,
        names=(*rig.names, "LeftForeArmTwist"),
        parents=(*rig.parents, forearm),
        offsets=np.vstack([rig.offsets, [0.125, 0, 0]]),
    )
    hero = figure(tmp_path / "hero.glb", rig)
    write_take(tmp_path / "out.glb", SQUAT, character=hero)

    def turned(*names):
        """From each of these joints to the next, in degrees from the rest pose."""
        now, rest = (played(path, names, TIMES[-1:])[0, :, :3, :3] for path in (tmp_path / "out.glb", hero))
        turns = Rotation.from_matrix(now @ np.linalg.inv(rest))
        return np.degrees((turns[:-1].inv() * turns[1:]).magnitude())

    assert turned("LeftForeArm", "LeftForeArmTwist", "LeftHand") == pytest.approx([34.4, 34.4], abs=1.5)
    spine = turned("Spine", "Spine1", "Spine2", "Spine3", "Spine4")
    assert spine.sum() == pytest.approx(np.degrees(0.4), abs=0.5) and spine.max() < 0.8 * spine.sum()


def test_a_character_keeps_all_but_its_clips(tmp_path):
    hero = figure(tmp_path / "hero.glb", make_rig("mixamo")[0])
    write_take(tmp_path / "squat.glb", SQUAT, character=hero)
    before, after = parse(hero)[0], parse(tmp_path / "squat.glb")[0]
    assert before["nodes"] == after["nodes"] and [clip["name"] for clip in after["animations"]] == ["squat"]
    for name, message in (("a.npz", "cannot hold a character"), ("a.vrm", "no VRM avatar")):
        with pytest.raises(InputError, match=message):
            write_take(tmp_path / name, SQUAT, character=hero)


@pytest.mark.parametrize("suffix", [".bvh", ".glb"])
def test_a_bvh_lends_its_rig(tmp_path, suffix):
    rig, _ = make_rig("biped")
    rig = rebound(rig, along_bones(rig), scale=100, world=Rotation.from_euler("x", np.pi / 2))
    (tmp_path / "rig.bvh").write_text(bvh_text(rig))
    write_take(tmp_path / f"out{suffix}", SQUAT, character=tmp_path / "rig.bvh")
    limbs = joint_positions(read_take(tmp_path / f"out{suffix}").motion)[:, LIMBS]
    assert degrees(bones(limbs), bones(joint_positions(SQUAT)[:, LIMBS])).max() < 2
    if suffix == ".bvh":
        given, written = read_bvh(tmp_path / "rig.bvh"), read_bvh(tmp_path / "out.bvh")
        assert written.channels == given.channels and np.array_equal(written.animation.offsets, given.animation.offsets)


@pytest.fixture
def fist(tmp_path):
    (tmp_path / "fist.bvh").write_text(bvh_text(with_fingers(make_rig("mixamo", frames=FRAMES)[0])))
    return read_take(tmp_path / "fist.bvh")


@pytest.mark.parametrize(
    "how", [{}, {"metacarpals": True}, {"names": "bone{n}"}, {"names": "bone{n}", "metacarpals": True}]
)
def test_fingers_become_smpl_h_poses(tmp_path, how):
    rig = with_fingers(make_rig("mixamo", frames=FRAMES)[0], **how)
    rig.rotations[:, -4:] = (1, 0, 0, 0)  # The right little finger stays straight.
    (tmp_path / "a.bvh").write_text(bvh_text(rig))
    take = read_take(tmp_path / "a.bvh")
    assert write_take(tmp_path / "a.npz", take.motion, like=take) == ()
    hands = np.load(tmp_path / "a.npz")["poses"].reshape(FRAMES, 52, 3)[:, 22:].reshape(FRAMES, 2, 5, 3, 3)
    # Index and middle fingers curl about Z: the left ones clockwise.
    np.testing.assert_allclose(hands[-1, :, :2, 1:, 2], np.broadcast_to([[[-0.6]], [[0.6]]], (2, 2, 2)), atol=0.02)
    moved = np.linalg.norm(hands[-1] - hands[0], axis=-1)
    assert moved[1, 2].max() < 1e-4 and np.sum(moved > 0.55) == 27


@pytest.mark.parametrize("suffix", [".smpl", ".glb", ".vrma"])
def test_fingers_reach_a_character_by_way_of_any_format(tmp_path, fist, suffix):
    write_take(tmp_path / f"between{suffix}", fist.motion, like=fist)
    take = read_take(tmp_path / f"between{suffix}")
    hero = figure(tmp_path / "hero.glb", with_fingers(make_rig("unreal")[0], metacarpals=True))
    assert write_take(tmp_path / "out.glb", take.motion, like=take, character=hero) == ()
    names = [
        f"{side}Hand{finger}{k}" for k in (1, 2, 3, 4) for side in ("Left", "Right") for finger in ("Thumb", "Ring")
    ]
    ours = played(tmp_path / "out.glb", names, TIMES)[..., :3, 3]
    theirs = world_positions(fist.source.rig)[:, [fist.source.rig.names.index(name) for name in names]]
    assert degrees(*(x[:, 4:] - x[:, :-4] for x in (ours, theirs))).max() < 2


def model(name, more):
    """A body of random vertices about the human joints, with `more` as the parents of further joints."""
    rng, parents = np.random.default_rng(0), (*human.PARENTS, *more)
    others = ("jaw", "left_eye", "right_eye", *human.FINGERS) if name == "smplx" else ("left_hand", "right_hand")
    joints = np.vstack([load_body().joint_template, rng.normal(0, 0.3, (len(more), 3))])
    return make_body(
        name,
        human.NAMES + others,
        parents,
        template=joints,
        faces=np.array([[0, 1, 2]]),
        weights=np.eye(len(parents)),
        regressor=np.eye(len(parents)),
        shape_directions=rng.normal(0, 0.01, (len(parents), 3, 400)),
    )


def test_smpl_x_gets_the_fingers_and_sixteen_betas(tmp_path, fist):
    hands = [wrist if k % 3 == 0 else first + k - 1 for wrist, first in ((20, 25), (21, 40)) for k in range(15)]
    body = model("smplx", (15, 15, 15, *hands))
    write_take(tmp_path / "h.npz", fist.motion, like=fist)
    write_take(tmp_path / "x.npz", fist.motion, like=fist, body=body)
    result = np.load(tmp_path / "x.npz")
    assert result["poses"].shape == (FRAMES, 165) and result["betas"].shape == (16,) and result["betas"].any()
    np.testing.assert_array_equal(result["pose_hand"], np.load(tmp_path / "h.npz")["poses"][:, 66:])
    write_take(tmp_path / "x.glb", fist.motion, like=fist, body=body)
    document, array = parse(tmp_path / "x.glb")
    assert array(document["meshes"][0]["primitives"][0]["attributes"]["JOINTS_0"]).max() == 54


def test_fingers_that_are_left_out_are_mentioned(tmp_path, fist):
    hero = figure(tmp_path / "hero.glb", make_rig("bare")[0])
    assert "fingers" in write_take(tmp_path / "a.glb", fist.motion, like=fist, character=hero)[0]
    assert "fingers" in write_take(tmp_path / "a.npz", fist.motion, like=fist, body=model("smpl", (20, 21)))[0]


@pytest.mark.parametrize(
    ("given", "stored"), [(np.ones(10), 16), (np.r_[np.ones(9), np.zeros(291)], 16), (np.ones(300), 300)]
)
def test_betas_are_sixteen_unless_that_would_lose_some(tmp_path, given, stored):
    np.savez(tmp_path / "a.npz", poses=np.zeros((2, 165)), trans=np.zeros((2, 3)), betas=given, mocap_framerate=30)
    take = read_take(tmp_path / "a.npz")
    write_take(tmp_path / "b.npz", take.motion, like=take)
    betas = np.load(tmp_path / "b.npz")["betas"]
    assert betas.shape == (stored,) and betas.sum() == given.sum()
