"""Curves through keyframes. Each joint has its own, marked by a mask, so that any pattern runs as one program."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry

Values = Array | np.ndarray
Known = Bool[Values, "frames joints"]


def key_distances(known: Known) -> tuple[Float[Array, "frames joints"], Float[Array, "frames joints"]]:
    """Frames since the last key and until the next: 0 at a key, and infinite where there is none."""
    time = jnp.arange(len(known), dtype=np.float32)[:, None, None]
    since = time - jax.lax.cummax(jnp.where(jnp.stack([known, known[::-1]], 1), time, -np.inf))
    return since[:, 0], since[::-1, 1]


def spread_through(seeds: Known, within: Known) -> Bool[Array, "frames joints"]:
    """The stretches of `within` that hold one of the `seeds`."""
    both = jnp.stack([seeds & within, ~within], 1)
    seed, outside = jnp.unstack(jnp.stack([both, both[::-1]], 1), axis=2)
    # In each direction of time, the last frame that was a seed or outside is kept with its kind in the lowest bit.
    time = jnp.arange(len(seeds))[:, None, None]
    reached = jax.lax.cummax(jnp.where(seed | outside, 2 * time + seed, 0)) % 2 == 1
    return reached[:, 0] | reached[::-1, 1]


def hold(values: Float[Array, "frames joints n"], known: Known) -> Float[Array, "frames joints n"]:
    """Each gap filled with the value that ends it, or else with the last one."""
    since, until = key_distances(known)
    return look(values, jnp.where(jnp.isinf(until), -since, until)[..., None])


def close_gaps(values: Float[Array, "frames joints n"], known: Known) -> Array:
    """Gaps bridged by cubics that do not overshoot (Fritsch and Butland, 1984), and held at the ends.

    A joint that has no key is zero.
    """
    values = jnp.where(known[..., None], values, 0)
    since, until = (distance[..., None] for distance in key_distances(known))
    left, right = _to_neighbours(since, until)
    before, after = (values - look(values, -left)) / left, (look(values, right) - values) / right
    rising = before * after > 0
    share = (2 / left + 1 / right) / (3 * (1 / left + 1 / right) + 1e-12)
    slopes = jnp.where(rising, before * after / jnp.where(rising, share * after + (1 - share) * before, 1), 0)
    slopes = jnp.where(jnp.isinf(left + right), before + after, slopes)

    first, last, leaving, arriving = (look(x, offset) for x in (values, slopes) for offset in (-since, until))
    inside = jnp.isfinite(since + until) & ~known[..., None]
    length = jnp.where(inside, since + until, 1)
    t = jnp.where(inside, since, 0) / length
    curve = first + t * t * (3 - 2 * t) * (last - first) + length * t * (1 - t) * ((1 - t) * leaving - t * arriving)
    return jnp.where(jnp.isinf(since), last, curve)


def bridge(values: Float[Array, "frames joints n"], known: Known, reach: float) -> Float[Array, "frames joints n"]:
    """The natural cubic spline through the known values; zero for a joint that has none.

    A key's slope is followed for about `reach` frames only, so that it cannot swing a long gap far out.
    """
    values = jnp.where(known[..., None], values, 0)
    since, until = (distance[..., None] for distance in key_distances(known))
    slopes = _slopes(values, jnp.expand_dims(known, -1), since, until)
    first, last, leaving, arriving = (look(x, offset) for x in (values, slopes) for offset in (-since, until))

    inside = jnp.isfinite(since + until)
    x, y = (jnp.where(jnp.isinf(distance), 0, distance) for distance in (since, until))
    length = jnp.maximum(x + y, 1)
    chord = inside * (last - first) / length
    share = jnp.where(inside, x / length, jnp.isinf(since))
    line = jnp.where(jnp.isinf(since), last, first + chord * x)
    leave = (leaving - chord) * x * (1 - share) ** 2 * jnp.exp(-((x / reach) ** 2))
    return line + leave - (arriving - chord) * y * share**2 * jnp.exp(-((y / reach) ** 2))


def bridge_rotations(
    rotations: Float[Values, "frames joints 4"], known: Known, reach: float, default: Float[Array, "joints 4"]
) -> Float[Array, "frames joints 4"]:
    """`bridge` for rotations of either sign, with `default` for a joint that has no key."""
    held = look(jnp.where(known[..., None], rotations, 0), -key_distances(known)[0][..., None])
    curve = bridge(geometry.make_continuous(held), known, reach)
    return geometry.normalize(jnp.where(jnp.any(known, 0)[None, :, None], curve, default[None]))


def bend(curve: Float[Values, "frames joints n"], keys: Values, known: Known, reach: float) -> Array:
    """A curve of vectors, moved smoothly so that it passes exactly through the keys."""
    return jnp.where(known[..., None], keys, curve + bridge(jnp.subtract(keys, curve), known, reach))


def bend_rotations(curve: Float[Values, "frames joints 4"], keys: Values, known: Known, reach: float) -> Array:
    """`bend` for rotations."""
    misses = geometry.relative(curve, jnp.where(known[..., None], keys, curve))
    return jnp.where(known[..., None], keys, geometry.retract(curve, bridge(misses, known, reach)))


def look(values: Array, offset: Float[Array, "frames joints ..."]) -> Array:
    """The values `offset` frames away, or the frame's own where that is infinite."""
    frame = np.expand_dims(np.arange(len(values)), tuple(range(1, values.ndim)))
    return jnp.take_along_axis(values, frame + jnp.where(jnp.isinf(offset), 0, offset).astype(int), 0)


def _to_neighbours(since: Array, until: Array) -> tuple[Array, Array]:
    """Frames to the nearest key before each frame, and to the nearest after it."""
    none = jnp.full_like(since[:1], np.inf)
    return 1 + jnp.concatenate([none, since[:-1]]), 1 + jnp.concatenate([until[1:], none])


def _slopes(values: Array, known: Array, since: Array, until: Array) -> Array:
    """Solve the spline's tridiagonal system by Thomas's algorithm, stepping over the frames that are no keys."""
    left, right = _to_neighbours(since, until)
    sums = 3 * ((values - look(values, -left)) / left**2 + (look(values, right) - values) / right**2)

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
