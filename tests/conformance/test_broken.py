"""Our code, broken on purpose in one place, fails the cases about that place."""

import struct

import pytest
from construct import GreedyBytes, Int32ub, Int32ul, Struct

from inc_proto.coding import coefficients, fields, linear
from inc_proto.coding.decoder import Decoder
from inc_proto.coding.operations import REACTIVE_CODING, Queue, Rule, X, Y
from inc_proto.conformance.cases import load_cases
from inc_proto.conformance.judge import Verdict, run_cases
from inc_proto.conformance.own import OwnImplementation
from inc_proto.protocol import medium
from inc_proto.protocol.receiving import session
from inc_proto.protocol.receiving.heard import HeardNumbers
from inc_proto.protocol.timers import Timers
from inc_proto.wire import data, datagrams, frames, noise, records, sealing

WHO = ("neither", "first", "second", "both")
MOVES = [
    {},
    {Queue.MIXED: (X, Y)},
    *({queue: (part,)} for queue in (Queue.OVERHEARD_1, Queue.OVERHEARD_2) for part in (X, Y)),
]


@pytest.fixture
def failing(cases):
    def run(*groups):
        chosen = [case for case in cases if case.group in groups] or load_cases(groups)
        results = run_cases(chosen, OwnImplementation().ask)
        return {result.case for result in results if result.verdict is not Verdict.PASSED}

    return run


@pytest.mark.parametrize("row", [1, 2, 3])
@pytest.mark.parametrize("column", range(4))
def test_every_wrong_move_in_table_1_fails_just_its_cell(row, column, failing, monkeypatch):
    send, moves = REACTIVE_CODING.rules[row].send, REACTIVE_CODING.rules[row].moves
    for wrong in (move for move in MOVES if move != moves[column]):
        broken = Rule(send, (*moves[:column], wrong, *moves[column + 1 :]))
        monkeypatch.setitem(REACTIVE_CODING.rules, row, broken)
        assert failing("table-1") == {f"table-1/send-sum-{WHO[row]}-then-{WHO[column]}"}


@pytest.mark.parametrize("row", [1, 2, 3])
def test_sending_the_wrong_packet_fails_its_row(row, failing, monkeypatch):
    rule = REACTIVE_CODING.rules[row]
    monkeypatch.setitem(REACTIVE_CODING.rules, row, Rule((1 - rule.send[0],), rule.moves))
    assert failing("table-1") == {f"table-1/send-sum-{WHO[row]}-then-{who}" for who in WHO}


def test_little_endian_in_the_fast_data_parser(cases, failing, monkeypatch):
    real = data._layout_of

    def swapped(flags):
        layout = real(flags)
        return layout and layout._replace(header=struct.Struct("<" + layout.header.format[1:]))

    monkeypatch.setattr(data, "_layout_of", swapped)
    monkeypatch.setattr(data, "_PLAIN", swapped(data.PLAIN_START[1]))
    assert failing("frames", "keys", "conversations") == {
        case.name for case in cases if case.name.startswith(("frames/parse-data", "conversations/"))
    }


def test_little_endian_in_a_definition(failing, monkeypatch):
    close = Struct("number" / Int32ub, "flows" / Int32ul)
    monkeypatch.setitem(frames.FRAMES, frames.Kind.CLOSE, (close, frames.TAG_SIZE))
    monkeypatch.setattr(frames, "_WHOLE", {})
    assert failing("frames") == {"frames/parse-close", "frames/build-close"}


def test_no_check_for_trailing_bytes(failing, monkeypatch):
    monkeypatch.setattr(frames, "_WHOLE", {})
    monkeypatch.setattr(frames, "Terminated", GreedyBytes)
    kinds = ("hello", "join", "welcome", "prune", "close", "channel")
    assert failing("frames", "invalid", "acks", "transfer", "sessions") == {
        *(f"invalid/{kind}-too-long" for kind in kinds),
        "acks/report-too-long",
        "transfer/resume-wrong-length",
        "sessions/malformed-but-authentic",
    }


def test_no_length_check_in_the_fast_data_parser(failing, monkeypatch):
    real = data.parse_data
    monkeypatch.setattr(data, "parse_data", lambda frame: real(frame.ljust(29, b"\1")))
    assert {"invalid/data-cut-short", "invalid/data-no-payload"} <= failing("invalid")
    assert not failing("sealing", "conversations")


def test_no_limit_on_a_packed_sum(failing, monkeypatch):
    monkeypatch.setattr(session, "packing_overhead", lambda field, size: 1000)
    assert failing("sessions") == {"sessions/payload-too-long", "sessions/payload-too-long-gf257"}


def test_no_check_of_tags(failing, monkeypatch):
    monkeypatch.setattr(sealing.FrameSeal, "verify", lambda *_: True)
    kinds = ("hello", "welcome", "data", "prune", "close")
    assert failing("sealing", "sessions") == {
        *(f"sealing/verify-{kind}" for kind in kinds),
        "sessions/bad-handshakes",
        "sessions/wrong-tags",
    }


def test_a_missing_division(failing, monkeypatch):
    real = fields._Prime.isolate
    monkeypatch.setattr(
        fields._Prime, "isolate", lambda f, total, _, *rest: real(f, total, 1, *rest)
    )
    failed = failing("fields", "operations")
    assert {"fields/gf257-isolate-equal", "operations/receive-classic-xor-gf257"} <= failed
    assert all("gf257" in name for name in failed)


def test_never_pruning(failing, monkeypatch):
    monkeypatch.setattr(Decoder, "prune", lambda *_: None)
    assert failing("pruning") == {
        "pruning/dead-packet-is-forgotten",
        "pruning/sum-dies-over-two-lists",
    }


def test_acks_that_hide_losses(cases, failing, monkeypatch):
    real = HeardNumbers.report
    monkeypatch.setattr(HeardNumbers, "report", lambda history: (real(history)[0], 0))
    assert failing("conversations") == {c.name for c in cases if c.group == "conversations"}


def test_free_choices_pass(failing, monkeypatch):
    """Another span, another delay, and keeping the sums of other pairs are all allowed."""
    monkeypatch.setattr(HeardNumbers, "report", lambda history: (2048, (1 << 2047) - 1))
    monkeypatch.setattr(medium, "Timers", lambda: Timers(ack_delay=0.0))
    monkeypatch.setattr(session, "Decoder", lambda field, room, flow: Decoder(field, room))
    assert not failing("counters", "pruning", "sessions", "conversations")


@pytest.mark.parametrize(
    ("module", "name", "wrong", "case"),
    [
        (noise, "PROTOCOL_NAME", b"Noise_NNpsk2_25519_AESGCM_SHA256", "noise/sender-all-features"),
        (noise, "_LAST_NONCE", b"\xff" * 12, "rekeying/open-from-4094"),
        (records, "REKEY_EVERY", 4095, "rekeying/early-key"),
        (datagrams, "MAX_PIECES", 33, "datagrams/33-pieces"),
        (linear, "coefficients", coefficients._draw, "repair/sum-zero-byte"),
    ],
)
def test_a_wrong_detail_of_an_extension_fails_its_case(
    module, name, wrong, case, failing, monkeypatch
):
    monkeypatch.setattr(module, name, wrong)
    assert failing(case) == {case}
