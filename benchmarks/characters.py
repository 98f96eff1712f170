"""How faithfully takes play on characters: `python -m benchmarks.characters --takes ... --characters ...`.

Each take is written onto each character and read back. A foot is planted where, in the source, its ankle or toe joint
is within 3 cm of its usual lowest height and slower than 0.3 m/s.
"""

import tempfile
from pathlib import Path

import numpy as np
import tyro

import nrmf_jax
from nrmf_jax.body import human
from nrmf_jax.rigs.rig import joint_positions

FEET = human.indices("ankle", "foot")


def knee_bends(joints: np.ndarray) -> np.ndarray:
    hip, knee, ankle = (joints[:, human.indices(part)] for part in ("hip", "knee", "ankle"))
    thigh, shin = knee - hip, ankle - knee
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(thigh, shin), axis=-1), np.sum(thigh * shin, -1)))


def foot_speeds(joints: np.ndarray, fps: float) -> np.ndarray:
    return np.linalg.norm(np.diff(joints[:, FEET][..., ::2], axis=0), axis=-1) * fps


def main(takes: list[Path], characters: list[Path]) -> None:
    print("| Take | Character | Knee, worst (degrees) | Slide, source (cm/s) | Slide | Toe height, 5-95% (cm) |")
    print("|---" * 6 + "|")
    for path in takes:
        take = nrmf_jax.read_take(path)
        fps = take.motion.fps
        source = joint_positions(take.motion)
        heights = source[1:, FEET, 1]
        planted = (foot_speeds(source, fps) < 0.3) & (heights < np.percentile(heights, 10, axis=0) + 0.03)
        for character in characters:
            with tempfile.TemporaryDirectory() as folder:
                nrmf_jax.write_take(f"{folder}/out.glb", take.motion, like=take, character=character)
                played = joint_positions(nrmf_jax.read_take(f"{folder}/out.glb").motion)
            knee = np.abs(knee_bends(played) - knee_bends(source)).max()
            before, after = (100 * foot_speeds(joints, fps)[planted].mean() for joints in (source, played))
            low, high = 100 * np.percentile(played[1:, human.TOES, 1][planted[:, 2:]], [5, 95])
            figures = f"{knee:.1f} | {before:.1f} | {after:.1f} | {low:.1f} to {high:.1f}"
            print(f"| {path.name} | {character.name} | {figures} |")


if __name__ == "__main__":
    tyro.cli(main)
