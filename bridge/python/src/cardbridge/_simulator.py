"""The simulated reader."""

from __future__ import annotations

from collections.abc import Sequence
from typing import final

from . import _core
from ._loop import wait
from ._reader import as_bytes


@final
class Simulator:
    """A simulated reader on a free loopback port. Any program can open its `selector`.

    Cards, model, habits, faults and bug are written as for the options of `cardbridge-sim`.
    """

    def __init__(
        self,
        *cards: str,
        model: str | None = None,
        habits: Sequence[str] = (),
        faults: Sequence[str] = (),
        bug: str | None = None,
        user_key: bytes | str = bytes(16),
        admin_key: bytes | str = bytes(16),
    ) -> None:
        options = _core.SimulatorOptions(
            cards=list(cards),
            model=model,
            habits=[habits] if isinstance(habits, str) else list(habits),
            faults=[faults] if isinstance(faults, str) else list(faults),
            bug=bug,
            user_key=as_bytes(user_key, "the user key"),
            admin_key=as_bytes(admin_key, "the admin key"),
        )
        self._core = wait(_core.start_simulator(options))
        self.selector: str = self._core.selector()

    def remove(self, slot: int) -> None:
        """Pulls the card out of a slot."""
        wait(self._core.remove(slot))

    def insert(self, slot: int, card: str | None = None) -> None:
        """Puts a slot's card back, or another card in its place."""
        wait(self._core.insert(slot, card))

    def restart(self) -> None:
        """Restarts the reader: its host is dropped and its cards lose power."""
        wait(self._core.restart())

    def powered(self) -> list[bool]:
        """For each slot, whether its card has power."""
        return list(wait(self._core.powered()))

    def close(self) -> None:
        """Closes its port, and drops its host."""
        wait(self._core.stop())

    def __enter__(self) -> Simulator:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
