"""The second stage's energy in eager PyTorch, minimised by Adam or L-BFGS as the peers' code does."""

import time

import jax
import numpy as np
import torch
from torch import Tensor

from nrmf_jax.body import contacts, human
from nrmf_jax.fitting.solve.energy import CLEARANCE, StageConstants
from nrmf_jax.fitting.solve.problem import Path, Problem
from nrmf_jax.fitting.sources.joints import WILD, WILD_LEVELS
from nrmf_jax.fitting.weights import Weights
from nrmf_jax.prior.model import Prior


def _tensors(tree):  # noqa: ANN001, ANN202
    return jax.tree.map(lambda leaf: torch.tensor(np.array(leaf)), tree)


def _multiply(a: Tensor, b: Tensor) -> Tensor:
    w = a[..., :1] * b[..., :1] - (a[..., 1:] * b[..., 1:]).sum(-1, keepdim=True)
    return torch.cat(
        [w, a[..., :1] * b[..., 1:] + b[..., :1] * a[..., 1:] + torch.cross(a[..., 1:], b[..., 1:], -1)], -1
    )


def _relative(a: Tensor, b: Tensor) -> Tensor:
    q = _multiply(a * torch.tensor([1.0, -1, -1, -1]), b)
    q = q * torch.sign(q[..., :1])
    sine = (q[..., 1:].square().sum(-1, keepdim=True) + 1e-12).sqrt()
    return 2 * torch.atan2(sine, q[..., :1]) / sine * q[..., 1:]


def _matrix(q: Tensor) -> Tensor:
    w, x, y, z = q.unbind(-1)
    rows = (
        (0.5 - y * y - z * z, x * y - z * w, x * z + y * w),
        (x * y + z * w, 0.5 - x * x - z * z, y * z - x * w),
        (x * z - y * w, y * z + x * w, 0.5 - x * x - y * y),
    )
    return 2 * torch.stack([entry for row in rows for entry in row], -1).unflatten(-1, (3, 3))


class TorchFit:
    """One clip's energy above a floor at 0, with the anchor and the constants that the JAX solver gets."""

    def __init__(
        self, prior: Prior, problem: Problem, constants: StageConstants, weights: Weights, start: Path
    ) -> None:
        self.weights, self.fps = weights, float(problem.fps)
        self.seen, self.anchor, self.constants = _tensors((problem.observations[0], problem.anchor, constants))
        self.start = _tensors((start.rotations.wxyz, start.translation, problem.anchor.offsets[0]))
        self.mean, self.spreads = _tensors(prior.statistics[:2])
        self.fields = [
            _tensors(([(d.kernel[...], d.bias[...]) for d in (*f.decoder.layers, f.decoder.out)], f.linear.kernel[...]))
            for f in prior.fields
        ]

    def _field(self, pose: Tensor, *rates: Tensor) -> Tensor:
        parts = [3 * (_matrix(pose) - _matrix(self.mean)).flatten(-2)[..., :6]]
        parts += [rate / spread[:, None] for rate, spread in zip(rates, self.spreads, strict=False)]
        (*layers, out), linear = self.fields[len(rates)]
        x = torch.cat(parts, -1).flatten(1)
        for kernel, bias in layers:
            y = torch.nn.functional.silu(torch.addmm(bias, x, kernel))
            x = x + y if x.shape == y.shape else y
        return (torch.addmm(out[1], x, out[0]) + parts[-1].flatten(1) @ linear).square().sum()

    def energy(self, quaternions: Tensor, translation: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The energy and the joints."""
        w, anchor, q = self.weights, self.anchor, torch.nn.functional.normalize(quaternions, dim=-1)
        local = _matrix(q).unbind(1)
        world, places = [local[0]], [translation]
        for joint, parent in enumerate(human.PARENTS[1:], 1):
            world.append(world[parent] @ local[joint])
            places.append(places[parent] + world[parent] @ offsets[joint])
        joints, steps = torch.stack(places, 1), _relative(q[:-1], q[1:])
        miss, sure, bends = joints - anchor.joints, anchor.joint_spread[..., None] ** -2, steps.diff(dim=0)
        moves, touching = joints.diff(dim=0), self.constants.contacts**2
        springs = (
            (w.anchor * sure, miss),
            (w.anchor_velocity * torch.minimum(sure[1:], sure[:-1]), miss.diff(dim=0)),
            (w.anchor_acceleration * torch.minimum(sure[2:], sure[:-2]), miss.diff(2, 0)),
            (w.anchor_rotation * anchor.rotation_spread[..., None] ** -2, _relative(anchor.rotations, q)),
            (w.offsets, offsets - self.start[2]),
            (w.joint_velocity * self.constants.joint_smoothness[1:], moves),
            (w.joint_acceleration * self.constants.joint_smoothness[1:-1], moves.diff(dim=0)),
            (w.rotation_velocity * self.constants.rotation_smoothness[1:], steps),
            (w.rotation_acceleration * self.constants.rotation_smoothness[1:-1], bends),
            (w.motion_rotation, _relative(self.constants.projected[0], q)),
            (w.motion_position, joints - self.constants.projected[1]),
            (w.motion_velocity, (joints - self.constants.projected[1]).diff(dim=0)),
            (w.root_motion, moves[:, 0] - self.constants.root_steps[1:]),
            (w.contact * (touching[1:] * touching[:-1])[..., None], moves[:, contacts.JOINTS]),
            (w.contact_height * touching, (joints[:, contacts.JOINTS, 1] - torch.tensor(contacts.HEIGHTS)).relu()),
            (w.floor, (torch.tensor(CLEARANCE) - joints[..., 1]).relu()),
        )
        total = sum((weight * stretch.square()).sum() for weight, stretch in springs)
        pose, velocity, _ = self.constants.conditions
        total += w.pose_field * self._field(q[:, 1:]) + w.velocity_field * self._field(
            pose[1:], steps[:, 1:] * self.fps
        )
        total += w.acceleration_field * self._field(pose[1:-1], velocity[1:-1], bends[:, 1:] * self.fps**2)
        noise = self.seen.noise[:, None]
        squares = (joints - self.seen.positions).square().sum(-1) * self.seen.confidence / noise**2
        return (total + (squares / (1 + squares / (WILD_LEVELS + WILD / noise) ** 2)).sum()) / 2, joints

    def minimise(self, truth: np.ndarray, rate: float | None, evaluations: int) -> np.ndarray:
        """Run Adam at a rate, or else L-BFGS. Each row of the result is the time and the joint error by then."""
        unknowns = [part.clone().requires_grad_() for part in self.start]
        trace, began = [], time.perf_counter()

        def evaluate() -> Tensor:
            optimiser.zero_grad()
            energy, joints = self.energy(*unknowns)
            energy.backward()
            trace.append((time.perf_counter() - began, np.linalg.norm(joints.detach().numpy() - truth, axis=-1).mean()))
            return energy

        if rate is None:
            optimiser = torch.optim.LBFGS(
                unknowns, max_iter=evaluations, max_eval=evaluations, line_search_fn="strong_wolfe"
            )
            optimiser.step(evaluate)
        else:
            optimiser = torch.optim.Adam(unknowns, rate)
            schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, evaluations)
            for _ in range(evaluations):
                optimiser.step(evaluate)
                schedule.step()
        return np.array(trace)
