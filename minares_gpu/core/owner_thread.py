"""A thread that owns an object of a library which must be made, used and freed on one and the same thread."""

from __future__ import annotations

import os
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any


def _serve(jobs: queue.SimpleQueue[Any]) -> None:
    owned: dict[str, Any] = {}
    while job := jobs.get():
        work, replies = job
        try:
            replies.put((work(owned), None))
        except BaseException as error:  # a panic in Rust is no Exception
            replies.put((None, error.with_traceback(None)))  # its frames would carry the object off
        del job, work, replies


def _dismiss(jobs: queue.SimpleQueue[Any], thread: threading.Thread) -> None:
    jobs.put(None)
    if thread is not threading.current_thread():
        thread.join(1.0)  # so that the memory is free when the next is made


class OwnerThread:
    """It ends, and frees what it owns, when this object is freed. It does not survive a fork."""

    def __init__(self) -> None:
        self._jobs, self._process = queue.SimpleQueue[Any](), os.getpid()
        self._here: dict[str, Any] | None = None
        thread = threading.Thread(target=_serve, args=(self._jobs,), name="minares-owner", daemon=True)
        try:
            thread.start()
            weakref.finalize(self, _dismiss, self._jobs, thread).atexit = False
        except RuntimeError:  # no thread is granted, so the caller's own must do
            self._here = {}

    @property
    def is_alive(self) -> bool:
        return self._process == os.getpid()

    def run(self, work: Callable[[dict[str, Any]], Any]) -> Any:
        """What `work` returns, given the dictionary in which it keeps its objects."""
        if self._here is not None:
            return work(self._here)
        self._jobs.put((work, replies := queue.SimpleQueue[Any]()))
        result, error = replies.get()
        if error is not None:
            raise error
        return result
