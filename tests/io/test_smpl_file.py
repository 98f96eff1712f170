import dataclasses

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from smplcodec import SMPLCodec, SMPLGender, SMPLVersion

from nrmf_jax.errors import InputError
from nrmf_jax.io import amass, smpl_file


def codec(version):
    rng = np.random.default_rng(0)
    sizes = {name: size for name, size in dataclasses.asdict(version.param_sizes).items() if size}
    sizes |= {"body_translation": (3,), "expression_parameters": (10,)}
    parts = {name: rng.normal(0, 0.5, (4, *size)) for name, size in sizes.items()}
    return SMPLCodec(2, version, SMPLGender.FEMALE, rng.normal(size=10), frame_count=4, frame_rate=50.0, **parts)


@pytest.mark.parametrize("name", ["SMPL", "SMPLH", "SMPLX", "SUPR"])
def test_smplcodec_reads_back_what_it_wrote_even_by_way_of_a_result(tmp_path, name):
    original = codec(SMPLVersion[name])
    original.write(tmp_path / "a.smpl")
    take = smpl_file.read_smpl(tmp_path / "a.smpl")
    turns = Rotation.from_quat(take.motion.rotations[1], scalar_first=True).as_rotvec()
    np.testing.assert_allclose(np.vstack([turns, take.other_poses[1]]), original.full_pose[1], atol=1e-6)

    amass.write_amass(tmp_path / "b.npz", take)
    smpl_file.write_smpl(tmp_path / "c.smpl", amass.read_amass(tmp_path / "b.npz"))
    for field, value in dataclasses.asdict(SMPLCodec.from_file(tmp_path / "c.smpl")).items():
        if field == "shape_parameters":  # A result has sixteen.
            assert not value[10:].any()
            value = value[:10]
        assert value == pytest.approx(getattr(original, field), abs=1e-6), field


def test_absent_parts_are_at_rest(tmp_path):
    SMPLCodec(frame_count=1, body_pose=np.ones((1, 22, 3))).write(tmp_path / "a.smpl")
    np.testing.assert_array_equal(smpl_file.read_smpl(tmp_path / "a.smpl").other_poses, np.zeros((1, 33, 3)))


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (SMPLCodec(shape_parameters=np.zeros(10)), "no motion"),
        (codec(SMPLVersion.SKEL), "does not have SMPL's joints"),
        (SMPLCodec(codec_version=9), "upgrade"),
    ],
)
def test_what_cannot_be_played_is_refused(tmp_path, stored, message):
    stored.write(tmp_path / "a.smpl")
    with pytest.raises(InputError, match=message):
        smpl_file.read_smpl(tmp_path / "a.smpl")
