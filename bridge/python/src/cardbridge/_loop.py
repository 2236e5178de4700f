"""The core's calls are coroutines. They run on one event loop, in a thread of its own."""

import asyncio
import atexit
import sys
import threading
import time
from collections.abc import Coroutine
from concurrent.futures import Future
from types import FrameType
from typing import Any, TypeVar

from ._errors import translated

T = TypeVar("T")

_LOOP: asyncio.AbstractEventLoop = asyncio.new_event_loop()
threading.Thread(target=_LOOP.run_forever, name="cardbridge", daemon=True).start()


def start(call: Coroutine[Any, Any, T]) -> Future[T]:
    return asyncio.run_coroutine_threadsafe(call, _LOOP)


def wait(call: Coroutine[Any, Any, T]) -> T:
    future = start(call)
    try:
        with translated():
            return future.result()
    finally:
        # After Ctrl-C the command is either never sent or finished, so the link stays in step.
        future.cancel()


@atexit.register
def _let_callbacks_return() -> None:
    """The core's thread calls into Python to report a result, and may still be there when the caller has it.

    Python's shutdown would end that thread inside Rust, which aborts the process. This runs after the
    readers are closed, since it is registered before that.
    """
    deadline = time.monotonic() + 5
    while any(map(_is_callback, sys._current_frames().values())) and time.monotonic() < deadline:
        time.sleep(0.001)


def _is_callback(frame: FrameType) -> bool:
    """Whether this frame's thread entered Python through the core's bindings."""
    while frame.f_back is not None:
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")).startswith(f"{__package__}._core")
