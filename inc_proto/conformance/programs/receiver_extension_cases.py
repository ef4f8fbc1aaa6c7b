"""What the kit does to a receiver that knows the extensions."""

import select
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from hashlib import sha256
from random import Random

from inc_proto.coding.packets import ALL_EARLIER, packet_id
from inc_proto.conformance.mismatch import require
from inc_proto.conformance.programs.extended import (
    FILES_2,
    KEY_SIZE,
    UNKNOWN_FEATURE,
    with_last_bit_flipped,
)
from inc_proto.conformance.programs.played_sender import (
    NAME,
    PACKET_SIZE,
    PlayedSender,
    Terms,
)
from inc_proto.conformance.programs.receiver_steps import (
    CONTENT,
    FILE,
    begin,
    end_with,
    finish,
    launch,
    offer_and_write,
    reveal,
    send_packets,
)
from inc_proto.conformance.programs.stage import (
    NotOfferedError,
    Stage,
    feed_url,
    placeholders,
)
from inc_proto.wire.datagrams import NO_DEADLINE, Content, PacketSeal, Piece
from inc_proto.wire.extension import ALL_FEATURES, SHARED_SHORTFALL, Feature
from inc_proto.wire.file_records import MAGIC_2, RecordParser, Tag, encode_offer, header, record
from inc_proto.wire.frames import Outcome
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind
from inc_proto.wire.records import REKEY_EVERY
from inc_proto.wire.tickets import seal_parcel

_NUMBER = 300  # The file's, in version 2.
_EXTENDED = Terms(offer=int(Feature.REPAIR) | UNKNOWN_FEATURE)


def offered(stage: Stage) -> int | None:
    """The features that it accepts, or None if it knows only version 1."""
    sender = PlayedSender(stage, launch(stage), Terms(offer=int(ALL_FEATURES)))
    sender.invite()
    if not sender.answer:
        return None
    sender.confirm()
    return sender.accepted


def noise(stage: Stage) -> None:
    address = launch(stage)
    other, sender = (PlayedSender(stage, address, _EXTENDED) for _ in range(2))
    other.invite()
    stage.socket = stage.new_socket()
    sender.invite()
    _, confirmation = sender.confirm()
    same_key = other.answer[:KEY_SIZE] == sender.answer[:KEY_SIZE]
    require(not same_key, "it used one ephemeral key for two sessions")
    for draft, what in (
        (sender.hello(offer=b""), "a marked HELLO with no offer"),
        (sender.hello(offer=confirmation[:2]), "a HELLO that is shorter than its JOIN"),
        (sender.welcome(), "a marked WELCOME with no extension"),
        (sender.welcome(None, with_last_bit_flipped(confirmation)), "a false Noise message"),
        (sender.welcome(None, sender.confirm(Feature.PARCELS)[1]), "a feature that it never took"),
        (sender.welcome(None, sender.confirm(zero=True)[1]), "a key whose X25519 result is zero"),
    ):
        sender.send_refusable(sender.seal(draft), what)
        sender.invite()
    sender.begin()
    offer_and_write(sender)
    finish(sender)


def rekeying(stage: Stage) -> None:
    offer_and_write(sender := begin(stage, _EXTENDED))
    sender.write(*[b""] * REKEY_EVERY)
    finish(sender)


def repair(stage: Stage) -> None:
    """No coefficient is zero, so each step is solvable under any transmission numbers."""
    offer_and_write(sender := begin(stage, replace(_EXTENDED, max_terms=2, first_number=2**40)))
    if not sender.accepted & Feature.REPAIR:
        raise NotOfferedError("it does not accept linear repair")
    start = sender.number
    sender.repeat(sender.poll, "answer a POLL", lambda: max(sender.heard) >= start)
    at, data, own, mend = sender.next, sender.data, sender.own, sender.repair
    other = {packet_id(1, 0): bytes(range(256))}
    prune = [{"first": min(own(at + 3)), "dead_before": ALL_EARLIER, "span": 0, "live": b""}]
    reveal(sender, 3, "solve a repair", [data(own(at)), data(own(at + 2)), mend(at, 3)])
    reveal(sender, 1, "keep its own packets for repairs", [sender.prune(prune), mend(0, at + 4)])
    reveal(sender, 2, "solve a repair when DATA comes", [mend(at + 4, 2), data(own(at + 5))])
    reveal(sender, 2, "solve repairs together", [mend(at + 6, 2), mend(at + 7, 1)])
    chain = [data(own(at + 8) | other, keep=True), mend(at + 8, 1), data(other | own(at + 9))]
    reveal(sender, 2, "use a repaired packet in a sum", chain)
    finish(sender)


def datagrams(stage: Stage) -> None:
    if "feed" not in placeholders(stage.command):
        raise NotOfferedError("the command has no {feed}")
    outlet, address = stage.new_socket(), stage.free_address()
    stage.launch(address, [NAME], {"feed": feed_url(outlet.getsockname())})
    sender = PlayedSender(stage, address, Terms(offer=int(Feature.DATAGRAMS)))
    sender.begin()
    if not sender.accepted:
        raise NotOfferedError("it does not accept datagrams")
    seal, total = PacketSeal(sender.agreed.datagram_key), 0

    def pack(*pieces: Piece, spare: int = NO_DEADLINE, last: bool = False) -> None:
        nonlocal total
        total += sum(piece.last for piece in pieces)
        content = Content(int(1000 * time.monotonic()) & 0xFFFF, spare, total, pieces)
        sender.packets.append(seal.seal(len(sender.packets), content, last))

    def expect(*wanted: bytes) -> None:
        came: list[bytes] = []
        for _ in stage.patience(f"hand on the datagrams up to packet {len(sender.packets) - 1}"):
            while len(came) < len(wanted) and select.select([outlet], [], [], 0)[0]:
                came.append(outlet.recv(65536))
            if len(came) == len(wanted):
                break
            sender.sync()
        require(came == list(wanted), f"it handed on {came!r:.200}, not {list(wanted)}")

    pack(Piece(0, 0, True, True, b"one"), Piece(0, 0, True, False, b"in "))
    pack(Piece(0, 1, False, False, b"three "))
    pack(Piece(0, 1, False, True, b"pieces"), Piece(0, 0, True, True, b""))
    send_packets(sender, Random(1))
    expect(b"one", b"in three pieces", b"")
    pack(Piece(1, 0, True, False, b"given "))
    pack(Piece(1, 1, False, True, b"up"), spare=50)
    reveal(sender, 2, "give up a packet whose time is over", [sender.data(sender.own(4))])
    while len(sender.packets) < REKEY_EVERY:
        pack()
    pack(Piece(2, 0, True, True, b"under the second key"))
    send_packets(sender)
    expect(b"under the second key")
    pack(last=True)
    sender.may_end.add(Outcome.DONE)
    send_packets(sender)
    sender.repeat(sender.prune(), "report `done`", lambda: sender.outcome is Outcome.DONE)


def _answers(sender: PlayedSender) -> list[Tag]:
    assert sender.way_back
    return [each.tag for each in RecordParser().feed(bytes(sender.way_back.content.plaintext))]


def _offer_second_version(stage: Stage, losses: int = 0) -> PlayedSender:
    sender = begin(stage, Terms(offer=int(FILES_2)))
    if sender.accepted != FILES_2 or not sender.way_back:
        raise NotOfferedError("it does not accept file transfer 2")
    sender.way_back.losses = losses
    offer = encode_offer([(_NUMBER, Item(ItemKind.FILE, FILE, len(CONTENT), mode=0o644))])
    sender.write(b"".join([MAGIC_2, *offer, record(Tag.OFFERED)]))
    send_packets(sender)
    sender.repeat(sender.prune(), "send READY", lambda: Tag.READY in _answers(sender))
    require(_answers(sender) == [Tag.READY], "its answer holds more than READY, for a new file")
    return sender


def _content_records(digest: bytes = sha256(CONTENT).digest()) -> bytes:
    """In order, as READY may have asked. Two of them overlap."""
    zeros_from = len(CONTENT.rstrip(b"\0"))
    return (
        record(Tag.DATA, _NUMBER, 0, CONTENT[:5000])
        + record(Tag.DATA, _NUMBER, 4000, CONTENT[4000:zeros_from])
        + header(Tag.ZEROS, _NUMBER, zeros_from, len(CONTENT) - zeros_from)
        + record(Tag.END, _NUMBER, len(CONTENT), digest)
    )


def files_2(losses: int, stage: Stage) -> None:
    sender = _offer_second_version(stage, losses)
    sender.write(_content_records())
    finish(sender)


def files_2_wrong_digest(stage: Stage) -> None:
    sender = _offer_second_version(stage)
    sender.write(_content_records(digest=bytes(32)), last=True)
    end_with(sender, Outcome.FAILED)
    require(Tag.FAILED in _answers(sender), "it reported `failed` without the record FAILED")


def shared(altered: bool, stage: Stage) -> None:
    """A third of the parcel's packets are lost, and sums make up for them."""
    sender = _offer_second_version(stage)
    content, ticket = seal_parcel(0, Random(0).randbytes(16), _content_records())
    size = PACKET_SIZE - SHARED_SHORTFALL
    packets = [content[at : at + size] for at in range(0, len(content), size)]
    for index in range(len(packets)):
        if index % 3:
            sender.deliver(sender.shared(packets, index))
    lost = len(packets[::3])
    require(sender.parcels == {0: lost}, f"its ACK does not list parcel 0 as lacking {lost}")
    for _ in stage.patience("solve a parcel from its sums", lambda: sender.parcels.get(0)):
        if not sender.parcels.get(0):
            break
        sender.deliver(sender.shared(packets))
    told = with_last_bit_flipped(ticket) if altered else ticket
    sender.write(record(Tag.PARCEL, payload=told), last=True)
    end_with(sender, Outcome.FAILED if altered else Outcome.DONE)


CASES: dict[str, Callable[[Stage], None]] = {
    "noise": noise,
    "rekeying": rekeying,
    "repair": repair,
    "datagrams": datagrams,
    "way-back": partial(files_2, 2),
    "files-2": partial(files_2, 0),
    "files-2-wrong-digest": files_2_wrong_digest,
    "shared": partial(shared, False),
    "shared-wrong-digest": partial(shared, True),
}
