"""The files are played by a reader written from the glTF specification, which shares nothing with the writer."""

import numpy as np
import pytest
from scenes import parse, world_matrices
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.io.body_file import load_body
from nrmf_jax.io.glb import write_glb


def play(path, time):
    document, array = parse(path)
    world, (skin,) = world_matrices(path, time), document["skins"]
    joints = np.array([world[joint] for joint in skin["joints"]])
    matrices = joints @ array(skin["inverseBindMatrices"]).reshape(-1, 4, 4).swapaxes(1, 2)
    mesh = {name: array(index) for name, index in document["meshes"][0]["primitives"][0]["attributes"].items()}
    points = np.c_[mesh["POSITION"], np.ones(len(mesh["POSITION"]))]
    return np.einsum("vk,vkxy,vy->vx", mesh["WEIGHTS_0"], matrices[mesh["JOINTS_0"]], points)[:, :3], joints[:, :3, 3]


def random_motion(skeleton):
    rng = np.random.default_rng(0)
    wxyz = Rotation.random(3 * len(skeleton.names), rng).as_quat(scalar_first=True).reshape(3, -1, 4)
    return Motion(skeleton, wxyz, rng.normal(size=(3, 3)), 20.0)


def test_a_player_sees_the_body_models_mesh(tmp_path):
    body, motion, betas = load_body(), random_motion(human.SKELETON), np.linspace(-1, 1, 10)
    write_glb(tmp_path / "a.glb", motion, body, betas=betas)
    for frame, expected in enumerate(body.vertices(motion, betas=betas)):
        np.testing.assert_allclose(play(tmp_path / "a.glb", frame / 20)[0], expected, atol=1e-5)


def test_other_skeletons_become_sticks_with_their_names(tmp_path):
    motion = random_motion(
        Skeleton(("root", 'a "tail"', "tête"), (-1, 0, 1), np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0.0]]))
    )
    write_glb(tmp_path / "a.glb", motion, load_body())
    vertices, joints = play(tmp_path / "a.glb", 0.1)
    np.testing.assert_allclose(joints, motion.joints()[2], atol=1e-5)
    assert KDTree(joints).query(vertices)[0].max() < 0.03
    assert [node["name"] for node in parse(tmp_path / "a.glb")[0]["nodes"][:3]] == list(motion.skeleton.names)


def test_missing_values_are_bridged(tmp_path):
    motion = random_motion(human.SKELETON)
    motion.translation[1] = motion.rotations[1, 4] = motion.rotations[:, 7] = np.nan
    write_glb(tmp_path / "a.glb", motion)
    vertices, joints = play(tmp_path / "a.glb", 0.05)
    assert np.isfinite(vertices).all()
    assert joints[0] == pytest.approx(motion.translation[::2].mean(0), abs=1e-5)
