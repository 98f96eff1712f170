import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nrmf_jax.io import safe_pickle

DATA = {
    "fortran": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
    "big_endian": np.arange(3, dtype=">i4"),
    "empty": np.zeros((0, 3)),
    "scalar": np.float32(2.5),
    "text": np.array(["ab", "c"]),
    "objects": np.array([1, "a"], object),
    "set": {1, 2},
}


@pytest.mark.parametrize("protocol", range(6))
def test_plain_data_loads_in_every_protocol(protocol):
    np.testing.assert_equal(safe_pickle.load(io.BytesIO(pickle.dumps(DATA, protocol))), DATA)


def test_python_2_strings_are_array_bytes():
    stream = (
        b"cnumpy.core.multiarray\n_reconstruct\n(cnumpy\nndarray\n(I0\ntS'b'\ntR(I1\n(I1\nt"
        b"cnumpy\ndtype\n(S'f4'\nI0\nI1\ntR(I3\nS'<'\nNNNI-1\nI-1\nI0\ntbI00\nS'\\x00\\x00\\x80?'\ntb."
    )
    assert safe_pickle.load(io.BytesIO(stream)).tolist() == [1.0]


class Call:
    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce__(self):
        return self.reduced


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_pickle_that_would_run_code_is_refused(tmp_path, protocol):
    with pytest.raises(pickle.UnpicklingError, match="would run code"):
        safe_pickle.load(io.BytesIO(pickle.dumps([Call(Path.touch, (tmp_path / "ran",))], protocol)))
    assert not (tmp_path / "ran").exists()


def test_an_array_must_hold_what_it_claims():
    function, arguments, state = np.array([1], object).__reduce__()
    with pytest.raises(pickle.UnpicklingError, match="disagrees"):
        safe_pickle.load(io.BytesIO(pickle.dumps(Call(function, arguments, (1, (10**9,), *state[2:])))))


def test_another_allow_list_and_persistent_ids_can_be_given():
    stream, allowed = b"csome.library\nrebuild\n(Pkey\ntR.", {("some.library", "rebuild"): str.upper}
    assert safe_pickle.load(io.BytesIO(stream), allowed, persistent_load=lambda key: key + "s") == "KEYS"
    with pytest.raises(pickle.UnpicklingError, match="outside itself"):
        safe_pickle.load(io.BytesIO(stream), allowed)


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(pickle.dumps(DATA, 2)) - 1))
def test_a_truncated_pickle_is_refused(length):
    with pytest.raises(pickle.UnpicklingError):
        safe_pickle.load(io.BytesIO(pickle.dumps(DATA, 2)[:length]))
