import pickle
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import scipy.sparse
import smplfitter.np
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.io import amass, body_file
from nrmf_jax.io.body_file import load_body

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:smplfitter")


def fingers(wrist, first):
    return tuple(wrist if k % 3 == 0 else first + k - 1 for k in range(15))


FAMILIES = {
    "smpl": ("basicmodel_m_lbs_10_207_0_v1.1.0.pkl", (*human.PARENTS, 20, 21), 10),
    "smplh": ("SMPLH_male.pkl", (*human.PARENTS, *fingers(20, 22), *fingers(21, 37)), 16),
    "smplx": ("SMPLX_MALE.npz", (*human.PARENTS, 15, 15, 15, *fingers(20, 25), *fingers(21, 40)), 400),
    "mano": ("MANO_RIGHT.pkl", (-1, *fingers(0, 1)), 10),
    "smal": ("smal.pkl", tuple(range(-1, 32)), 41),
}


def model_arrays(family, vertices=80):
    rng, (_, parents, betas) = np.random.default_rng(0), FAMILIES[family]
    joints = len(parents)
    return {
        "v_template": rng.normal(0, 0.4, (vertices, 3)),
        "f": rng.integers(vertices, size=(30, 3)).astype(np.uint32),
        "weights": rng.dirichlet(np.full(joints, 0.1), vertices),
        "J_regressor": rng.dirichlet(np.full(vertices, 0.05), joints),
        "kintree_table": np.array([parents, range(joints)]).astype(np.uint32),
        "shapedirs": rng.normal(0, 0.01, (vertices, 3, betas)),
        "posedirs": rng.normal(0, 0.003, (vertices, 3, 9 * (joints - 1))),
        "bs_style": "lbs",
    }


def write_model(folder, family):
    """A file as its authors write it: in a pickle, the regressor is sparse and the shapes are chumpy objects."""
    path, arrays = folder / FAMILIES[family][0], model_arrays(family)
    np.save(folder / "kid_template.npy", np.zeros_like(arrays["v_template"]))
    if path.suffix == ".npz":
        np.savez(path, **arrays, joint2num=np.array({"Pelvis": 0}))
        return path
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "chumpy", types.ModuleType("chumpy"))

        def chumpy(module, name, **state):
            patch.setitem(sys.modules, module, types.ModuleType(module))
            setattr(sys.modules[module], name, type(name, (), {"__module__": module}))
            instance = getattr(sys.modules[module], name)()
            instance.__dict__ |= state | {"_dirty_vars": set()}
            return instance

        shapes = arrays["shapedirs"]
        arrays["shapedirs"] = chumpy("chumpy.ch", "Ch", x=shapes)
        if family == "mano":
            selection = {"idxs": np.arange(shapes.size)[::-1], "preferred_shape": shapes.shape}
            arrays["shapedirs"] = chumpy("chumpy.reordering", "Select", a=arrays["shapedirs"], **selection)
        arrays["J_regressor"] = scipy.sparse.csc_matrix(arrays["J_regressor"])
        path.write_bytes(pickle.dumps(arrays, 0 if family == "smplh" else 2))
    return path


@pytest.mark.parametrize("family", ["smpl", "smplh", "smplx", "mano"])
def test_the_forward_pass_matches_smplfitter(tmp_path, family):
    body, rng = load_body(write_model(tmp_path, family)), np.random.default_rng(1)
    oracle = smplfitter.np.BodyModel(family, "male", model_root=str(tmp_path))
    poses, trans = rng.normal(0, 0.6, (3, len(body.names), 3)), rng.normal(size=(3, 3))
    betas = rng.normal(size=body.num_betas)
    expected = oracle(poses, np.tile(betas, (3, 1)), trans)

    wxyz = Rotation.from_rotvec(poses.reshape(-1, 3)).as_quat(scalar_first=True).reshape(3, -1, 4)
    motion = Motion(body.skeleton(betas), wxyz, trans + body.rest_joints(betas)[0], 30.0)
    assert (body.name, body.num_betas) == (family, FAMILIES[family][2])
    np.testing.assert_allclose(motion.joints(), expected["joints"], rtol=0, atol=1e-5)
    np.testing.assert_allclose(body.vertices(motion, betas=betas), expected["vertices"], rtol=0, atol=1e-5)


def test_an_amass_file_on_its_own_model_gives_that_models_mesh(tmp_path):
    body, rng = load_body(write_model(tmp_path, "smplh")), np.random.default_rng(2)
    poses, trans, betas = rng.normal(0, 0.5, (3, 156)), rng.normal(size=(3, 3)), rng.normal(size=16)
    poses[:, 66:] = 0
    np.savez(tmp_path / "a.npz", poses=poses, trans=trans, betas=betas, mocap_framerate=60)
    z_up = smplfitter.np.BodyModel("smplh", "male", model_root=str(tmp_path))(poses, np.tile(betas, (3, 1)), trans)
    vertices = body.vertices(amass.read_amass(tmp_path / "a.npz", body=body).motion, betas=betas)
    np.testing.assert_allclose(vertices, z_up["vertices"][..., [0, 2, 1]] * [1, 1, -1], rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["csc_matrix", "csr_array", "coo_matrix"])
def test_a_sparse_regressor_may_sit_inside_an_npz(tmp_path, kind):
    arrays = model_arrays("smal")
    boxed = np.empty((), object)
    boxed[()] = getattr(scipy.sparse, kind)(arrays["J_regressor"])
    np.savez(tmp_path / "m.npz", **arrays | {"J_regressor": boxed})
    body = load_body(tmp_path / "m.npz", num_betas=20)
    assert (body.name, body.num_betas) == ("smal", 20)
    np.testing.assert_allclose(body.rest_joints(), arrays["J_regressor"] @ arrays["v_template"], atol=1e-6)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_model_that_would_run_code_is_refused(tmp_path):
    arrays = model_arrays("smpl") | {"weights": np.array(Touch(tmp_path / "ran"))}
    (tmp_path / "m.pkl").write_bytes(pickle.dumps(arrays))
    np.savez(tmp_path / "m.npz", **arrays)
    for name in ("m.pkl", "m.npz"):
        with pytest.raises(InputError, match="would run code"):
            load_body(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": None}, "has no weights"),
        ({"posedirs": np.zeros((80, 3, 9))}, "posedirs has the shape"),
        ({"f": np.full((1, 3), 80)}, "faces name vertices"),
        ({"v_template": np.full((80, 3), np.nan)}, "not finite"),
        ({"kintree_table": np.full((2, 24), 30)}, "earlier joint"),
    ],
)
def test_a_bad_model_is_named_with_its_cause(tmp_path, changes, message):
    (tmp_path / "m.pkl").write_bytes(pickle.dumps(model_arrays("smpl") | changes))
    with pytest.raises(InputError, match=f"m.pkl: .*{message}"):
        load_body(tmp_path / "m.pkl")


def test_version_1_stays_readable_and_newer_ones_ask_for_an_upgrade(tmp_path):
    path = Path(__file__).parents[1] / "fixtures" / "body_v1.safetensors"
    body = load_body(path)
    np.testing.assert_array_equal(body.rest_joints(), [[0, 0, 0], [0.5, 0.5, 0]])
    np.testing.assert_array_equal(body.weights, [[1, 0], [0.25, 0.75], [0, 1]])
    newer = {body_file.FORMAT: '{"version": 2}'}
    safetensors.numpy.save_file(safetensors.numpy.load_file(path), tmp_path / "b.safetensors", newer)
    with pytest.raises(InputError, match="upgrade"):
        load_body(tmp_path / "b.safetensors")
