"""Compiled programs and their traces, kept on disk.

JAX finds a compiled program by its trace, and tracing a fit takes several times as long as running it. So each trace is
kept too, in `jax.export`'s format, by the package's source and the arguments' types.
"""

import contextlib
import functools
import hashlib
import json
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache
from jax.tree_util import PyTreeDef

from nrmf_jax import programs
from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path, cache_folder

_LIBRARIES = ("jax", "jaxlib", "jaxlie", "flax", "optax", "numpy")
_OF_WORKERS = ("JAX_PLATFORMS", "JAX_COMPILATION_CACHE_DIR")  # which an archive sets for them; they share the traces
_MOST_BYTES = 2 << 30  # of each of the two caches
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '(.+?)'")
_loaded: dict[tuple, tuple[Callable, PyTreeDef]] = {}
settings: dict[str, bool] = {}  # the arguments of `use_cache`, which an archive's workers repeat


def use_cache(*, traces: bool = True) -> None:
    """From now on, keep this process's compiled programs on disk, as the command does, so that later ones start fast.

    The folder is JAX's `jax_compilation_cache_dir`. If that is not set, it becomes `~/.cache/nrmf-jax`, in which the
    programs that were used longest ago are removed beyond 2 GB. A damaged program is compiled and written again.

    Args:
      traces: Keep the traces of this package's fits too. Each fit then runs on one device.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
        compilation_cache.reset_cache()  # JAX may have found none already.
        _trim(cache_folder(), "*-cache")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if jax.config.values["jax_enable_compilation_cache"] and folder and "://" not in folder:
        warnings.filterwarnings("always", _DAMAGED.pattern)
        warnings.showwarning = functools.partial(_remove_damaged, Path(folder), warnings.showwarning)
        if traces:
            _trim(_folder(), "*")
            programs.use_compiler(_run)
    settings.update(traces=traces)


def _remove_damaged(folder: Path, show: Callable, message: Warning | str, *rest: Any, **options: Any) -> None:
    """JAX warns of a program that it cannot read, by its name alone, and never writes over it."""
    if damaged := _DAMAGED.match(str(message)):
        with contextlib.suppress(OSError):
            for file in folder.glob(f"{damaged[1]}-*-cache"):
                file.unlink()
            return
    show(message, *rest, **options)


def _trim(folder: Path, pattern: str) -> None:
    with contextlib.suppress(OSError):  # Another process may be at it too.
        found = {file: file.stat() for file in folder.glob(pattern)}
        size = 0
        for file in sorted(found, key=lambda file: -max(found[file].st_atime, found[file].st_mtime)):
            size += found[file].st_size
            if size > _MOST_BYTES:
                file.unlink()


def _run(function: Callable, arguments: tuple, options: dict[str, Any]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    key = (function, structure, tuple(map(jax.typeof, leaves)), tuple(options.items()), jax.enable_x64.value)
    device = jax.default_device.value or jax.local_devices()[0]
    if (device, key) not in _loaded:
        name = re.sub(r" at 0x\w+", "", f"{_version()} {function.__module__} {function.__qualname__} {key[1:]}")
        file = _folder() / hashlib.sha256(name.encode()).hexdigest()
        exported, results = _read(file) or _trace(file, functools.partial(function, **options), leaves, structure)
        # Results are committed to their device. Unless arguments are too, a loop's second step would compile again.
        place = jax.sharding.make_single_device_sharding(device)
        named = functools.partial(exported.call)
        named.__name__ = function.__name__  # type: ignore[attr-defined]
        jitted = jax.jit(named, in_shardings=place, compiler_options=programs.compiler_options())
        _loaded[device, key] = jitted, results
    call, results = _loaded[device, key]
    return results.unflatten(call(*leaves))


def _folder() -> Path:
    return Path(jax.config.values["jax_compilation_cache_dir"], "traced")


def _trace(file: Path, function: Callable, leaves: list, structure: PyTreeDef) -> tuple[jax.export.Exported, PyTreeDef]:
    found: list[PyTreeDef] = []

    def flat(*leaves: Any) -> list:
        results, shape = jax.tree.flatten(function(*structure.unflatten(leaves)))
        found.append(shape)
        return results

    exported = jax.export.export(jax.jit(flat))(*leaves)
    with contextlib.suppress(InputError, TypeError), atomic_path(file) as scratch:  # Then it is traced again next time.
        scratch.write_bytes(json.dumps(_describe(found[0])).encode() + b"\n" + exported.serialize())
    return exported, found[0]


def _read(file: Path) -> tuple[jax.export.Exported, PyTreeDef] | None:
    try:
        results, _, program = file.read_bytes().partition(b"\n")
        return jax.export.deserialize(bytearray(program)), _rebuild(json.loads(results))
    except Exception:  # It is missing, or damaged in any way.
        return None


def _describe(structure: PyTreeDef) -> Any:
    if (node := structure.node_data()) is None:
        return None
    return [node[0].__module__, node[0].__name__, node[1], [*map(_describe, structure.children())]]


def _rebuild(described: Any) -> PyTreeDef:
    """From classes that have been imported already."""
    if described is None:
        return jax.tree.structure(0)
    module, name, static, children = described
    kind = type(None) if name == "NoneType" else getattr(sys.modules[module], name)
    node = kind, static if kind is dict else _tuples(static)
    return PyTreeDef.from_node_data_and_children(jax.tree_util.default_registry, node, [*map(_rebuild, children)])


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


@functools.cache
def _version() -> str:
    """All else that a trace depends on."""
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(programs.__file__).parent.rglob("*.py")))))
    libraries = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]
    flags = sorted(each for each in os.environ.items() if each[0].startswith("JAX_") and each[0] not in _OF_WORKERS)
    return f"{source.hexdigest()} {libraries} {jax.default_backend()} {flags}"
