"""`nrmf` with one hidden layer in each field, to compile sooner. Also run as a program."""

import dataclasses
import os
import signal
import sys
from unittest import mock

from nrmf_jax import cli
from nrmf_jax.training.recipes import RECIPES


def main(arguments):
    def shallow(recipe):
        return dataclasses.replace(recipe, fields=tuple(dataclasses.replace(f, hidden=(192,)) for f in recipe.fields))

    with mock.patch.dict(RECIPES, {name: shallow(recipe) for name, recipe in RECIPES.items()}):
        return cli.main(arguments)


def die_at_step_5(record):
    if record.get("step") == 5:
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    if sys.argv[1] == "doomed":
        mock.patch("nrmf_jax.cli.train._describe", die_at_step_5).start()
    sys.exit(main(sys.argv[2:]))
