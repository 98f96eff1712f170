"""Run by the tests as a program: the training loop on a small network, under whatever devices it is given."""

import functools
import os
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from synthetic import swing

from nrmf_jax.training.batches import sample_clips
from nrmf_jax.training.corpus import build_corpus
from nrmf_jax.training.loop import Task, descend


def loss(model, clips, key):
    pose = clips.rotations.reshape(len(clips.rotations), -1)
    error = jnp.mean((model(pose + 0.1 * jax.random.normal(key, pose.shape)) - pose) ** 2)
    return {"loss": error, "error": error}


def train(folder, report=lambda record: None, spoil=lambda clips: clips):
    batches = functools.partial(sample_clips, build_corpus({"a": swing(), "b": swing(40, 1)}), 16, 4)
    model = nnx.Linear(64, 64, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))
    task = Task(
        name="toy",
        loss=loss,
        batches=lambda *a: spoil(batches(*a)),
        validation=batches,
        batch_size=16,
        steps=12,
        rate=0.01,
    )
    return np.array(descend(model, task, seed=0, bfloat16=False, folder=folder, report=report).kernel[...])


if __name__ == "__main__":
    folder, kill_at, *cluster = sys.argv[1:]
    if cluster:
        jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
    kernel = train(Path(folder), lambda record: record["step"] == int(kill_at) and os.kill(os.getpid(), signal.SIGKILL))
    np.savez(Path(folder, f"result{jax.process_index()}.npz"), kernel=kernel, devices=jax.device_count())
