import json
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors
import safetensors.numpy
from synthetic import swing

from nrmf_jax import InputError, load_prior, state_distance, states
from nrmf_jax.io.prior_file import save_prior

FIXTURE = Path(__file__).parents[1] / "fixtures" / "prior_v1.safetensors"


def test_a_version_1_prior_still_gives_the_distances_it_gave():
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    np.testing.assert_allclose(state_distance(load_prior(FIXTURE), states(swing(4).pose, 30.0)), expected, rtol=1e-4)


def test_the_shipped_prior_survives_saving_even_transposed_in_memory(prior, tmp_path):
    save_prior(jax.tree.map(np.asfortranarray, prior), tmp_path / "copy.safetensors")
    jax.tree.map(np.testing.assert_array_equal, load_prior(tmp_path / "copy.safetensors"), prior)


def newer(data):
    with safetensors.safe_open(FIXTURE, "numpy") as file:
        header = json.loads(file.metadata()["nrmf-prior"]) | {"version": 99}
    return safetensors.numpy.save(safetensors.numpy.load(data), {"nrmf-prior": json.dumps(header)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "damaged or not a prior"),
        (lambda data: data[:-9], "damaged or not a prior"),
        (lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "checksum"),
        (lambda data: safetensors.numpy.save({"weight": np.ones(3)}), "not a prior"),
        (newer, "upgrade nrmf-jax"),
    ],
)
def test_a_damaged_prior_is_refused_by_name(tmp_path, spoil, message):
    (tmp_path / "bad.safetensors").write_bytes(spoil(FIXTURE.read_bytes()))
    with pytest.raises(InputError, match=rf"bad\.safetensors: .*{message}"):
        load_prior(tmp_path / "bad.safetensors")
