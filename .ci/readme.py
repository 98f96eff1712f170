"""What the README tells a user to type, so that CI cannot drift from it.

python .ci/readme.py inputs FOLDER        # write the files that the commands read; needs all extras
python .ci/readme.py run FOLDER [EXTRA]   # run the commands that need just that extra, or none
python .ci/readme.py test                 # run the test command
"""

import itertools
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
_WRITTEN = ("-o", "--overlay", "--report")  # the flags that name an output
_TAKES = 8  # in a folder: enough to start a second worker


def commands(program: str) -> Iterator[tuple[str | None, list[str]]]:
    """Each command of a program in the README's code blocks, with the extra that the paragraph before it names."""
    parts = re.split(r"^```.*\n", (CHECKOUT / "README.md").read_text("utf-8"), flags=re.MULTILINE)
    for prose, block in zip(parts[::2], parts[1::2], strict=False):
        extra = re.search(r"\[(\w+)\](?!\()", prose.strip().rpartition("\n\n")[2])
        for line in re.split(r"\n|&&", block):
            if (line := line.strip().removeprefix(".venv/bin/")).startswith(f"{program} "):
                yield extra[1] if extra else None, shlex.split(line, comments=True)


def run(folder: Path, extra: str | None) -> None:
    chosen = [words for needed, words in commands("nrmf") if needed == extra]
    assert chosen, f"the README has no command for the extra {extra}"
    for words in chosen:
        print("$", *words, flush=True)
        subprocess.run([Path(sys.executable).with_name("nrmf"), *words[1:]], cwd=folder, check=True)
        for flag, name in itertools.pairwise(words):
            if flag in _WRITTEN:
                assert (folder / name).stat().st_size, f"{name} is empty"


def test() -> None:
    ((_, words),) = commands("python -m pytest")
    subprocess.run([sys.executable, *words[1:]], cwd=CHECKOUT, check=True)


def write_inputs(folder: Path) -> None:
    """A walk as take.bvh, take.c3d and clip.mp4, and several in takes/."""
    sys.path[:0] = [str(CHECKOUT), str(CHECKOUT / "tests")]
    import dataclasses

    import ezc3d
    import numpy as np
    from filming import camera_at
    from synthetic import walk

    import nrmf_jax
    from benchmarks.accuracy.surface_scenes import wear_markers
    from nrmf_jax.body.camera import guess_camera
    from nrmf_jax.body.marker_sets import VICON
    from tools.lifter import studio

    motion = walk(40)
    body = nrmf_jax.load_body()
    rng = np.random.default_rng(1)
    for name in ("take.bvh", *(f"takes/{number}.bvh" for number in range(_TAKES))):
        nrmf_jax.write_take(folder / name, motion)

    file = ezc3d.c3d()
    for name, value in {"RATE": [motion.fps], "LABELS": VICON, "UNITS": ["mm"]}.items():
        file["parameters"]["POINT"][name]["value"] = value
    file["data"]["points"] = np.insert(1000.0 * wear_markers(body, motion, None, rng), 3, 1, -1).T
    file.write(str(folder / "take.c3d"))

    camera = dataclasses.replace(camera_at([2.6, 1.4, 3.6], (0, 0.9, 1)), matrix=guess_camera((480, 400), 480).matrix)
    studio.record(folder / "clip.mp4", [(motion, studio.dress(body, motion.skeleton, rng))], camera, rng)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["inputs", folder]:
            write_inputs(Path(folder))
        case ["run", folder, *extra]:
            run(Path(folder), *extra or [None])
        case ["test"]:
            test()
        case _:
            sys.exit(__doc__)
