"""A thread that owns an object of a library which must be made, used and freed on one and the same thread."""

from __future__ import annotations

import atexit
import os
import queue
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def _serve(jobs: queue.SimpleQueue[Any]) -> None:
    owned: dict[str, Any] = {}
    while job := jobs.get():
        work, replies = job
        try:
            replies.put((work(owned), None))
        except BaseException as error:  # A panic in Rust is no Exception.
            error = error if isinstance(error, Exception) else RuntimeError(str(error))
            replies.put((None, error.with_traceback(None)))  # Its frames would carry the object off.
        del job, work, replies


_threads = weakref.WeakKeyDictionary[threading.Thread, "queue.SimpleQueue[Any]"]()
_dismissed: list[threading.Thread] = []


def _dismiss(jobs: queue.SimpleQueue[Any], thread: threading.Thread) -> None:
    """This runs as a finaliser, which would swallow a Ctrl-C. So it waits for nothing."""
    jobs.put(None)
    _dismissed.append(thread)


@atexit.register
def _end_all() -> None:
    """The interpreter would abort if it ended while a thread was inside the library."""
    for thread, jobs in list(_threads.items()):
        jobs.put(None)
        while thread.is_alive():
            with suppress(KeyboardInterrupt):
                thread.join()


class OwnerThread:
    """It ends, and frees what it owns, when this object is freed. It does not survive a fork."""

    def __init__(self) -> None:
        while _dismissed:
            _dismissed.pop().join(1.0)  # This frees its memory before more is taken.
        self._jobs, self._process = queue.SimpleQueue[Any](), os.getpid()
        self._here: dict[str, Any] | None = None
        thread = threading.Thread(target=_serve, args=(self._jobs,), name="minares-owner", daemon=True)
        _threads[thread] = self._jobs
        try:
            thread.start()
            weakref.finalize(self, _dismiss, self._jobs, thread).atexit = False
        except RuntimeError:  # No thread is granted, so the caller's own must do.
            self._here = {}

    @property
    def is_alive(self) -> bool:
        return self._process == os.getpid()

    def run(self, work: Callable[[dict[str, Any]], Any]) -> Any:
        """Run `work` on the thread, and give it the dictionary in which it keeps its objects."""
        if self._here is not None:
            return work(self._here)
        self._jobs.put((work, replies := queue.SimpleQueue[Any]()))
        result, error = replies.get()
        if error is not None:
            raise error
        return result
