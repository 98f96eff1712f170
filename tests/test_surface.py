import doctest
import importlib.resources
import operator

import pytest

import nrmf_jax
from tools import api_reference

EXEMPLIFIED = (
    *("fit", "fit_joints", "fit_markers", "fit_keypoints", "fit_points", "clean_motion", "inbetween", "sample_motion"),
    *(
        "motion_distance",
        "motion_loss",
        "project_motion",
        "pose_loss",
        "project_pose",
        "from_smpl",
        "live",
        "optim.on_manifold",
    ),
)


def test_the_api_reference_is_that_of_the_code():
    assert api_reference.PAGE.read_text("utf-8") == api_reference.render(), "run `python -m tools.api_reference`"


@pytest.mark.slow
@pytest.mark.parametrize("name", EXEMPLIFIED)
def test_the_example_in_a_docstring_holds(name):
    (test,) = doctest.DocTestFinder(recurse=False).find(operator.attrgetter(name)(nrmf_jax), name)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_the_shipped_assets_stay_small():
    sizes = [len(file.read_bytes()) for file in (importlib.resources.files(nrmf_jax) / "assets").iterdir()]
    assert 0 < sum(sizes) < 25e6
