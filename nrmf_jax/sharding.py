"""What a function needs in order to run under `shard_map` and on explicit meshes. Without a mesh, both do nothing."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Parameters = ParamSpec("Parameters")
Tree = TypeVar("Tree")


def varying_like(tree: Tree, *others: Any) -> Tree:
    """Under `shard_map`, make each array vary over every mesh axis over which one of them, or of `others`, varies.

    A loop's carry needs this to keep its type. So does the argument of an inner `grad`, whose result would otherwise
    be summed over the devices.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes(leaf: Any) -> frozenset[str]:
        return jax.typeof(leaf).manual_axis_type.varying

    wanted = frozenset().union(*map(axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda leaf: jax.lax.pcast(leaf, tuple(sorted(wanted - axes(leaf))), to="varying"), tree)


def auto_sharded(function: Callable[Parameters, Tree]) -> Callable[Parameters, Tree]:
    """On an explicit mesh, leave the shardings inside a jitted function to the compiler.

    This is `jax.sharding.auto_axes` for a function with batch axes: each result is sharded as the arguments are along
    the leading axes that they have in common.
    """

    @functools.wraps(function)
    def run(*arguments: Parameters.args, **options: Parameters.kwargs) -> Tree:
        types = [jax.typeof(leaf) for leaf in jax.tree.leaves((arguments, options)) if isinstance(leaf, jax.Array)]
        meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments, **options)
        with jax.sharding.use_abstract_mesh(mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))):
            positional, named = jax.tree.map(_without_sharding, (arguments, options))
            result = function(*positional, **named)
        return jax.tree.map(lambda x: jax.sharding.reshard(x, NamedSharding(mesh, _batch_spec(x.shape, types))), result)

    return run


def _without_sharding(leaf: Any) -> Any:
    return jax.sharding.reshard(leaf, PartitionSpec()) if isinstance(leaf, jax.Array) else leaf


def _batch_spec(shape: tuple[int, ...], types: Sequence[Any]) -> PartitionSpec:
    """The sharding of the last argument that is sharded along leading axes of these sizes. Weights come first."""
    for each in reversed(types):
        common = max(count for count in range(len(shape) + 1) if each.shape[:count] == shape[:count])
        if any(names := tuple(each.sharding.spec)[:common]):
            return PartitionSpec(*names)
    return PartitionSpec()
