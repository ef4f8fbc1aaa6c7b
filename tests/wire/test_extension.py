"""The extensions' fast paths equal their Construct definitions, and Noise equals another's."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from noise.connection import Keypair, NoiseConnection

from inc_proto import ProtocolError
from inc_proto.wire import extension, noise
from inc_proto.wire.datagrams import DATAGRAM_CONTENT, Content, Piece, parse_content
from inc_proto.wire.frames import REPORT, TAG_SIZE, bitmap_value, parse_exactly
from inc_proto.wire.records import REKEY_EVERY, RecordReader, RecordWriter
from inc_proto.wire.reports import Report, parse_report

quick = settings(max_examples=300, derandomize=True, deadline=None, database=None)
u8, u16, u32 = (st.integers(0, (1 << bits) - 1) for bits in (8, 16, 32))
some_bytes = st.binary(max_size=12)


@st.composite
def damaged(draw, valid):
    data = bytearray(draw(valid))
    for _ in range(draw(st.integers(0, 2))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.integers(0, 2))] = draw(st.binary(max_size=2))
    return bytes(data)


def outcome(parse, *arguments):
    try:
        return parse(*arguments)
    except ProtocolError:
        return None


reports = st.builds(
    Report, st.integers(0, 3), u32, u16, u16, u32, u16, st.integers(1, 2048), u8, some_bytes,
    st.dictionaries(u32, u16, max_size=9), st.none() | st.dictionaries(u8, u32, max_size=3),
)  # fmt: skip


@quick
@given(damaged(reports.map(Report.build)), st.integers(0, 2))
def test_reports(data, features):
    layout = (REPORT, extension.EXTENDED_REPORT, extension.STATUS_REPORT)[features]
    slow = outcome(parse_exactly, layout, data)
    expected = slow and Report(
        *(slow[name] for name in Report._fields[:7]),
        bitmap_value(slow.missing),
        slow.note,
        {each.parcel: each.lacking for each in slow.get("parcels", ())},
        {each.code: int.from_bytes(each.value) for each in slow.status} if features == 2 else None,
    )
    assert outcome(parse_report, data, features > 0, features > 1) == expected


pieces = st.builds(Piece, u8, u16, st.booleans(), st.booleans(), some_bytes)
contents = st.builds(Content, u16, u16, u32, st.lists(pieces, max_size=34))


@quick
@given(damaged(contents.map(Content.build)))
def test_packets_of_datagrams(data):
    slow = outcome(parse_exactly, DATAGRAM_CONTENT, data)
    expected = slow and Content(
        slow.clock,
        slow.spare,
        slow.total,
        [Piece(p.lane, p.after, p.flags.first, p.flags.last, p.data) for p in slow.pieces],
    )
    assert outcome(parse_content, data) == expected
    assert not expected or expected.build() == data


numbered = st.one_of(
    st.builds(extension.Repair, u8, u32, u32, some_bytes),
    st.builds(extension.Shared, u32, u32, u32, st.integers(0, 1025), u16, some_bytes),
    st.builds(extension.Poll, u32, u32),
)


@quick
@given(st.sampled_from(sorted(extension.NUMBERED)), damaged(numbered.map(lambda f: f.build()[1:])))
def test_numbered_frames(kind, body):
    frame = bytes([kind]) + body + bytes(TAG_SIZE)
    slow = outcome(extension.parse, frame)
    expected = slow and tuple(value for name, value in slow[1].items() if name[0] != "_")
    assert outcome(extension.parse_numbered, frame) == expected


def oracle(initiator, psk, ephemeral):
    other = NoiseConnection.from_name(noise.PROTOCOL_NAME)
    other.set_as_initiator() if initiator else other.set_as_responder()
    other.set_psks(psk)
    other.set_prologue(b"prologue")
    other.set_keypair_from_private_bytes(Keypair.EPHEMERAL, ephemeral)
    other.start_handshake()
    return other


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs is already set")
@pytest.mark.parametrize("initiator", [True, False])
def test_the_handshake_agrees_with_another_implementation_of_noise(initiator):
    ours = noise.Handshake(initiator, b"p" * 32, b"prologue", b"1" * 32)
    other = oracle(not initiator, b"p" * 32, b"2" * 32)
    for we_write in (initiator, not initiator):
        if we_write:
            assert other.read_message(ours.write(b"ours")) == b"ours"
        else:
            assert ours.read(bytes(other.write_message(b"theirs"))) == b"theirs"
    states = other.noise_protocol.cipher_state_decrypt, other.noise_protocol.cipher_state_encrypt
    assert ours.split() == tuple(state.k for state in states)[:: 1 if initiator else -1]
    before = states[0].k
    states[0].rekey()
    assert noise.rekey(before) == states[0].k


@pytest.mark.parametrize(
    ("psk", "prologue", "cut"), [(b"q", b"", 99), (b"p", b"other", 99), (b"p", b"", 20)]
)
def test_a_handshake_with_another_secret_or_prologue_fails(psk, prologue, cut):
    message = noise.Handshake(True, b"p" * 32, b"", b"1" * 32).write(b"")
    with pytest.raises(ProtocolError):
        noise.Handshake(False, psk * 32, prologue, b"2" * 32).read(message[:cut])


def test_records_change_their_key_without_a_pause():
    writer, key = RecordWriter(b"k" * 32, rekeys=True), b"k" * 32
    records = [b"".join(writer.seal(b"x")) for _ in range(REKEY_EVERY + 1)]
    assert len(RecordReader(key, rekeys=True).feed(records)) == REKEY_EVERY + 1
    with pytest.raises(ProtocolError):
        RecordReader(key).feed(records)
