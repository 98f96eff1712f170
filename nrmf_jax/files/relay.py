"""A stage of a live pipeline, which runs in a thread of its own."""

import contextlib
import threading
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")
_POLL = 0.2  # seconds; on Windows a wait without a limit does not hear Ctrl-C


@contextlib.contextmanager
def relayed(items: Iterable[Item], *, dropping: bool) -> Iterator[Iterator[Item]]:
    """The items, made in another thread. At most one waits, so that delay cannot build up.

    With `dropping`, a new item replaces the one that waits. Without it, the thread waits instead. An error in the
    thread is raised after its last item.
    """
    slot: _Slot[Item] = _Slot(dropping)
    thread = threading.Thread(target=slot.fill, args=(items,), daemon=True)
    thread.start()
    try:
        yield slot.drain()
    finally:
        slot.close()
        thread.join()


class _Slot(Generic[Item]):
    def __init__(self, dropping: bool) -> None:
        self._dropping = dropping
        self._changed = threading.Condition()
        self._waiting: list[Item] = []
        self._closed = False
        self._error: Exception | None = None

    def fill(self, items: Iterable[Item]) -> None:
        try:
            for item in items:
                with self._changed:
                    self._changed.wait_for(lambda: self._dropping or self._closed or not self._waiting)
                    if self._closed:
                        return
                    self._waiting = [item]
                    self._changed.notify_all()
        except Exception as error:
            self._error = error
        finally:
            self.close()

    def drain(self) -> Iterator[Item]:
        while True:
            with self._changed:
                while not (self._waiting or self._closed):
                    self._changed.wait(_POLL)
                if not self._waiting:
                    break
                item = self._waiting.pop()
                self._changed.notify_all()
            yield item
        if self._error:
            raise self._error

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
