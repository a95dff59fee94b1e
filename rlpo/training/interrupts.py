"""Turn Ctrl-C and SIGTERM into a request to stop, which training honours between steps."""

import signal
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(KeyboardInterrupt):
    """Training was asked to stop, and has saved its state."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_status = 128 + signal_number


class StopRequest:
    """While entered, the first signal is only noted; a second one acts as usual.

    Args:
        shared: a file whose existence is the request. It carries a signal to every job of a
            sweep, on whichever machine that runs.
    """

    def __init__(self, shared: Path | None = None) -> None:
        self._shared = shared
        self._received: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *error: object) -> None:
        self._restore()

    def signal_number(self) -> int | None:
        """The signal that asked for a stop, if any did. Another process's counts as Ctrl-C."""
        if self._received is None and self._shared is not None and self._shared.exists():
            return signal.SIGINT
        return self._received

    def _note(self, number: int, frame: object) -> None:
        self._received = number
        self._restore()
        if self._shared is not None:
            with suppress(OSError):  # the jobs could not save there either
                self._shared.touch()

    def _restore(self) -> None:
        while self._previous:
            number, handler = self._previous.popitem()
            # None stands for a handler that was not set from Python, as in a Ray worker.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
