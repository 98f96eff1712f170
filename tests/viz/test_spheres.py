import numpy as np
import pytest
from scipy.stats import vonmises_fisher
from synthetic import walk

from nrmf_jax import InputError, viz
from nrmf_jax.body import quaternions as quat
from nrmf_jax.viz._spheres import density


def test_the_density_is_a_mean_of_von_mises_fisher_kernels():
    points, at = quat.unit(np.random.default_rng(0).normal(size=(2, 6, 3)))
    expected = np.mean([vonmises_fisher(point, 4).pdf(at) for point in points], 0)
    np.testing.assert_allclose(density(points, at, 0.5), expected, rtol=1e-4)


@pytest.mark.parametrize("of", ["pose", "transition"])
def test_a_longer_stride_covers_more_of_the_hips_sphere(of):
    rows = {"short": walk(stride=0.05), "long": walk(stride=0.7)}
    pixels = np.asarray(viz.joint_densities(rows, joints=["left_hip"], of=of), int)
    short, long = (np.sum(np.ptp(half, axis=-1) > 60) for half in np.array_split(pixels, 2))
    assert long > 1.5 * short > 0


def test_an_unknown_joint_is_refused():
    with pytest.raises(InputError, match="no joint 'tail'"):
        viz.joint_densities({"walk": walk(3)}, joints=["tail"])
