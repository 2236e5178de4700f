"""The core's calls are coroutines. They run on one event loop, in a thread of its own."""

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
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
