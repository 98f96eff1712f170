"""The `nrmf` command. Each subcommand is a module with a `main` whose signature and docstring are its help.

They only parse, call public names and print. Those names are imported on first use, so that `--help` is instant.
"""

import atexit
import functools
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any

import nrmf_jax
from nrmf_jax.cli import _printing

_JAX_CAME_FIRST = "jax" in sys.modules
# A fit compiles in two thirds of the time, and runs as fast. XLA takes this only for a whole process.
_NO_UNROLLING = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
# This jaxlib gets some sums wrong that it fuses for YNNPACK. XLA aborts on a flag that it does not know.
_MENDS = {"0.10.2": " --xla_cpu_experimental_ynn_fusion_type=individual_dot"}
COMMANDS = {
    "demo": "Damage a motion, repair it and draw the result. Needs no download.",
    "fit": "Fit clean motion to noisy or incomplete observations.",
    "live": "Track a person on a camera, and send the poses to an avatar program.",
    "clean": "Remove jitter, pops and foot skate from rotation data.",
    "score": "Rate how plausible each frame is.",
    "sample": "Generate motion.",
    "inbetween": "Fill in motion between keyframes, across gaps or under masks.",
    "convert": "Convert between motion formats.",
    "view": "Show motions as a web page, contact sheet or GIF.",
    "prepare": "Turn folders of takes into a training corpus.",
    "train": "Train a prior on a corpus.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one subcommand and return the exit status."""
    _printing.allow_any_name()
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help"):
        rows = "".join(f"  {name:10} {summary}\n" for name, summary in COMMANDS.items())
        print(f"usage: nrmf COMMAND [OPTIONS]\n\n{rows}\nSee `nrmf COMMAND --help`.")
        return 0
    if command == "--version":
        print(importlib.import_module("importlib.metadata").version("nrmf-jax"))
        return 0
    if command not in COMMANDS:
        print(f"nrmf: no command {command!r}; choose from {', '.join(COMMANDS)}", file=sys.stderr)
        return 2

    if not _JAX_CAME_FIRST:  # A program that calls `main` after importing JAX keeps its own settings.
        _set_up_process(command)
    import tyro

    function = importlib.import_module(f"{__name__}.{command}").main
    _printing.use_flags_of(function)

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> int:
        if not _JAX_CAME_FIRST:
            nrmf_jax.use_cache(traces=command != "train")
        return function(*arguments, **options) or 0

    try:
        return tyro.cli(run, prog=f"nrmf {command}", args=rest)
    except nrmf_jax.InputError as error:
        _printing.warn(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130


def _set_up_process(command: str) -> None:
    """What must be set before NumPy and JAX are imported. An archive's workers inherit it."""
    # Importing and tracing make millions of lasting objects, and searching them takes a tenth of a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    os.environ["JAX_ENABLE_X64"] = "0"
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    if command != "train":  # BLAS's idle threads would spin on the cores that XLA needs.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    jaxlib = importlib.import_module("jaxlib.version").__version__
    os.environ.setdefault("XLA_FLAGS", _NO_UNROLLING + _MENDS.get(jaxlib, ""))
