"""A loop that stops early and whose gradient needs almost no memory per step."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from nrmf_jax.sharding import varying_like

Carry = TypeVar("Carry")
_FAN_OUT = 8


def repeat(
    step: Callable[[Carry], Carry], carry: Carry, *, times: int, while_: Callable[[Carry], Bool[Array, ""]]
) -> Carry:
    """Apply `step` at most `times` times, as long as `while_` holds.

    The loop is `lax.scan`s of rematerialised `lax.scan`s, so reverse mode keeps the activations of one step and
    `8 log8(times)` carries. Under `shard_map`, some of the carry must vary wherever what the step reads does.
    """

    def run(state: tuple[Array, Carry], count: int) -> tuple[Array, Carry]:
        if count == 1:
            return state[0] + 1, step(state[1])
        inner = -(-count // _FAN_OUT)

        @jax.checkpoint
        def maybe(state: tuple[Array, Carry], _: None) -> tuple[tuple[Array, Carry], None]:
            going = (state[0] < times) & while_(state[1])
            return jax.lax.cond(going, lambda state: run(state, inner), lambda state: state, state), None

        return jax.lax.scan(maybe, state, length=-(-count // inner))[0]

    return run(varying_like((jnp.zeros((), jnp.int32), carry)), max(times, 2))[1] if times > 0 else carry
