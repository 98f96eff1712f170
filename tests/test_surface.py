import doctest
import importlib.resources

import nrmf_jax
from nrmf_jax.optim import _manifold
from tools import api_reference


def test_the_api_reference_is_that_of_the_code():
    assert api_reference.PAGE.read_text("utf-8") == api_reference.render(), "run `python -m tools.api_reference`"


def test_the_example_in_the_optimisers_docstring_holds():
    assert doctest.testmod(_manifold) == (0, 6)


def test_the_shipped_assets_stay_small():
    sizes = [len(file.read_bytes()) for file in (importlib.resources.files(nrmf_jax) / "assets").iterdir()]
    assert 0 < sum(sizes) < 15e6
