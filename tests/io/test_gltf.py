import contextlib
import dataclasses
import json

import numpy as np
import pytest
from rigs import LIMBS, degrees_between, make_rig, rebound, shaken, world_positions
from scenes import Document, parse, played
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation, Slerp

from nrmf_jax import InputError, read_take, write_take
from nrmf_jax.io import limits
from nrmf_jax.io.rig_files import read_rig
from nrmf_jax.rigs.retarget import bind, retarget
from nrmf_jax.rigs.rig import joint_positions

RIG, JOINTS = make_rig("mixamo", frames=31)
NAMES = [RIG.names[joint] for joint in JOINTS]
TIMES = np.arange(31) / 30
EXPECTED = retarget(RIG, bind(RIG))
QUARTER = Rotation.from_euler("x", -90, degrees=True)
FRAMES = list(Rotation.random(len(RIG.names), np.random.default_rng(0)))


def in_frames(rig, frames, **more):
    """The rig with other joint frames, and its rotations in the T-pose."""
    still = dataclasses.replace(rig, rotations=np.broadcast_to([1.0, 0, 0, 0], rig.rotations.shape))
    return rebound(rig, frames, **more), rebound(still, frames, **more).rotations[0]


def from_blender(**more):
    """In centimetres with Z up, under an armature that undoes both."""
    rig, rest = in_frames(RIG, FRAMES, scale=100, world=QUARTER.inv())
    return Document(rig, rest=rest, armature={"scale": [0.01] * 3, "rotation": QUARTER.as_quat().tolist()}, **more)


def positions(path, **options):
    return joint_positions(read_take(path, **options).motion)[:, LIMBS]


@pytest.mark.parametrize("suffix", [".glb", ".gltf"])
def test_scaled_and_rotated_ancestors_and_any_joint_frames_give_the_same_motion(tmp_path, suffix):
    take = read_take(from_blender().save(tmp_path / f"a{suffix}"))
    assert take.motion.fps == 30 and "units m, Y up" in take.description
    assert degrees_between(take.motion.rotations, EXPECTED.rotations).max() < 0.01
    np.testing.assert_allclose(take.motion.translation, EXPECTED.translation, atol=1e-5)


@pytest.mark.parametrize("scale", [(1, 1.2, 0.9), (-1, 1, 1), (-1, -1, -1)])
def test_joints_are_where_a_player_puts_them_under_uneven_and_negative_scales(tmp_path, scale):
    matrix = np.diag([*scale, 1.0])
    matrix[:3] = Rotation.from_euler("y", 0.4).as_matrix() @ matrix[:3] + np.outer([1, 0, 2], [0, 0, 0, 1])
    path = Document(RIG, armature={"matrix": matrix.T.ravel().tolist()}).save(tmp_path / "a.glb")
    rig = read_rig(path).animation
    expected = played(path, NAMES, TIMES)[..., :3, 3]
    np.testing.assert_allclose(world_positions(rig)[:, [rig.names.index(name) for name in NAMES]], expected, atol=1e-5)
    if min(scale) > 0:
        ours, theirs = (
            x[:, [2, 3, 4, 5, 8, 9, 10, 11]] - x[:, [0, 1, 2, 3, 6, 7, 8, 9]] for x in (positions(path), expected)
        )
        assert np.linalg.norm(np.cross(ours, theirs), axis=-1).max() < 1e-4


def test_the_bind_pose_is_the_rest_pose_where_the_nodes_hold_a_frame_of_the_clip(tmp_path):
    rig, rest = in_frames(RIG, FRAMES)
    resting = Document(dataclasses.replace(rig, rotations=rest[None], positions={})).save(tmp_path / "rest.glb")
    document = Document(rig, rest=rig.rotations[7])
    bound = played(resting, rig.names[::-1], [0])[0]
    document.json["skins"][0]["inverseBindMatrices"] = document.store(np.linalg.inv(bound).swapaxes(1, 2))
    assert (
        degrees_between(read_take(document.save(tmp_path / "a.glb")).motion.rotations, EXPECTED.rotations).max() < 0.01
    )


@pytest.mark.parametrize("method", ["LINEAR", "STEP", "CUBICSPLINE"])
def test_sparse_keys_are_interpolated_as_specified(tmp_path, method):
    keys = np.array([0.1, 0.3, 0.9])
    rng, document, held = np.random.default_rng(0), Document(RIG), TIMES.clip(0.1, 0.9)
    path, turns = rng.normal(size=(3, 3)), Rotation.from_rotvec(rng.normal(size=(3, 3)))
    xyzw = turns.as_quat() * [[1], [-1 if method == "LINEAR" else 1], [1]]
    expected = []
    for kind, values in (("translation", path), ("rotation", xyzw)):
        slopes = rng.normal(size=values.shape)
        stored = np.stack([slopes, values, slopes], 1).reshape(9, -1) if method == "CUBICSPLINE" else values
        document.animate(0, kind, keys, stored, method)
        steps = values[np.searchsorted(keys, held + 1e-6) - 1]
        expected.append(steps if method == "STEP" else CubicHermiteSpline(keys, values, slopes)(held))
    if method == "LINEAR":
        expected = [np.transpose([np.interp(held, keys, axis) for axis in path.T]), Slerp(keys, turns)(held).as_quat()]
    rig = read_rig(document.save(tmp_path / "a.glb")).animation
    np.testing.assert_allclose(rig.positions[0], expected[0], atol=1e-5)
    assert degrees_between(rig.rotations[:, 0], np.roll(expected[1], 1, -1)).max() < 0.01


def test_quantised_interleaved_and_sparse_accessors(tmp_path):
    document = Document(RIG)
    document.animate(
        5, "rotation", TIMES, np.roll(RIG.rotations[:, 5], -1, -1) * 32767, component=5122, normalized=True
    )
    document.animate(0, "translation", TIMES, np.insert(RIG.positions[0], 3, 9, 1), type="VEC3")
    document.json["bufferViews"][-1]["byteStride"] = 16
    document.animate(1, "rotation", TIMES, np.roll(RIG.rotations[:, 1], -1, -1))
    dense = document.json["accessors"][-1]
    rows = document.json["accessors"][document.store(np.arange(31), 5125)]
    dense["sparse"] = {"count": 31, "indices": rows, "values": {"bufferView": dense.pop("bufferView")}}
    np.testing.assert_allclose(positions(document.save(tmp_path / "a.glb")), world_positions(RIG)[:, JOINTS], atol=1e-3)


@pytest.mark.parametrize("fps", [12, 29.97, 240])
def test_our_own_glb_comes_back_at_its_rate(tmp_path, fps):
    motion = retarget(rig := make_rig("mixamo", frames=200)[0], bind(rig))
    write_take(tmp_path / "a.glb", dataclasses.replace(motion, fps=fps))
    back = read_take(tmp_path / "a.glb").motion
    assert back.fps == fps and degrees_between(back.rotations, motion.rotations).max() < 0.01


def test_clips_are_listed_and_chosen_by_name_or_number(tmp_path):
    path = Document(RIG, clips=("Idle", "Rig|Run")).save(tmp_path / "a.glb")
    for wrong in (None, "Walk", 2):
        with pytest.raises(InputError, match=r"`clip`.*'Idle', 'Rig\|Run'"):
            read_take(path, clip=wrong)
    for clip in ("Rig|Run", "run", 1, "1"):
        np.testing.assert_allclose(positions(path, clip=clip) - positions(path, clip="Idle") - [0, 0, 1], 0, atol=1e-5)


def test_someone_lying_down_keeps_the_stated_axis_and_a_z_up_file_does_not(tmp_path):
    lying = dataclasses.replace(RIG, rotations=RIG.rotations.copy())
    lying.rotations[:, 0] = QUARTER.inv().as_quat(scalar_first=True)
    assert "Y up, rest pose zero pose; 31" in read_take(Document(lying).save(tmp_path / "a.glb")).description
    z_up = Document(RIG, armature={"rotation": QUARTER.inv().as_quat().tolist()}).save(tmp_path / "b.glb")
    np.testing.assert_allclose(positions(z_up), world_positions(RIG)[:, JOINTS], atol=1e-3)


@pytest.mark.parametrize("extension", ["VRM", "VRMC_vrm", "VRMC_vrm_animation"])
def test_a_vrm_table_overrules_misleading_names(tmp_path, extension):
    swapped = tuple(name.replace("Left", "?").replace("Right", "Left").replace("?", "Right") for name in RIG.names)
    document = Document(dataclasses.replace(RIG, names=swapped))
    words = {"UpperLeg": "UpLeg", "LowerLeg": "Leg", "UpperArm": "Arm", "LowerArm": "ForeArm", "Toes": "ToeBase"}
    words |= {word: word for word in ("Foot", "Hand", "Shoulder")}
    names = {side.lower() + bone: side + word for side in ("Left", "Right") for bone, word in words.items()}
    bones = {bone: {"node": document.node(RIG.names.index(name))} for bone, name in (names | {"head": "Head"}).items()}
    table = [{"bone": bone, **entry} for bone, entry in bones.items()] if extension == "VRM" else bones
    document.json["extensions"] = {extension: {"humanoid": {"humanBones": table}}}
    assert (
        degrees_between(read_take(document.save(tmp_path / "a.vrma")).motion.rotations, EXPECTED.rotations).max() < 0.01
    )


def test_a_changed_take_goes_back_into_the_same_file(tmp_path):
    document = from_blender(clips=("one", "two"))
    document.json |= {"materials": [{"extensions": {"KHR_materials_unlit": {}}}], "extras": {"mine": [], "é": None}}
    path = document.save(tmp_path / "a.glb")
    take = read_take(path, clip="two")
    changed = retarget(shaken(RIG), bind(RIG))
    write_take(tmp_path / "b.glb", changed, like=take)

    (before, old), (after, new) = parse(path), parse(tmp_path / "b.glb")
    grown = ("accessors", "bufferViews", "buffers", "animations")
    assert {key: before[key] for key in before if key not in grown} == {
        key: after[key] for key in after if key not in grown
    }
    assert before["animations"][0] == after["animations"][0] and len(after["animations"]) == 2
    assert all(np.array_equal(old(index), new(index)) for index in range(len(before["accessors"])))
    seen = played(tmp_path / "b.glb", NAMES, TIMES, clip=1)[..., :3, 3]
    np.testing.assert_allclose(seen, joint_positions(changed)[:, LIMBS], atol=1e-4)

    write_take(tmp_path / "c.glb", take.motion, like=take)
    np.testing.assert_allclose(played(tmp_path / "c.glb", NAMES, TIMES, 1), played(path, NAMES, TIMES, 1), atol=1e-4)


def test_a_bvh_of_a_scene_is_in_centimetres_and_stands_at_zero(tmp_path):
    take = read_take(from_blender().save(tmp_path / "a.glb"), skeleton="own")
    write_take(tmp_path / "a.bvh", take.motion, like=take)
    back = read_take(tmp_path / "a.bvh")
    assert "units cm, Y up, rest pose zero" in back.description
    np.testing.assert_allclose(joint_positions(back.motion), joint_positions(EXPECTED), atol=1e-4)


def test_links_beside_the_file_are_followed_and_embedded(tmp_path):
    document = Document(RIG)
    (tmp_path / "my data").mkdir()
    (tmp_path / "my data" / "a.bin").write_bytes(document.blob)
    (tmp_path / "skin.png").write_bytes(b"\x89PNG and so on")
    document.json["images"] = [{"uri": "skin.png"}]
    take = read_take(document.save(tmp_path / "a.gltf", "my%20data/a.bin"))
    write_take(tmp_path / "elsewhere" / "b.glb", take.motion, like=take)
    assert parse(tmp_path / "elsewhere" / "b.glb")[0]["images"][0]["mimeType"] == "image/png"
    assert b"\x89PNG and so on" in (tmp_path / "elsewhere" / "b.glb").read_bytes()


@pytest.mark.parametrize(
    "uri", ["../a.bin", "%2e%2e/a.bin", "..\\a.bin", "{root}/a.bin", "file://{root}/a.bin", "link.bin"]
)
def test_links_do_not_leave_the_folder(tmp_path, uri):
    document, folder, uri = Document(RIG), tmp_path / "inner", uri.format(root=tmp_path)
    folder.mkdir()
    (tmp_path / "a.bin").write_bytes(document.blob)
    (folder / "link.bin").symlink_to(tmp_path / "a.bin")
    with pytest.raises(InputError, match="outside its own folder"):
        read_take(document.save(folder / "a.gltf", uri))
    document.json["images"] = [{"uri": uri}]
    take = read_take(document.save(folder / "b.glb"))
    with pytest.raises(InputError, match="outside its own folder"):
        write_take(folder / "c.glb", take.motion, like=take)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.json["nodes"][0].update(children=[d.count]), "circle"),
        (lambda d: d.json["nodes"][0].update(children=[1]), "two parents"),
        (lambda d: d.json["nodes"][0].update(children=[-1]), "which it lacks"),
        (lambda d: d.json["nodes"].extend([{}] * limits.NODES), "over the limit"),
        (lambda d: d.json.update(nodes=[{"children": [n + 1]} for n in range(300)] + [{}]), "nested over"),
        (lambda d: d.json["accessors"][0].update(count=10**12), "over the limit"),
        (lambda d: d.json["accessors"][1].update(count=999), "beyond its data"),
        (lambda d: d.animate(0, "translation", [0, 1e9], np.eye(3)[:2]), "over the limit"),
        (lambda d: d.animate(0, "translation", [0, 1], np.full((2, 3), np.nan)), "not finite"),
        (lambda d: d.json["bufferViews"][0].update(extensions={"EXT_meshopt_compression": {}}), "meshopt"),
        (lambda d: d.json["asset"].update(version="1.0"), "glTF 2.0"),
        (lambda d: d.json.pop("animations"), "no skeletal animation"),
    ],
)
def test_bad_files_are_refused_in_one_line(tmp_path, damage, message):
    document = Document(RIG)
    damage(document)
    with pytest.raises(InputError, match=rf"^\S*a\.glb: .*{message}"):
        read_take(document.save(tmp_path / "a.glb"))


@pytest.mark.slow
def test_no_wrong_value_or_cut_gives_another_error(tmp_path):
    rig = make_rig("bare", frames=2)[0]
    whole = Document(rig).save(tmp_path / "a.glb").read_bytes()
    for content in (b"", whole[:6], whole[:30], whole[:-9], b"[" * 100_000):
        (tmp_path / "a.glb").write_bytes(content)
        with pytest.raises(InputError):
            read_take(tmp_path / "a.glb")
    rng, text = np.random.default_rng(0), Document(rig).save(tmp_path / "a.gltf").read_text()
    for _ in range(60):
        document = holder = json.loads(text)
        while True:
            key = list(holder)[rng.integers(len(holder))] if isinstance(holder, dict) else rng.integers(len(holder))
            if not isinstance(holder[key], dict | list) or rng.random() < 0.25:
                break
            holder = holder[key]
        holder[key] = [None, -1, "x", 1e300, [], {}, 0, 2.5][rng.integers(8)]
        (tmp_path / "a.gltf").write_text(json.dumps(document))
        with contextlib.suppress(InputError):
            read_take(tmp_path / "a.gltf")
