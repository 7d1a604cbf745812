"""Let Ctrl-C end a compiled program at its next call to the host.

Python runs a signal's handler only in the main thread, which is inside XLA until the program ends.
But it writes the signal's number to the wakeup descriptor at once, and any thread can read that.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# The signals that have come during the main thread's present call, if it is in one.
_received: bytearray | None = None


@cache
def _pipe() -> tuple[int, int]:
    ends = os.pipe()
    for end in ends:
        os.set_blocking(end, False)
    return ends


def is_interrupted() -> bool:
    """Whether Ctrl-C has been pressed during the main thread's `interruptible` call."""
    if (received := _received) is None:
        return False
    with contextlib.suppress(BlockingIOError):
        received += os.read(_pipe()[0], 4096)
    return signal.SIGINT in received


def interruptible(program: Callable[..., T], *arguments: Any) -> T:
    """`program(*arguments)`. A handler of the user's own may mean it to go on, and so it does."""
    global _received
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        or _received is not None
        or os.name != "posix"
    ):
        return program(*arguments)
    received, previous = bytearray(), -1
    try:
        previous = signal.set_wakeup_fd(_pipe()[1], warn_on_full_buffer=False)
        _received = received
        return program(*arguments)
    except (jax.errors.JaxRuntimeError, ValueError):  # JAX reports a failed callback as either
        if is_interrupted():  # the handler ran inside the callback
            raise KeyboardInterrupt from None
        raise
    finally:
        try:
            signal.set_wakeup_fd(previous)
            is_interrupted()  # empties the pipe
        finally:
            _received = None
        if received and previous != -1:  # an event loop learns of its signals in this way
            with contextlib.suppress(OSError):
                os.write(previous, received)
