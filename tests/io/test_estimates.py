"""Each regressor's file is written here as its own source writes it, with the real joblib and torch."""

import collections
import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from synthetic import joints_of, walk

from nrmf_jax import read_take, write_take
from nrmf_jax.body.smpl import SMPL_PELVIS, SMPLX_PELVIS
from nrmf_jax.errors import InputError
from nrmf_jax.io.containers import read_container

FRAMES = 12
WALK = walk(FRAMES)
TRUTH = joints_of(WALK)
FLIP = Rotation.from_rotvec([0, 0, np.pi])  # from a Y-up world to a level camera


def parameters(turn=None, shift=(0, 0, 0), pelvis=SMPL_PELVIS):
    """SMPL's 24 rotation vectors and `trans` for the walk, in another frame."""
    turn, poses = turn or Rotation.identity(), np.zeros((FRAMES, 24, 3))
    poses[:, :22] = Rotation.from_quat(WALK.rotations, scalar_first=True).as_rotvec()
    poses[:, 0] = (turn * Rotation.from_rotvec(poses[:, 0])).as_rotvec()
    return poses, turn.apply(WALK.translation) + shift - pelvis


POSES, TRANS = parameters()
SEEN, SEEN_TRANS = parameters(FLIP, (0, 0, 4))
IN_CAMERA = TRUTH + np.array([0, 0, 4])  # once that frame is stood up


def matrices(poses):
    return Rotation.from_rotvec(poses).as_matrix()


def read(path, expected=TRUTH, **options):
    take = read_take(path, **options)
    whole = np.isfinite(take.motion.translation).all(1)
    assert whole.tolist() == np.isfinite(expected).all((1, 2)).tolist()
    rotations = np.where(whole[:, None, None], take.motion.rotations, 1)
    found = joints_of(type(WALK)(take.motion.skeleton, rotations, take.motion.translation, 30))
    np.testing.assert_allclose(found[whole], expected[whole], atol=1e-4)
    return take


def with_gap(joints, frame):
    return np.where((np.arange(len(joints)) == frame)[:, None, None], np.nan, joints)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="needs torch to write its files: install the extra [torch]")


@pytest.mark.parametrize("compress", [0, 3, ("gzip", 1), ("bz2", 1), ("xz", 1), ("lzma", 1)])
@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_joblibs_arrays_are_read_in_every_form(compress, protocol):
    shared = np.arange(70_000, dtype=np.float32)
    content = {
        "fortran": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
        "twice": [shared, shared],
        "big_endian": np.arange(3, dtype=">i4"),
        "empty": np.zeros((0, 3)),
        "objects": np.array([1, "a"], object),
        np.int64(7): {"scalar": np.float32(2.5)},
    }
    joblib.dump(content, "a.pkl", compress=compress, protocol=protocol)
    np.testing.assert_equal(read_container(Path("a.pkl")), content | {"objects": [1, "a"]})
    Path("cut.pkl").write_bytes((whole := Path("a.pkl").read_bytes())[: len(whole) // 2])
    with pytest.raises(InputError, match=r"cut\.pkl"):
        read_container(Path("cut.pkl"))


@pytest.mark.parametrize("name", ["a.pkl", "a.pkl.z", "a.pt", "a.npy", "a.npz"])
def test_no_container_runs_anything(torch, name):
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("ran"),)

    content = {"poses": np.array([Trap()]), "trans": TRANS}
    savers = {".pt": torch.save, ".npy": lambda x, to: np.save(to, x), ".npz": lambda x, to: np.savez(to, **x)}
    savers.get(Path(name).suffix, joblib.dump)(content, name)
    with pytest.raises(InputError, match=r"would run code|pickled"):
        read_take(name)
    assert not Path("ran").exists()


@pytest.mark.parametrize("zipped", [True, False])
def test_gvhmr_gives_its_world(torch, zipped):
    def stored(poses, trans):
        parts = {
            "global_orient": poses[:, 0],
            "body_pose": poses[:, 1:22].reshape(FRAMES, 63),
            "transl": trans.T.copy().T,
        }
        return {name: torch.tensor(x) for name, x in parts.items()} | {"betas": torch.ones(1, 10).expand(FRAMES, 10)}

    world, camera = stored(*parameters(pelvis=SMPLX_PELVIS)), stored(SEEN, SEEN_TRANS)
    content = {"smpl_params_incam": camera, "smpl_params_global": world}
    torch.save(content, "hmr4d_results.pt", _use_new_zipfile_serialization=zipped)
    take = read("hmr4d_results.pt")
    assert take.source.level and take.betas.tolist() == [1] * 10 and "GVHMR" in take.description
    write_take("out.npz", take.motion, like=take)
    np.testing.assert_allclose(np.load("out.npz")["trans"], world["transl"], atol=1e-5)
    assert np.load("out.npz")["surface_model_type"] == "smplx"


def test_wham_gives_its_world_and_the_person_seen_longest():
    results = collections.defaultdict(dict)
    for who, rows in {np.int64(0): np.arange(3), np.int64(4): np.delete(np.arange(FRAMES), 5)}.items():
        arrays = {"pose": SEEN, "trans": SEEN_TRANS, "pose_world": POSES, "trans_world": TRANS}
        results[who] |= {name: x.reshape(FRAMES, -1)[rows] for name, x in arrays.items()}
        results[who] |= {"betas": np.zeros((len(rows), 10)), "frame_ids": rows + 10 * who}
    joblib.dump(results, "wham_output.pkl")
    take = read("wham_output.pkl", with_gap(TRUTH, 5))
    assert take.source.first == 40 and "2 people" in take.description
    assert read("wham_output.pkl", TRUTH[:3], person=1).source.first == 0
    with pytest.raises(InputError, match="2 people; give `person` from 0 to 1"):
        read_take("wham_output.pkl", person=2)
    write_take("out.npz", take.motion, like=take)
    assert read_take("out.npz").source.first == np.load("out.npz")["first_frame"] == 40


def test_tram_is_put_in_the_world_by_its_moving_camera(torch):
    cameras = Rotation.from_rotvec(np.outer(np.arange(FRAMES + 2), [0.01, 0.1, 0])) * FLIP
    places = np.outer(np.arange(FRAMES + 2), [0.1, 0, 0]) + np.array([0, 1.5, 4])
    poses, trans = parameters(cameras[2:].inv(), -cameras[2:].inv().apply(places[2:]))
    track = {"pred_rotmat": matrices(poses), "pred_trans": trans[:, None], "frame": np.arange(FRAMES) + 2}
    Path("hps").mkdir()
    np.save("hps/hps_track_0.npy", {name: torch.tensor(x) for name, x in track.items()})
    alone = read_take("hps/hps_track_0.npy")
    assert not alone.source.level and "camera.npy" in alone.description
    np.save("camera.npy", {"world_cam_R": cameras.as_matrix(), "world_cam_T": places, "img_focal": np.float64(900)})
    assert read("hps/hps_track_0.npy").source.level


def test_4d_humans_leaves_out_frames_in_which_the_person_was_lost():
    height, width, frames = 720, 1280, {}
    trans = SEEN_TRANS * [1, 1, 5000 / 256 * width / np.hypot(height, width)]
    for n, turns in enumerate(matrices(SEEN)):
        smpl = {"global_orient": turns[:1], "body_pose": turns[1:], "betas": np.zeros(10)}
        people = [(9, 0, trans[n] + 1)] * (n < 2) + [(1, int(n == 7), trans[n])]
        ids, lost, cameras = map(list, zip(*people, strict=True))
        frames[f"img/{n + 1:06}.jpg"] = {
            **{"time": n, "tid": ids, "tracked_time": lost, "camera": cameras},
            **{"smpl": [smpl] * len(ids), "size": [[height, width]] * len(ids)},
        }
    joblib.dump(frames, "demo_video.pkl", compress=3)
    take = read("demo_video.pkl", with_gap(IN_CAMERA, 7))
    assert (take.source.up, take.source.first, take.source.people, take.source.level) == ("-y", 0, 2, False)


def test_vibes_weak_perspective_becomes_a_path():
    size = np.array([1920, 1080])
    scales = 2 * np.hypot(*size) / (size * SEEN_TRANS[:, 2:])
    track = {"pose": SEEN.reshape(FRAMES, 72), "orig_cam": np.hstack([scales, SEEN_TRANS[:, :2]]), "joints2d": None}
    joblib.dump({1: track | {"frame_ids": np.arange(FRAMES)}}, "vibe_output.pkl")
    read("vibe_output.pkl", IN_CAMERA)
    joblib.dump({1: track | {"pose": parameters(Rotation.from_rotvec([0, 0, 1.6]))[0]}}, "lying.pkl")
    assert read_take("lying.pkl").source.up == "-y"


@pytest.mark.parametrize("tracked", [True, False])
def test_romps_rows_are_people_and_not_frames(tracked):
    frames = {}
    for n in np.delete(np.arange(FRAMES), 3):
        ids = np.array([[0, 1], [1, 0]][n % 2] if n < 8 else [0])
        frames[f"{n:08}.png"] = {
            "smpl_thetas": np.tile(SEEN[n].ravel(), (len(ids), 1)),
            "smpl_betas": np.zeros((len(ids), 10)),
            "cam_trans": SEEN_TRANS[n] + np.outer(ids, [2, 0, 0]),
        } | ({"track_ids": ids} if tracked else {})
    np.savez("video_results.npz", results=frames, sequence_results={})
    read("video_results.npz", with_gap(IN_CAMERA, 3))
    read("video_results.npz", with_gap(IN_CAMERA, 3)[:8] - np.array([2, 0, 0]), person=1)
    np.savez("photo.npz", results=frames["00000000.png"])
    assert read("photo.npz", IN_CAMERA[:1]).source.people == 2


def test_aist_has_its_own_scale_and_rate():
    content = {"smpl_poses": POSES.reshape(FRAMES, 72), "smpl_scaling": np.array([93.8]), "smpl_trans": 93.8 * TRANS}
    Path("dance.pkl").write_bytes(pickle.dumps(content))
    assert read("dance.pkl").motion.fps == 60


FORMS = {
    "vectors": lambda turns: turns.as_rotvec(),
    "matrices": lambda turns: turns.as_matrix(),
    "wxyz": lambda turns: turns.as_quat(scalar_first=True),
    "xyzw": lambda turns: turns.as_quat(),
    "6D columns": lambda turns: 1.3 * turns.as_matrix()[..., :2].mT,
    "6D rows": lambda turns: turns.as_matrix()[..., :2, :],
    "6D interleaved columns": lambda turns: turns.as_matrix()[..., :2],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", ["as it is", "a row a joint", "a row a frame", "batch of one", "root apart"])
def test_every_form_of_rotations_gives_the_same_motion(form, shape):
    poses = FORMS[form](Rotation.from_rotvec(SEEN))
    shapes = {"a row a joint": (FRAMES, 24, -1), "a row a frame": (FRAMES, -1), "batch of one": (1, FRAMES, 24, -1)}
    arrays = {"poses": poses.reshape(shapes.get(shape, poses.shape))}
    if shape == "root apart":
        arrays = {"global_orient": poses[:, 0], "body_pose": poses[:, 1:]}
    np.savez("a.npz", **arrays, transl=SEEN_TRANS)
    take = read("a.npz", IN_CAMERA)
    assert take.source.first is None and (form in take.description or form in ("vectors", "matrices"))


def test_a_convention_that_the_body_does_not_show_is_refused():
    poses = np.zeros((FRAMES, 24, 3))
    poses[:, 16, 2] = 1  # With straight knees and elbows, this arm may be up or down.
    np.savez("a.npz", poses=FORMS["6D rows"](Rotation.from_rotvec(poses)))
    with pytest.raises(InputError, match=r"a\.npz: .*may be 6D .* or 6D"):
        read_take("a.npz")


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"poses": np.ones((FRAMES, 24, 4))}, "no unit quaternions"),
        ({"poses": np.ones((FRAMES, 24, 3, 3))}, "not rotations"),
        ({"poses": np.ones((FRAMES, 17, 3))}, "has the shape"),
        ({"poses": POSES, "trans": TRANS.T}, "`trans` has the shape"),
        ({"poses": POSES, "frame_ids": np.arange(FRAMES)[::-1]}, "count upwards"),
        ({"poses": POSES, "frame_ids": np.arange(FRAMES) * 10**6}, "one by one"),
        ({"poses": np.nan * POSES}, "no frame has a finite pose"),
        ({"betas": np.zeros(10)}, "a body shape and no motion"),
    ],
)
def test_bad_estimates_are_named_with_their_cause(arrays, cause):
    np.savez("a.npz", **arrays)
    with pytest.raises(InputError, match=f"a.npz: .*{cause}"):
        read_take("a.npz")


@pytest.mark.parametrize("name", ["a.npz", "a.smplx"])
def test_smplcodecs_layout_is_read_whatever_its_suffix(name):
    from smplcodec import SMPLCodec, SMPLVersion

    stored = {"frame_count": FRAMES, "frame_rate": 25.0, "body_translation": np.float32(TRANS)}
    SMPLCodec(smpl_version=SMPLVersion.SMPL, body_pose=np.float32(POSES), **stored).write("a.smpl")
    assert read(Path("a.smpl").rename(name)).motion.fps == 25


@pytest.mark.parametrize(("up", "turn"), [("y", None), ("z", Rotation.from_rotvec([np.pi / 2, 0, 0])), ("-y", FLIP)])
def test_amass_keys_do_not_settle_the_up_axis(up, turn):
    poses, trans = parameters(turn)
    np.savez("a.npz", poses=poses.reshape(FRAMES, 72), trans=trans, mocap_framerate=30)
    take = read("a.npz")
    assert take.source.up == up and ("stands along" in take.description) == (up != "z")


@pytest.mark.parametrize(("height", "ankles"), [(0.12, 0), (1.0, 0.8)], ids=["on the floor", "swimming"])
def test_an_amass_body_that_really_lies_is_left_lying(height, ankles):
    poses = np.zeros((FRAMES, 24, 3))
    poses[:, 7:9, 0] = ankles
    trans = np.tile(np.subtract([0, 0, height], SMPL_PELVIS), (FRAMES, 1))
    np.savez("a.npz", poses=poses.reshape(FRAMES, 72), trans=trans, mocap_framerate=30)
    take = read_take("a.npz")
    assert take.source.up == "z" and "give `up='y'`" in take.description
