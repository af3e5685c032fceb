"""Stop a command soon after Ctrl-C, `kill` or a closed terminal, and leave nothing behind."""

from __future__ import annotations

import os
import signal
import socket
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from torchslice.files.output import discard_unfinished

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_PATIENCE = 1.0  # seconds that a command gets to unwind by itself before it is ended


@contextmanager
def stopping_on_signals(owns_process: bool) -> Iterator[None]:
    """Unwind the stack on a signal, and exit with 128 plus its number."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second Ctrl-C must not cut the clean-up short
            raise KeyboardInterrupt

    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    # nohup asks that a signal be ignored.
    heeded = [n for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, stop) for number in heeded}
    try:
        with _watchdog(heeded):
            yield
    except BaseException:  # libraries turn the interruption into errors of their own
        if not received:
            raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if received and owns_process:  # Python would take a second or more to unload torch
        with suppress(OSError):
            sys.stdout.flush()
        _end_process(received[0])
    if received:
        raise SystemExit(_announce(received[0]))


@contextmanager
def _watchdog(numbers: Collection[int]) -> Iterator[None]:
    """End the process from another thread if the block outlasts a signal.

    Python runs a handler only between calls, and one call of compiled code can take minutes.
    """
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    finished = threading.Event()

    def watch() -> None:
        while (rung := listener.recv(1)) != b"\0":
            if rung[0] in numbers and not finished.wait(_PATIENCE):
                _end_process(rung[0])

    thread = threading.Thread(target=watch, daemon=True)
    previous = signal.set_wakeup_fd(bell.fileno(), warn_on_full_buffer=False)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        signal.set_wakeup_fd(previous)
        bell.send(b"\0")
        thread.join()
        listener.close()
        bell.close()


def _end_process(number: int) -> NoReturn:
    discard_unfinished()
    os._exit(_announce(number))


def _announce(number: int) -> int:
    if number == signal.SIGINT:
        with suppress(OSError):
            print("torchslice: error: interrupted", file=sys.stderr, flush=True)
    return 128 + number
