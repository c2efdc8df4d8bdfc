"""Ctrl-C while there are draws to lose."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, Self


class Interrupts:
    """Inside `with`, Ctrl-C sets `pressed`. It raises as usual, except for the first press after `defer`.

    That one only calls `notify`, so that the work in hand can end in good order.
    """

    def __init__(self, notify: Callable[[], Any] = lambda: None) -> None:
        self.pressed = False
        self._deferred = False
        self._notify = notify
        self._previous: Any = None

    def __enter__(self) -> Self:
        # Only the main thread gets signals, and a program that ignores Ctrl-C has no handler.
        if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT)):
            self._previous = signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        if self._previous:
            signal.signal(signal.SIGINT, self._previous)

    def defer(self) -> None:
        self._deferred = True

    def allow(self) -> None:
        self._deferred = False

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.pressed = True
        if self._deferred:
            self._deferred = False
            self._notify()
        else:
            self._previous(number, frame)
