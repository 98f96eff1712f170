import dataclasses
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.io import amass
from nrmf_jax.io.body_file import load_body

FRAMES = 5


def arrays(width=156, **changes):
    rng = np.random.default_rng(0)
    stored = {
        "poses": rng.normal(0, 0.4, (FRAMES, width)),
        "trans": rng.normal(size=(FRAMES, 3)),
        "betas": rng.normal(size=16),
        "gender": "female",
        "mocap_framerate": 120.0,
    }
    return {name: value for name, value in (stored | changes).items() if value is not None}


def save(path, *args, **changes):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **arrays(*args, **changes))
    return path


def random_motion(skeleton=human.SKELETON):
    rng, joints = np.random.default_rng(1), len(skeleton.names)
    wxyz = Rotation.random(FRAMES * joints, rng).as_quat(scalar_first=True).reshape(FRAMES, joints, 4)
    offsets = (skeleton.offsets * rng.uniform(0.8, 1.2, (joints, 1))).astype(np.float32)
    return Motion(skeleton.with_offsets(offsets), wxyz, rng.normal(size=(FRAMES, 3)), 59.94)


def test_an_upright_amass_body_is_upright_about_its_pelvis(tmp_path):
    poses = np.zeros((FRAMES, 156))
    poses[:, 0] = np.pi / 2
    motion = amass.read_amass(save(tmp_path / "a.npz", poses=poses, trans=np.tile([1, 2, 0.9], (FRAMES, 1)))).motion
    np.testing.assert_allclose(motion.rotations[..., 0], 1, atol=1e-6)
    np.testing.assert_allclose(motion.translation[0], [1, 0.9 + 0.03, -(2 - 0.23)], atol=1e-6)


@pytest.mark.parametrize("width", [72, 156, 165])
def test_hands_face_and_other_arrays_pass_through(tmp_path, width):
    more = {"dmpls": np.ones((FRAMES, 8)), "gender": b"male", "mocap_framerate": None, "mocap_frame_rate": 100}
    amass.write_amass(tmp_path / "b.npz", amass.read_amass(save(tmp_path / "a.npz", width, **more)))
    with np.load(tmp_path / "b.npz") as written:
        for name in ("poses", "trans", "betas", "dmpls"):
            np.testing.assert_allclose(written[name], arrays(width, **more)[name], atol=1e-6)
        assert (written["gender"], written["mocap_framerate"], written["up"]) == ("male", 100, "z")


def test_smplx_parts_are_read_and_never_go_stale(tmp_path):
    poses = arrays(165)["poses"]
    names = ("root_orient", "pose_body", "pose_jaw", "pose_eye", "pose_hand")
    parts = dict(zip(names, np.split(poses, [3, 66, 69, 75], 1), strict=True))
    take = amass.read_amass(save(tmp_path / "a.npz", poses=None, **parts))
    amass.write_amass(tmp_path / "b.npz", dataclasses.replace(take, motion=random_motion()))
    with np.load(tmp_path / "b.npz") as written:
        np.testing.assert_array_equal(np.hstack([written[name] for name in names]), written["poses"])
        np.testing.assert_array_equal(written["poses"][:, 66:], poses[:, 66:])


def test_what_passes_through_follows_a_new_length(tmp_path):
    take = amass.read_amass(save(tmp_path / "a.npz", dmpls=np.arange(FRAMES)[:, None]))
    halved = Motion(take.motion.skeleton, take.motion.rotations[::2], take.motion.translation[::2], 60.0)
    amass.write_amass(tmp_path / "b.npz", dataclasses.replace(take, motion=halved))
    again = amass.read_amass(tmp_path / "b.npz")
    np.testing.assert_array_equal(again.other_poses, take.other_poses[::2])
    assert again.extras["dmpls"].ravel().tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("folder", "fps"), [("BMLhandball/S01", 240), ("SSM_synced/20160930_50032", 60), ("SSM_synced/20160330_03333", 120)]
)
def test_wrong_stored_rates_are_corrected_but_not_in_results(tmp_path, folder, fps):
    path = save(tmp_path / folder / "a.npz")
    take = amass.read_amass(path)
    assert (take.motion.fps, bool(take.notes)) == (fps, fps != 120)
    assert amass.read_amass(path, fps=25).motion.fps == 25
    amass.write_result(path, random_motion())
    assert amass.read_amass(path).motion.fps == 59.94


@pytest.mark.parametrize("up", ["y", "z", "x", "-y", "-z", "-x"])
def test_a_result_reads_back_on_its_own_offsets(tmp_path, up):
    motion = random_motion()
    amass.write_result(tmp_path / "a.npz", motion, up=up, extras={"file": np.arange(3)})
    take = amass.read_amass(tmp_path / "a.npz")
    np.testing.assert_array_equal(take.motion.skeleton.offsets, motion.skeleton.offsets)
    np.testing.assert_allclose(take.motion.joints(), motion.joints(), atol=2e-6)
    assert take.extras["file"].tolist() == [0, 1, 2]
    with np.load(tmp_path / "a.npz") as written:
        heights = written["joints"][..., "xyz".index(up[-1])] * (-1 if "-" in up else 1)
        np.testing.assert_allclose(heights, motion.joints()[..., 1], atol=2e-6)
        hip = Rotation.from_rotvec(written["poses"][:, :3]).apply(written["offsets"][1]) + written["rest_pelvis"]
        np.testing.assert_allclose(hip + written["trans"], written["joints"][:, 1], atol=2e-6)


def test_a_result_records_its_body_and_shape(tmp_path):
    body, motion = load_body(), random_motion()
    amass.write_result(tmp_path / "a.npz", motion, body=body)
    take = amass.read_amass(tmp_path / "a.npz")
    assert take.extras["body"] == "open"
    np.testing.assert_array_equal(take.betas, body.match_betas(motion.skeleton.offsets))
    np.testing.assert_allclose(take.motion.translation, motion.translation, atol=1e-6)


def test_other_skeletons_and_missing_values_survive(tmp_path):
    motion = random_motion(Skeleton(("root", "tête"), (-1, 0), np.ones((2, 3))))
    motion.rotations[1, 1] = motion.translation[2] = np.nan
    amass.write_result(tmp_path / "a.npz", motion)
    again = amass.read_amass(tmp_path / "a.npz").motion
    assert again.skeleton.names == ("root", "tête")
    np.testing.assert_allclose(np.abs(again.rotations), np.abs(motion.rotations), atol=1e-6)
    np.testing.assert_allclose(again.translation, motion.translation, atol=1e-6)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_version_stays_readable(version):
    path = Path(__file__).parents[1] / "fixtures" / f"result_v{version}.npz"
    take = amass.read_amass(path)
    assert (take.up, take.motion.fps, take.motion.frames) == ("z", 30, 2)
    with np.load(path) as stored:
        np.testing.assert_allclose(take.motion.joints(), stored["joints"][..., [0, 2, 1]] * [1, 1, -1], atol=1e-6)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_run(tmp_path):
    pickled = np.array(Touch(tmp_path / "ran"))
    assert "labels" not in amass.read_amass(save(tmp_path / "a.npz", labels=pickled)).extras
    with pytest.raises(InputError, match="pickled"):
        amass.read_amass(save(tmp_path / "a.npz", poses=pickled))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"poses": None}, "a body shape and no motion"),
        ({"poses": np.zeros((0, 156))}, "no frames"),
        ({"poses": np.zeros((FRAMES, 69))}, "69 wide"),
        ({"trans": np.zeros((3, FRAMES))}, "`trans` has the shape"),
        ({"trans": None}, "no `trans`"),
        ({"mocap_framerate": None}, "`fps`"),
        ({"mocap_framerate": 0}, "impossible"),
        ({"nrmf_version": 99}, "upgrade"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, changes, message):
    with pytest.raises(InputError, match=f"a.npz: .*{message}"):
        amass.read_amass(save(tmp_path / "a.npz", **changes))


def test_a_header_that_claims_a_billion_frames_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("poses.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 156)})
    with pytest.raises(InputError, match="claims the shape"):
        amass.read_amass(tmp_path / "a.npz")


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.floats(0, 1, exclude_max=True), st.binary(max_size=4), st.booleans())
def test_a_damaged_file_is_read_whole_or_refused(tmp_path_factory, where, patch, cut):
    buffer, path = io.BytesIO(), tmp_path_factory.getbasetemp() / "damaged.npz"
    np.savez_compressed(buffer, **arrays(poses=np.zeros((FRAMES, 72))))
    data = buffer.getvalue()
    at = int(where * len(data))
    path.write_bytes(data[:at] + patch + (b"" if cut else data[at + len(patch) :]))
    try:
        assert amass.read_amass(path).motion.rotations.shape == (FRAMES, 22, 4)
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize("width", [72, 156])
def test_a_result_has_the_parts_that_retargeters_read(tmp_path, width):
    amass.write_amass(tmp_path / "b.npz", amass.read_amass(save(tmp_path / "a.npz", width)))
    with np.load(tmp_path / "b.npz") as written:
        np.testing.assert_allclose(written["root_orient"], arrays(width)["poses"][:, :3], atol=1e-6)
        np.testing.assert_allclose(written["pose_body"], arrays(width)["poses"][:, 3:66], atol=1e-6)
        assert written["mocap_frame_rate"] == 120


def test_betas_may_be_a_batch_of_one(tmp_path):
    body, betas = load_body(), np.linspace(-2, 2, 10)
    for found, expected in zip(body.rest(betas[None]), body.rest(betas), strict=True):
        np.testing.assert_array_equal(found, expected)
    amass.write_result(tmp_path / "a.npz", random_motion(), body=body, betas=betas[None])
    np.testing.assert_array_equal(np.load(tmp_path / "a.npz")["betas"], betas, strict=True)
    with pytest.raises(InputError, match="one body's"):
        body.rest(np.stack([betas, betas]))
