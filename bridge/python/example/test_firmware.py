"""Tests a reader's firmware that has an echo card in slot 0. Copy this file to start your own tests.

pytest test_firmware.py                                        # against the simulator
CARDBRIDGE_READER=serial:COM10 CARDBRIDGE_KEY=... pytest test_firmware.py
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cardbridge
import pytest

KEY = os.environ.get("CARDBRIDGE_KEY", "00" * 16)


@dataclass
class Bench:
    """The reader under test, and the way to take its card out and put it back."""

    selector: str
    move_card: Callable[[cardbridge.Reader, bool], object]


@pytest.fixture
def bench() -> Iterator[Bench]:
    if selector := os.environ.get("CARDBRIDGE_READER"):
        # The example firmware has an instruction for this. Your bench may drive a relay or a robot.
        yield Bench(selector, lambda reader, is_in: reader.instruction(0x58, 0xF1, bytes([is_in])))
    else:
        with cardbridge.Simulator("echo", user_key=KEY) as simulator:
            yield Bench(simulator.selector, lambda _, is_in: simulator.insert(0) if is_in else simulator.remove(0))


@pytest.fixture(params=["direct", "ccid"])
def reader(bench: Bench, request: pytest.FixtureRequest) -> Iterator[cardbridge.Reader]:
    with cardbridge.open(bench.selector, KEY, protocol=request.param) as reader:
        yield reader


def test_every_length_around_a_cipher_block_comes_back(reader: cardbridge.Reader) -> None:
    with reader.claim(0) as card:
        for length in [*range(1, 35), 255]:
            data = bytes(range(length))
            assert card.transmit(bytes([0x80, 0x01, 0, 0, length]) + data) == cardbridge.Reply(data, 0x9000)


def test_a_pulled_card_is_reported_and_its_handle_dies(bench: Bench, reader: cardbridge.Reader) -> None:
    with reader.claim(0) as card:
        bench.move_card(reader, False)
        assert reader.next_event(timeout=30) == cardbridge.CardRemoved(slot=0)
        bench.move_card(reader, True)
        assert reader.next_event(timeout=30) == cardbridge.CardInserted(slot=0)
        with pytest.raises(cardbridge.CardRemovedError):
            card.transmit("80 01 00 00")


def test_a_wrong_key_is_refused(bench: Bench) -> None:
    wrong_key = bytes(byte ^ 1 for byte in bytes.fromhex(KEY))
    with pytest.raises(cardbridge.KeyRefusedError):
        cardbridge.open(bench.selector, wrong_key)


def test_it_names_itself(reader: cardbridge.Reader) -> None:
    assert reader.identity().product
