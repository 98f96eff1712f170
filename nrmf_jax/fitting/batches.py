"""Many fits at once, for accelerators."""

import functools
import operator
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PRNGKeyArray

from nrmf_jax.fitting.pipeline import PaddedInput, assemble_result
from nrmf_jax.fitting.result import Fit
from nrmf_jax.fitting.rounds import Options, PaddedClip, RoundResult, solve_clip
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import indexable, program, stack


def fit_together(
    inputs: Sequence[PaddedInput], *, batch: int, samples: int = 0, key: PRNGKeyArray | None = None
) -> list[Fit]:
    """Solve clips that differ only in their data, `batch` at a time on each local device, in one `vmap`.

    The results are those of `fit`. Clips longer than the largest window are fitted one by one.
    """
    outcomes: dict[int, RoundResult] = {}
    queues: dict[tuple[int, Options], list[int]] = {}
    for index, (prior, clip, options, *_) in enumerate(inputs):
        if len(clip.windows.frames) > 1:
            outcomes[index] = solve_clip(prior, clip, options)
        else:
            queues.setdefault((len(clip.valid), options), []).append(index)

    mesh = Mesh(np.array(jax.local_devices()), ("clips",))
    batch *= mesh.size
    for (_, options), queue in queues.items():
        for first in range(0, len(queue), batch):
            group = queue[first : first + batch]
            clips = stack([inputs[group[min(row, len(group) - 1)]].clip for row in range(batch)])
            solved = indexable(_solve_all(inputs[0].prior, clips, mesh=mesh, options=options))
            outcomes |= {index: jax.tree.map(operator.itemgetter(row), solved) for row, index in enumerate(group)}
    keys = [key if key is None else jax.random.fold_in(key, index) for index in range(len(inputs))]
    return [assemble_result(padded, outcomes[index], samples, keys[index]) for index, padded in enumerate(inputs)]


@program
def _solve_all(prior: Prior, clips: PaddedClip, *, mesh: Mesh, options: Options) -> RoundResult:
    each = jax.vmap(functools.partial(solve_clip, options=options), (None, 0))
    split = PartitionSpec("clips")
    return jax.shard_map(each, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split)(prior, clips)
