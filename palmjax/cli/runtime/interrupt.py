"""Ctrl-C that always works.

Python acts on a signal only between its own instructions, so never inside a compiled solve, however long. And
it drops an interrupt that lands in a finaliser, or in JAX's hook for the garbage collector. So a thread also
hears the signal, and ends the process if the command has not begun to unwind.
"""

import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import Any, NoReturn

STATUS = 128 + signal.SIGINT

_GRACE_SECONDS = 1.0
_CLEAR_LINE_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


def watch_for_interrupt() -> None:
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # Ignored, as in a background job.
        return
    unwinding, (listener, bell) = threading.Event(), socket.socketpair()

    def on_signal(*_: object) -> NoReturn:
        unwinding.set()
        raise KeyboardInterrupt

    def on_unraisable(report: Any) -> None:
        if report.exc_type is KeyboardInterrupt:
            unwinding.clear()
        else:
            sys.__unraisablehook__(report)

    def watch() -> None:
        with listener, bell:
            while heard := listener.recv(1):
                if heard[0] == signal.SIGINT:
                    time.sleep(_GRACE_SECONDS)
                    if not unwinding.is_set() and signal.getsignal(signal.SIGINT) is on_signal:
                        _abandon()

    bell.setblocking(False)
    signal.set_wakeup_fd(bell.fileno())
    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_unraisable
    threading.Thread(target=watch, daemon=True).start()


def _abandon() -> NoReturn:
    """Outputs are written atomically, so none is left half done."""
    with suppress(OSError):
        os.write(2, _CLEAR_LINE_AND_SHOW_CURSOR * os.isatty(2) + b"error: interrupted\n")
    os._exit(STATUS)


def die_of_interrupt() -> None:
    """An ordinary exit would wait for compiled code to finish, and would not stop a shell's loop."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)
