"""Damage to 3D joints, shaped (clips, frames, 22, 3)."""

import numpy as np

from nrmf_jax.body import human

SCENARIOS = ("clean", "noise", "gaps", "legs", "keyframes")


def damage(joints: np.ndarray, scenario: str, *, noise: float = 0.04) -> np.ndarray:
    """The joints as a fit gets to see them."""
    rng = np.random.default_rng([7, SCENARIOS.index(scenario)])
    clips, frames, count, _ = joints.shape
    frame, hidden, error = np.arange(frames)[:, None], np.zeros(joints.shape[:3], bool), np.zeros(joints.shape)
    if scenario == "noise":
        error = noise * rng.standard_normal(joints.shape)
    if scenario == "gaps":
        wild = rng.random((clips, frames, count, 1)) < 0.03
        error = np.where(wild, 0.25, 0.015) * rng.standard_normal(joints.shape)
        first, length = rng.integers(0, frames - 20, (clips, 1, count)), rng.integers(10, 31, (clips, 1, count))
        chosen = rng.random((clips, 1, count)).argsort(-1) < 12
        hidden = chosen & (first <= frame) & (frame < first + length)
    if scenario == "legs":
        hidden[..., human.LEGS] = True
    if scenario == "keyframes":
        hidden[:, :-1] = frame[:-1] % 15 > 0
    return np.where(hidden[..., None], np.nan, joints + error).astype(np.float32)


def scored(seen: np.ndarray, scenario: str) -> np.ndarray:
    """The joints that count: where the visible ones are exact, only the hidden."""
    return np.isnan(seen[..., 0]) | (scenario not in ("legs", "keyframes"))
