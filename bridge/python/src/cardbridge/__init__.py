"""Smart-card readers over a sealed link, and a simulated reader.

>>> import cardbridge
>>> with cardbridge.open("sim:echo") as reader, reader.claim(0) as card:
...     card.exchange("80 01 00 00 02 CAFE").data.hex()
'cafe'

Every call blocks, and may be made from any thread.
"""

from ._errors import (
    BusyError,
    CardRemovedError,
    DisconnectedError,
    Error,
    ForbiddenError,
    IntegrityError,
    KeyRefusedError,
    NoCardError,
    NotFoundError,
    PlainNotAllowedError,
    ProtocolError,
    ReaderTimeoutError,
    RefusedError,
    TooLongError,
    UsageError,
)
from ._reader import Card, Reader, list_readers, open
from ._simulator import Simulator
from ._values import (
    CardInserted,
    CardRemoved,
    Disconnected,
    Event,
    FoundReader,
    Identity,
    Missed,
    ReaderEvent,
    Reply,
)

__all__ = [
    "BusyError",
    "Card",
    "CardInserted",
    "CardRemoved",
    "CardRemovedError",
    "Disconnected",
    "DisconnectedError",
    "Error",
    "Event",
    "ForbiddenError",
    "FoundReader",
    "Identity",
    "IntegrityError",
    "KeyRefusedError",
    "Missed",
    "NoCardError",
    "NotFoundError",
    "PlainNotAllowedError",
    "ProtocolError",
    "Reader",
    "ReaderEvent",
    "ReaderTimeoutError",
    "RefusedError",
    "Reply",
    "Simulator",
    "TooLongError",
    "UsageError",
    "list_readers",
    "open",
]
