"""Ends a worker process in which one call of a user's code has hung.

A timer of `faulthandler` ends it, as that works also where the hung code holds Python's lock. Once
a second, a thread puts the timer back unless qterm still waits for the same call as before.
"""

import faulthandler
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from qterm.support.modules import is_users_module

# Seconds beyond `max_seconds` after which a call counts as hung. A first call may have to compile.
LATER_CALL, FIRST_CALL = 10, 25


class _Watchdog:
    """Does nothing until it is started, which the command's own process never does."""

    _descriptor: int | None = None
    _patience: float | None = None
    _setting = threading.Lock()

    def start(self, descriptor: int) -> None:
        """Watch the main thread, and write to that file where it hangs or crashes."""
        self._descriptor = descriptor
        faulthandler.enable(descriptor)
        threading.Thread(target=self._watch, args=(threading.get_ident(),), daemon=True).start()

    @contextmanager
    def watching(self, seconds: float | None, grace: float = 0) -> Iterator[None]:
        """Allow each call in the block so many seconds and the grace, or with None any time."""
        before, self._patience = self._patience, None if seconds is None else seconds + grace
        self._restart()
        try:
            yield
        finally:
            self._patience = before
            self._restart()

    def _restart(self) -> None:
        with self._setting:
            if self._descriptor is not None and self._patience is not None:
                seconds = min(self._patience, 1e6)
                faulthandler.dump_traceback_later(seconds, file=self._descriptor, exit=True)
            elif self._descriptor is not None:
                faulthandler.cancel_dump_traceback_later()

    def _watch(self, thread: int) -> None:
        call = None
        while True:
            time.sleep(1)
            before, call = call, _awaited_call(sys._current_frames()[thread])
            if call is None or call != before:
                self._restart()


def _awaited_call(top: FrameType) -> tuple[FrameType, int] | None:
    """Return where qterm waits, or None if Numba compiles or a library works for qterm itself."""
    is_users = False
    for frame, _ in traceback.walk_stack(top):
        module = str(frame.f_globals.get("__name__"))
        if module == "numba.core.dispatcher":
            break
        if module.startswith("qterm."):
            return (frame, frame.f_lasti) if is_users or frame is top else None
        is_users |= is_users_module(frame.f_globals)
    return None


watchdog = _Watchdog()
