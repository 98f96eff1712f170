"""Keeping every core or accelerator busy with a take of its own.

The calling thread is always the first worker. On CPUs the others are processes, since reading and tracing hold Python's
lock. Accelerators cannot be shared between processes, so each gets a thread. A worker takes work only once it is ready.
"""

import collections
import contextlib
import gc
import itertools
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from nrmf_jax import cache
from nrmf_jax.files.outcome import FAILED, Outcome, Work, attempt
from nrmf_jax.files.paths import Item

_WORTH_A_WORKER = 4  # takes, since a worker needs seconds to start
_MEMORY = 3 << 29  # bytes that a worker may need
_MOST_MAPPINGS = 30_000  # Linux allows a process 65,530, and each compiled kernel takes three
_IDLE_SECONDS = 10  # after which a process ends, which on Windows is how it notices that its parent was killed
_work: list[Work] = []  # of a worker process
_check_now = itertools.cycle([False] * 7 + [True])  # Counting the mappings takes milliseconds.


def work_through(
    items: Sequence[Item],
    work: Work,
    start: Callable[[], Work],
    record: Callable[[Item, Outcome], Outcome],
    *,
    jobs: int | None,
    devices: bool,
) -> Iterator[tuple[int, Outcome]]:
    """Each take's index and outcome, as they finish.

    Args:
      items: The takes.
      work: What this thread does with one.
      start: Makes the same for each other worker, so it must pickle.
      record: Applied to each outcome at once, even while this thread is busy.
      jobs: How many workers there are, at most.
      devices: Whether the work gains from accelerators.
    """
    waiting = collections.deque(enumerate(items))
    finished: queue.SimpleQueue[tuple[int, Outcome] | Exception] = queue.SimpleQueue()
    processes: list[Any] = []
    recording = threading.Lock()
    stopped = threading.Event()

    def claimed() -> Iterator[tuple[int, Item]]:
        with contextlib.suppress(IndexError):
            while True:
                yield waiting.popleft()

    def finish(index: int, outcome: Outcome) -> None:
        try:
            with recording:
                finished.put((index, record(items[index], outcome)))
        except Exception as error:  # such as a full disk
            finished.put(error)

    def on_device(device: Any) -> None:
        with jax.default_device(device):
            own = start()
            for index, item in claimed():
                finish(index, attempt(own, item))

    def in_process(cores: list[int]) -> None:
        with contextlib.suppress(RuntimeError, OSError):  # It could not start, and the others do without it.
            while waiting:
                processes.append(process := _process(start, cores))
                process.submit(int).result()
                for index, item in claimed():
                    try:
                        finish(index, process.submit(_attempt, item).result())
                    except Exception:
                        cause = "its worker died, perhaps for lack of memory; try again with fewer `jobs`"
                        if not stopped.is_set():
                            finish(index, Outcome(item.name, item.output, FAILED, f"{item.name}: {cause}"))
                        break

    most = min(jobs or len(items) // _WORTH_A_WORKER, len(items))
    threads = []
    if devices and most > 1 and (others := _accelerators()):
        threads = [threading.Thread(target=on_device, args=[device], daemon=True) for device in others[1:most]]
    elif most > 1:
        count = most if jobs else min(most, _capacity())
        cores = sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
        threads = [
            threading.Thread(target=in_process, args=[cores[n::count] or cores], daemon=True) for n in range(1, count)
        ]
    try:
        for thread in threads:
            thread.start()
        for _ in items:
            if finished.empty() and (own := next(claimed(), None)):
                _forget_programs()
                finish(own[0], attempt(work, own[1], alone=len(items) == 1))
            if isinstance(result := finished.get(), Exception):
                raise result
            yield result
    finally:
        stopped.set()
        waiting.clear()
        for process in processes:
            process.shutdown(kill_workers=True)


def _process(start: Callable[[], Work], cores: list[int]) -> Any:
    """A pool of one, since the death of any process breaks its whole pool."""
    import loky

    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(len(cores)))
    # loky would take compiled programs for a leak, and restart the process.
    env = {**threads, **os.environ, "JAX_PLATFORMS": "cpu", "LOKY_MAX_MEMORY_LEAK_SIZE": str(_MEMORY)}
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        env["JAX_COMPILATION_CACHE_DIR"] = folder
    inherited = start, cores, cache.settings, gc.get_threshold()
    return loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_begin, initargs=inherited, env=env)


def _begin(start: Callable[[], Work], cores: list[int], caching: dict[str, bool], collecting: tuple[int, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    gc.set_threshold(*collecting)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)  # before JAX sizes its thread pools
    if caching:
        cache.use_cache(**caching)
    _work.append(start())


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _attempt(item: Item) -> Outcome:
    _forget_programs()
    return attempt(_work[0], item)


def _forget_programs() -> None:
    """Takes of many kinds and lengths pile up compiled programs, which can be had again from the cache on disk."""
    with contextlib.suppress(OSError):
        if next(_check_now) and Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPPINGS:
            jax.clear_caches()


def _accelerators() -> list[Any]:
    """The local devices, unless there is just the CPU."""
    found = jax.local_devices()
    return found if len(found) > 1 or found[0].platform != "cpu" else []


def _capacity() -> int:
    """How many workers the cores and the memory allow, those of a container included."""
    import loky

    limits = [loky.cpu_count()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // _MEMORY)
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) // _MEMORY)
    return max(1, min(limits))
