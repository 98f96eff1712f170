"""What the commands share. Solvers have their own tests, so stand-ins take their place here."""

import dataclasses
from pathlib import Path

import numpy as np
import pygltflib
import pytest
from rigs import make_rig
from scenes import Document
from synthetic import fitted, walk

from nrmf_jax import load_body, read_take, write_take
from nrmf_jax.cli import main
from nrmf_jax.io.amass import write_result
from nrmf_jax.tasks import cleaning, inbetween, joints, sampling

WALK = walk(4)
MOVED = dataclasses.replace(WALK, translation=WALK.translation + np.float32(0.1))
CONTACTS = np.ones((4, 8), bool)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cameras = np.random.default_rng(0).normal(size=(4, 2, 3, 4))
    write_result("in/sample_000.npz", WALK, extras={"contacts": CONTACTS, "camera_extrinsics": cameras})
    write_take("in/rig.bvh", WALK)
    none = np.zeros((4, 22), bool)
    cleaned = fitted(MOVED, noise=0.0, missing=none, pops=none, impossible=none, skate=(0.0, 0.0))
    monkeypatch.setattr(cleaning, "clean_motion", lambda *_, **__: cleaned)
    monkeypatch.setattr(inbetween, "inbetween", lambda *_, **__: MOVED)
    monkeypatch.setattr(sampling, "sample_motion", lambda *_, **__: sampling.Sample(WALK, CONTACTS))


def nrmf(arguments):
    return main(arguments.split())


def test_cameras_see_the_same_after_the_world_is_turned():
    def seen(result):
        points = np.insert(result["joints"], 3, 1, -1)
        return np.einsum("tvab,tjb->tvja", result["camera_extrinsics"], points)

    assert nrmf("convert in/sample_000.npz -o z.npz --output-up z") == 0
    assert nrmf("convert z.npz -o y.npz --output-up y") == 0
    for name in ("z", "y"):
        result = np.load(f"{name}.npz")
        np.testing.assert_allclose(seen(result), seen(np.load("in/sample_000.npz")), atol=1e-5)
        assert result["up"] == name and result["contacts"].all()


@pytest.mark.parametrize("command", ["clean", "inbetween --gap 1"])
def test_contacts_do_not_outlive_their_motion(command):
    assert nrmf(f"{command} -o out.npz in/sample_000.npz") == 0
    assert "contacts" not in np.load("out.npz") and "camera_extrinsics" in np.load("out.npz")


@pytest.mark.parametrize(
    "command",
    [
        "clean in/rig.bvh -o out --to npz",
        "convert in/rig.bvh -o out/rig.npz",
        "inbetween in/rig.bvh --gap 1 -o out/rig.npz",
        "sample -o out",
    ],
)
def test_the_open_body_can_be_named(command):
    assert nrmf(f"{command} --body open") == 0
    (result,) = map(np.load, Path("out").glob("*.npz"))
    assert result["body"] == "open" and result["betas"].any()


@pytest.mark.parametrize("command", ["inbetween in/rig.bvh --gap 1 -o out/a.glb", "sample -o out --to glb"])
def test_a_glb_gets_the_mesh_of_the_chosen_body(monkeypatch, command):
    body = dataclasses.replace(load_body(), faces=load_body().faces[:100])
    for home in ("nrmf_jax", "nrmf_jax.io.body_file"):
        monkeypatch.setattr(f"{home}.load_body", {Path("mine.npz"): body}.get)
    assert nrmf(f"{command} --body mine.npz") == 0
    (document,) = map(pygltflib.GLTF2.load, Path("out").iterdir())
    assert document.accessors[document.meshes[0].primitives[0].indices].count == 300


def test_rig_options_apply_to_the_rigs_of_a_mixed_folder():
    assert nrmf("convert in -o out --to npz --units cm --rest smpl") == 0
    rig, other = np.load("out/rig.npz"), np.load("out/sample_000.npz")
    np.testing.assert_allclose(rig["joints"], other["joints"], atol=1e-3)
    assert rig["metres_per_input_unit"] == 0.01


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("sample -o out --fps 60", "--fps says how to read a --start take"),
        ("sample -o out --start in/sample_000.npz --units cm", "--units does not apply"),
        ("sample -o out --to bvh --body open", "--body does not apply"),
        ("sample -o in --start in/sample_000.npz", "choose another output\n"),
        ("clean in/sample_000.npz -o out --units cm", "--units does not apply"),
        ("clean in/rig.bvh -o out.bvh --to npz", "disagrees with --to"),
        ("convert in/sample_000.npz -o out.glb --rest first", "--rest does not apply"),
        ("convert in/rig.bvh -o out.bvh --rest first", "--rest does not apply"),
        ("inbetween in/sample_000.npz -o out.npz --gap 1 --mapping rig.json", "--mapping does not apply"),
        ("score in/sample_000.npz --units cm", "--units does not apply"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(capsys, command, cause):
    assert nrmf(command) == 1
    assert cause in capsys.readouterr().err and not list(Path().glob("out*"))


@pytest.mark.parametrize(
    ("command", "written"),
    [
        ("convert in/sample_000.npz -o out", "out/sample_000.glb"),
        ("clean in/rig.bvh -o out", "out/rig.glb"),
        ("fit in/rig.bvh -o out", "out/rig.glb"),
        ("inbetween in/rig.bvh --gap 1 -o out.glb", "out.glb"),
        ("sample -o out", "out/sample_000.glb"),
    ],
)
def test_every_command_that_writes_motion_takes_a_character(command, written, monkeypatch):
    monkeypatch.setattr(joints, "fit_estimates", lambda *_, **__: fitted(MOVED))
    Document(make_rig("unreal", frames=2)[0]).save(Path("hero.glb"))
    assert not main([*command.split(), "--character", "hero.glb"])
    assert "Unreal rig" in read_take(written).description and read_take(written).motion.frames == 4


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("convert in/rig.bvh -o out.npz --character in/rig.bvh", "cannot hold a character"),
        ("convert in/sample_000.npz -o in/rig.bvh --character in/rig.bvh", "is an input"),
        ("convert in/rig.bvh -o out.npz --clip walk", "--clip does not apply"),
        ("clean in/rig.bvh -o out.fbx", "blender -b"),
        ("convert scene.blend -o out.npz", "is a Blender project; export it"),
        ("convert take.download -o out.npz", "end its name in .bvh"),
    ],
)
def test_characters_clips_and_other_programs_files_are_refused_with_the_fix(command, message, capsys):
    Path("scene.blend").write_bytes(b"BLENDER")
    Path("take.download").write_text("HIERARCHY")
    assert main(command.split())
    assert message in capsys.readouterr().err
