"""Holding back the signals that ask a run to stop, until it can write a checkpoint."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from fesplit.runtime.parallel import total

# Open MPI kills its ranks right after a SIGTERM, but only passes a SIGUSR1 on.
_NUMBERS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class Signals:
    """The last signal that any rank has got."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._number, self._active = comm, 0, False

    def _note(self, number: int, frame: object) -> None:
        self._number = number

    @contextmanager
    def held(self, active: bool) -> Iterator[None]:
        """Note the signals, and do not obey them, if `active`."""
        self._active, main = active, threading.current_thread() is threading.main_thread()
        previous = {
            number: signal.signal(number, self._note) for number in _NUMBERS if active and main
        }
        try:
            yield
        finally:
            self._active = False
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def caught(self) -> str | None:
        """Return the name of a signal that has arrived since the last call. Collective."""
        if not self._active:
            return None
        own, self._number = self._number, 0
        number = int(total(self._comm, own, MPI.MAX))
        return signal.Signals(number).name if number else None
