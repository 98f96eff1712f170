import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import joints_of, quaternions, walk

from nrmf_jax import Motion, Skeleton
from nrmf_jax.body import contacts, human

pytestmark = pytest.mark.usefixtures("strict")


@pytest.mark.parametrize("parents", [(-1,), (-1, *range(11)), human.PARENTS])
def test_forward_kinematics_matches_a_loop_in_scipy(parents):
    rng, count = np.random.default_rng(0), len(parents)
    skeleton = Skeleton(tuple(map(str, range(count))), parents, np.float32(rng.normal(size=(count, 3))))
    motion = Motion(skeleton, quaternions(rng.normal(size=(5, count, 3))), np.float32(rng.normal(size=(5, 3))), 30.0)
    assert_allclose(motion.joints(), joints_of(motion), atol=1e-5)


def test_a_skeleton_must_be_a_tree_in_order():
    with pytest.raises(ValueError, match="earlier joint"):
        Skeleton(("a", "b", "c"), (-1, 2, 0), np.zeros((3, 3)))


def test_a_resampled_walk_is_the_walk_at_that_rate():
    faster, truth = walk(31).resample(100.0), walk(101, 100.0)
    assert faster.fps == 100
    assert np.abs(joints_of(faster) - joints_of(truth)).mean() < 1e-3


def test_contact_is_slow_and_low():
    joints = np.ones((3, 22, 3), np.float32)
    left_ankle, right_ankle, left_toe, right_toe = human.indices("ankle", "foot")
    joints[:, [left_ankle, right_ankle, left_toe], 1], joints[:, right_toe, 1] = 0.06, 0.03
    joints[:, right_ankle, 0] = np.arange(3) * 0.7 / 30
    assert list(contacts.JOINTS[np.array(contacts.label_contacts(joints, 30.0)[1])]) == [left_ankle, right_toe]
