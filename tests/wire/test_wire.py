from itertools import count
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from inc_proto import ProtocolError
from inc_proto.coding.packets import nearest, packet_id
from inc_proto.limits import FIELD_ORDERS
from inc_proto.wire import frames, records
from inc_proto.wire.data import (
    COEFFICIENT_WIDTH,
    build_data,
    packet_size_for,
    packing_overhead,
    parse_data,
    plain_headers,
    stamp,
)
from inc_proto.wire.extension import ExtendedKind
from inc_proto.wire.frames import TAG_SIZE, Kind
from inc_proto.wire.records import RecordReader, RecordWriter
from inc_proto.wire.sealing import FrameSeal
from tools import wire_tables
from tools.fuzz import version_1 as fuzz_version_1

KEY = bytes(16)
U32 = st.integers(0, 2**32 - 1)


@given(U32, st.lists(U32, min_size=1, max_size=8, unique=True), st.binary(min_size=1), st.data())
def test_the_fast_data_path_equals_construct(number, packets, payload, data):
    width = data.draw(st.integers(0, 2)) if len(packets) > 1 else 0
    ack_now, keep = data.draw(st.booleans()), len(packets) == 2 and data.draw(st.booleans())
    coefficients = [data.draw(st.integers(1, max(256**width - 1, 1))) for _ in packets]
    flags = {"ack_now": ack_now, "keep": keep, "width": width, "terms": len(packets)}
    fields = {"number": number, "packets": packets, "coefficients": coefficients}
    body = frames.build(Kind.DATA, flags=flags, payload=payload, **fields)
    assert build_data(number, packets, coefficients, payload, ack_now, keep, width) == body
    parsed = parse_data(body + bytes(TAG_SIZE))
    assert parsed == (number, tuple(packets), tuple(coefficients), payload, ack_now, keep, width)
    assert stamp(number, width, body) == frames.build(
        Kind.SLOT, slot=number, mode=width, frame=body
    )


def test_both_data_parsers_refuse_the_same_flags_and_lengths():
    filler, accepted = bytes(range(1, 80)), 0
    for flags in range(256):
        for size in (0, 20, 21, 24, 25, 29, 79):
            frame = bytes([Kind.DATA, flags]) + filler[:size]
            fuzz_version_1.frame(frame)
            accepted += size == 79 and _parses(frame)
    assert accepted == 2 * (1 + 7 * 3 + 3)  # ack_now; lone, summed in any width, or kept.


def _parses(frame):
    try:
        return bool(parse_data(frame))
    except ProtocolError:
        return False


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        ("1d 00000000 01 01ff 00", "text is not UTF-8"),
        ("1d 00000000 01 0161", "`states` is cut short"),
        ("1d 00000000 01 0161 01 01 3f800000 00 01", "`chances` is cut short"),
        ("1d 00000000 01 0161 00 00", "trailing bytes"),
        ("1d 00000000 00 00", "not 1 to 32 names"),
    ],
)
def test_a_refusal_names_its_reason(frame, reason):
    with pytest.raises(ProtocolError, match=reason):
        frames.parse(bytes.fromhex(frame))


@pytest.mark.parametrize(("number", "sequence"), [(5, 9), (2**32 - 2, 9), (2**33 - 1, 2**27 - 3)])
def test_headers_of_a_run_equal_single_ones_across_a_wrap(number, sequence):
    expected = [build_data(number + n, [packet_id(7, sequence + n)], [1], b"") for n in range(6)]
    assert plain_headers(number, 7, sequence, 6) == expected


def test_a_run_verifies_only_if_each_frame_does():
    seal, first = FrameSeal(KEY), 2**32 - 2
    run = seal.seal_run([b"one", b"two", b"three"], first)
    assert seal.verify_run(run, count(first))
    assert all(seal.verify(frame, number) for number, frame in enumerate(run, first))
    assert not seal.verify_run(run, count(first + 2**32))
    for at in range(3):
        assert not seal.verify_run([*run[:at], b"X" + run[at][1:], *run[at + 1 :]], count(first))


@given(st.integers(0, 2**40), st.integers(-(2**31), 2**31 - 1))
def test_a_truncated_counter_expands_to_the_nearest(reference, step):
    assert nearest((reference + step) % 2**32, reference, 32) == reference + step


@pytest.mark.parametrize("field", FIELD_ORDERS)
@pytest.mark.parametrize("terms", [2, 8])
@pytest.mark.parametrize("datagram", [528, 1472, 8972])
def test_the_longest_sum_just_fits_a_datagram(field, terms, datagram):
    size = packet_size_for(datagram, field, terms)
    total = bytes(size + packing_overhead(field, size))
    body = build_data(0, range(terms), [1] * terms, total, width=COEFFICIENT_WIDTH[field])
    assert datagram - 3 <= len(body) + TAG_SIZE <= datagram


@given(st.lists(st.tuples(st.binary(max_size=40), st.integers(0, 3000)), min_size=1), U32)
def test_records_survive_any_cutting_and_padding(parts, seed):
    writer, reader, random, stream = RecordWriter(KEY), RecordReader(KEY), Random(seed), b""
    for at, (plaintext, padding) in enumerate(parts, 1):
        record = b"".join(writer.seal(plaintext, last=at == len(parts)))
        assert records.RECORD.parse(record).length == len(plaintext)
        stream += record + bytes(padding)
    received = []
    while stream:
        cut = random.choice([1, 2, 7, 5000])
        received += reader.feed([stream[:cut]])
        stream = stream[cut:]
    assert received == [plaintext for plaintext, _ in parts if plaintext]
    assert reader.ended


def test_records_cannot_be_reordered_or_marked_as_the_last():
    writer = RecordWriter(KEY)
    first, second = (b"".join(writer.seal(text)) for text in (b"a", b"b"))
    for stream in (second + first, bytes([records.END]) + first[1:]):
        with pytest.raises(ProtocolError):
            RecordReader(KEY).feed([stream])


def test_the_layout_tables_are_not_stale():
    for page in wire_tables.PAGES:
        text = page.read_text("utf-8")
        assert wire_tables.refreshed(text) == text, "run python -m tools.wire_tables"
    text = "".join(page.read_text("utf-8") for page in wire_tables.PAGES)
    assert all(f"<!-- layout {kind.name} -->" in text for kind in (*Kind, *ExtendedKind))
