import numpy as np
import pytest
from rigs import degrees_between, make_rig, rebound
from scenes import fbx_text
from scipy.spatial.transform import Rotation

from nrmf_jax import InputError, read_take, write_take
from nrmf_jax.io import fbx
from nrmf_jax.rigs.retarget import bind, retarget

pytest.importorskip("ufbx", reason="needs the extra [fbx]")

RIG, _ = make_rig("unreal", frames=20)
EXPECTED = retarget(RIG, bind(RIG))


def text(*, unit_cm=1.0, z_up=False):
    """As Maya writes it: the pre-rotations hold the rest pose, and the nodes a frame of the take."""
    frames = list(Rotation.random(len(RIG.names), np.random.default_rng(0)))
    world = Rotation.from_euler("x", 90 * z_up, degrees=True)
    pre = [(frames[parent].inv() if parent >= 0 else world) * frames[j] for j, parent in enumerate(RIG.parents)]
    return fbx_text(rebound(RIG, frames, scale=100 / unit_cm, world=world), pre, unit_cm=unit_cm, up_axis=1 + z_up)


@pytest.mark.parametrize(("unit_cm", "z_up"), [(1.0, False), (2.54, True), (7.0, False)])
def test_pre_rotations_rotation_orders_units_and_axes(tmp_path, unit_cm, z_up):
    (tmp_path / "a.fbx").write_text(text(unit_cm=unit_cm, z_up=z_up), newline="\r" if z_up else "\r\n")
    motion = read_take(tmp_path / "a.fbx", clip="take").motion
    assert motion.fps == 30 and degrees_between(motion.rotations, EXPECTED.rotations).max() < 0.01
    np.testing.assert_allclose(motion.translation, EXPECTED.translation, atol=1e-5)


@pytest.mark.parametrize(
    "content", [b"", b"Kaydara FBX Binary  \0\x1a\0\xe8\x1c\0\0" + b"\xff" * 99, text()[:9000].encode()], ids=len
)
def test_a_damaged_file_gives_one_line(tmp_path, content):
    (tmp_path / "a.fbx").write_bytes(content)
    with pytest.raises(InputError, match=r"^\S*a\.fbx: [^\n]*export it[^\n]*$"):
        read_take(tmp_path / "a.fbx")


def test_a_crash_of_the_library_is_only_an_error(tmp_path, monkeypatch):
    (tmp_path / "a.fbx").write_text(text())
    (tmp_path / "crash.py").write_text("import os; os._exit(139)")
    monkeypatch.setattr(fbx, "_PROCESS", tmp_path / "crash.py")
    with pytest.raises(InputError, match="crashed"):
        read_take(tmp_path / "a.fbx")


def test_writing_is_refused_with_the_way_through_blender(tmp_path):
    with pytest.raises(InputError, match=r"blender -b .*export_scene.fbx"):
        write_take(tmp_path / "a.fbx", EXPECTED)


def test_a_real_take_is_the_same_as_binary_and_as_text(real_data):
    binary, written = (read_take(real_data("users2") / f"mixamo_walk{end}.fbx").motion for end in ("", "_ascii"))
    assert binary.frames == 32 and degrees_between(binary.rotations, written.rotations).max() < 0.01
