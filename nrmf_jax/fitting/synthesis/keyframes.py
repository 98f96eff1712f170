"""Curves through keyframes. Each joint has its own, marked by a mask, so that any pattern runs as one program."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry

Values = Array | np.ndarray
Known = Bool[Array, "frames joints"]


def key_distances(known: Known) -> tuple[Float[Array, "frames joints"], Float[Array, "frames joints"]]:
    """Frames since the last key and until the next: 0 at a key, and infinite where there is none."""
    time = jnp.arange(len(known), dtype=float)[:, None]
    last = jax.lax.cummax(jnp.where(known, time, -jnp.inf), 0)
    return time - last, jax.lax.cummin(jnp.where(known, time, jnp.inf), 0, reverse=True) - time


def bridge(values: Float[Array, "frames joints n"], known: Known, reach: float) -> Float[Array, "frames joints n"]:
    """The natural cubic spline through the known values; zero for a joint that has none.

    A key's slope is followed for about `reach` frames only, so that it cannot swing a long gap far out.
    """
    values = jnp.where(known[..., None], values, 0)
    since, until = (distance[..., None] for distance in key_distances(known))
    slopes = _slopes(values, known[..., None], since, until)
    first, last, leaving, arriving = (_at(x, offset) for x in (values, slopes) for offset in (-since, until))

    inside, (x, y) = jnp.isfinite(since + until), (jnp.where(jnp.isinf(d), 0, d) for d in (since, until))
    length = jnp.maximum(x + y, 1)
    chord, share = inside * (last - first) / length, jnp.where(inside, x / length, jnp.isinf(since))
    line = jnp.where(jnp.isinf(since), last, first + chord * x)
    leave = (leaving - chord) * x * (1 - share) ** 2 * jnp.exp(-((x / reach) ** 2))
    return line + leave - (arriving - chord) * y * share**2 * jnp.exp(-((y / reach) ** 2))


def bridge_rotations(
    rotations: Float[Values, "frames joints 4"], known: Known, reach: float, default: Float[Array, "joints 4"]
) -> Float[Array, "frames joints 4"]:
    """`bridge` for rotations of either sign, with `default` for a joint that has no key."""
    held = _at(jnp.where(known[..., None], rotations, 0), -key_distances(known)[0][..., None])
    curve = bridge(geometry.make_continuous(held), known, reach)
    return geometry.normalize(jnp.where(known.any(0)[None, :, None], curve, default[None]))


def bend(curve: Float[Values, "frames joints n"], keys: Values, known: Known, reach: float) -> Array:
    """A curve of vectors, moved smoothly so that it passes exactly through the keys."""
    return jnp.where(known[..., None], keys, curve + bridge(jnp.subtract(keys, curve), known, reach))


def bend_rotations(curve: Float[Values, "frames joints 4"], keys: Values, known: Known, reach: float) -> Array:
    """`bend` for rotations."""
    misses = geometry.relative(curve, jnp.where(known[..., None], keys, curve))
    return jnp.where(known[..., None], keys, geometry.retract(curve, bridge(misses, known, reach)))


def _at(values: Array, offset: Float[Array, "frames joints 1"]) -> Array:
    """The values `offset` frames away, or the frame's own where that is infinite."""
    index = jnp.arange(len(values))[:, None, None] + jnp.where(jnp.isinf(offset), 0, offset).astype(int)
    return jnp.take_along_axis(values, index, 0)


def _slopes(values: Array, known: Array, since: Array, until: Array) -> Array:
    """Solve the spline's tridiagonal system by Thomas's algorithm, stepping over the frames that are no keys."""
    none = jnp.full_like(since[:1], jnp.inf)
    left, right = 1 + jnp.concatenate([none, since[:-1]]), 1 + jnp.concatenate([until[1:], none])
    sums = 3 * ((values - _at(values, -left)) / left**2 + (_at(values, right) - values) / right**2)

    def eliminate(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        known, below, above, total = row
        pivot = 2 * (below + above) - below * carry[0] + 1e-12
        carry = (
            jnp.where(known, above / pivot, carry[0]),
            jnp.where(known, (total - below * carry[1]) / pivot, carry[1]),
        )
        return carry, carry

    def substitute(slope: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        known, factor, total = row
        slope = jnp.where(known, total - factor * slope, slope)
        return slope, slope

    zero = jnp.zeros_like(values[0])
    rows = jax.lax.scan(eliminate, (zero[:, :1], zero), (known, 1 / left, 1 / right, sums))[1]
    return jax.lax.scan(substitute, zero, (known, *rows), reverse=True)[1]
