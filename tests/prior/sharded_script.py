"""Compares the sharded functions with their plain forms. The device count is fixed when a process starts."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from synthetic import CHAIN, quaternions

import nrmf_jax
from nrmf_jax.prior.fields import FieldConfig
from nrmf_jax.prior.model import PriorConfig, init_prior

assert jax.local_device_count() == 8
prior, rng = init_prior(PriorConfig(fields=(FieldConfig(hidden=(4,)),)), CHAIN), np.random.default_rng(0)

poses = quaternions(rng.normal(size=(53, 3, 3)))
sharded, plain = nrmf_jax.project_array(prior, poses, chunk=3), nrmf_jax.project_pose(prior, poses)
assert plain.steps.min() > 0
assert_allclose(sharded.pose, plain.pose, atol=1e-4)

rest = np.float32([[0, 0, 0], [0, 1, 0], [0, 2, 0], [1, 0, 0]])
clips = [rest + np.float32(rng.normal(0, 0.02, (frames, 4, 3))) for frames in range(10, 20)]
for clip, result in zip(clips, nrmf_jax.fit_joint_clips(prior, clips, batch=1, steps=2), strict=True):
    assert_allclose(result.motion.rotations, nrmf_jax.fit_joints(prior, clip, steps=2).motion.rotations, atol=1e-3)
