import collections
import io
import os
import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from synthetic import quaternions

import nrmf_jax
from nrmf_jax import InputError, geometry
from nrmf_jax.io.official_file import read_official
from nrmf_jax.io.torch_file import read_state_dict

torch = pytest.importorskip("torch", reason="needs torch to write a checkpoint: install the extra [torch]")
from benchmarks import torch_nrdf  # noqa: E402

RNG = np.random.default_rng(0)
POSES = quaternions(RNG.normal(0, 0.4, (16, 21, 3))) * RNG.choice(np.float32([-1, 1]), (16, 21, 1))


def write(folder, *arguments, zipped=False, main=False):
    torch.manual_seed(0)
    network = torch_nrdf.Network(*arguments, main=main)
    return network, torch_nrdf.save_checkpoint(network, folder, zipped=zipped)


@pytest.fixture
def small(tmp_path):
    return write(tmp_path, torch_nrdf.NRDF_PARENTS, "softplus", (8,))[1]


@pytest.mark.parametrize(
    ("parents", "activation", "zipped", "main", "loop"),
    [
        (torch_nrdf.NRDF_PARENTS, "softplus", False, False, torch_nrdf.project),
        (torch_nrdf.POSE_NDF_PARENTS, "lrelu", True, False, torch_nrdf.project_euclidean),
        (torch_nrdf.POSE_NDF_PARENTS, "lrelu", False, True, torch_nrdf.project_euclidean),
    ],
    ids=["nrdf", "pose-ndf version2", "pose-ndf main"],
)
@pytest.mark.slow
def test_an_import_measures_and_projects_as_torch_does_also_from_our_own_file(
    tmp_path, strict, parents, activation, zipped, main, loop
):
    network, path = write(tmp_path, parents, activation, zipped=zipped, main=main)
    imported, poses = nrmf_jax.load_prior(path), torch.from_numpy(POSES)
    nrmf_jax.save_prior(imported, tmp_path / "ours.safetensors")
    expected = loop(network, poses, steps=2, step_size=imported.config.step_size).numpy()
    assert np.median(geometry.distance(expected, POSES)) > 0.02
    for prior in (imported, nrmf_jax.load_prior(tmp_path / "ours.safetensors")):
        assert_allclose(nrmf_jax.pose_distance(prior, POSES), network(poses).detach(), atol=1e-5)
        assert np.median(geometry.distance(nrmf_jax.project_pose(prior, POSES, steps=2).pose, expected)) < 1e-3


@pytest.mark.parametrize("zipped", [False, True])
def test_views_and_other_types_are_read_as_torch_reads_them(tmp_path, zipped):
    base = torch.arange(24.0).reshape(4, 6)
    state = {"view": base.T[1:, ::2], "scalar": torch.tensor(3), "parameter": torch.nn.Parameter(base)}
    state |= {str(kind): base.to(kind) for kind in (torch.half, torch.bfloat16, torch.double)}
    torch.save({"loss": np.float64(0.1), "state": state}, tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    read = read_state_dict(tmp_path / "a.pt", "state")
    for name, tensor in state.items():
        assert_array_equal(read[name].astype(float), tensor.detach().double())


@pytest.mark.parametrize("zipped", [False, True])
def test_a_checkpoint_cannot_run_code(tmp_path, zipped):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    torch.save({"model_state_dict": Trap()}, tmp_path / "a.tar", _use_new_zipfile_serialization=zipped)
    with pytest.raises(InputError, match="would run code"):
        nrmf_jax.load_prior(tmp_path / "a.tar")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(("offset", "shape", "strides"), [(3, (2,), (1,)), (0, (2,), (99,)), (0, (10**9,), (0,))])
def test_a_tensor_cannot_reach_outside_its_storage(tmp_path, offset, shape, strides):
    class Tensor:
        def __reduce__(self):
            return torch._utils._rebuild_tensor_v2, (..., offset, shape, strides, False, collections.OrderedDict())

    class Pickler(pickle.Pickler):
        def persistent_id(self, value):
            return ("storage", torch.FloatStorage, "0", "cpu", 4) if value is ... else None

    Pickler(content := io.BytesIO(), 2).dump({"weight": Tensor()})
    with zipfile.ZipFile(tmp_path / "a.tar", "w") as archive:
        archive.writestr("a/data.pkl", content.getvalue())
        archive.writestr("a/data/0", bytes(16))
    with pytest.raises(InputError, match=r"storage|cut short"):
        read_state_dict(tmp_path / "a.tar", "state")


@pytest.mark.parametrize("zipped", [False, True])
def test_a_truncated_checkpoint_is_refused(tmp_path, zipped):
    path = write(tmp_path, torch_nrdf.NRDF_PARENTS, "softplus", (8,), zipped=zipped)[1]
    whole = path.read_bytes()
    for length in np.linspace(20, len(whole) - 1, 12).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=path.name):
            nrmf_jax.load_prior(path)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (None, "put that file beside it"),
        ("model: {DFNet: {act: relu}}", "lacks 'StrEnc'"),
        ("model: {DFNet: {act: tanh}, StrEnc: {act: relu}}", "act must be"),
        ("model: {DFNet: {act: relu}, StrEnc: {act: relu, smpl_mapping: '0,1'}}", "smpl_mapping"),
        ("model: !!python/name:os.getcwd", "not a config"),
    ],
)
def test_a_missing_or_wrong_config_is_explained(small, config, cause):
    file = small.with_name("config.yaml")
    file.write_text(config) if config else file.unlink()
    with pytest.raises(InputError, match=cause):
        nrmf_jax.load_prior(small)


def test_a_config_can_name_its_branch(tmp_path):
    path = write(tmp_path, torch_nrdf.POSE_NDF_PARENTS, "lrelu", (8,), main=True)[1]
    with path.with_name("config.yaml").open("a") as file:
        file.write("branch: version2\n")
    config = read_official(path)[0]
    assert (config.projection, config.fields[0].across_joints) == ("unit-gradient", False)


def test_an_import_says_what_it_lacks(small):
    (small.parent / "checkpoints").mkdir()
    prior = nrmf_jax.load_prior(small.rename(small.parent / "checkpoints" / small.name))
    with pytest.raises(InputError, match="no percentiles"):
        nrmf_jax.percentile(prior, 0.1)
    with pytest.raises(InputError, match="knows only poses"):
        nrmf_jax.state_distance(prior, nrmf_jax.State(POSES, POSES[..., 1:], POSES[..., 1:]))
