"""What the kit does to a receiver. Each case starts the program afresh."""

import select
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from random import Random

from inc_proto.coding.packets import ALL_EARLIER, packet_id
from inc_proto.conformance.mismatch import require
from inc_proto.conformance.programs import one_file
from inc_proto.conformance.programs.extended import (
    FILES_2,
    KEY_SIZE,
    UNKNOWN_FEATURE,
    with_last_bit_flipped,
)
from inc_proto.conformance.programs.played_sender import (
    FLOW,
    NAME,
    PACKET_SIZE,
    Draft,
    Frame,
    PlayedSender,
    Terms,
)
from inc_proto.conformance.programs.stage import (
    Address,
    NotOfferedError,
    Stage,
    feed_url,
    placeholders,
)
from inc_proto.limits import FIELD_ORDERS, MAX_JUMP, MAX_TERMS, QUIET
from inc_proto.wire.data import LOW_32
from inc_proto.wire.datagrams import NO_DEADLINE, Content, PacketSeal, Piece
from inc_proto.wire.extension import ALL_FEATURES, SHARED_SHORTFALL, Feature
from inc_proto.wire.file_records import MAGIC_2, RecordParser, Tag, encode_offer, header, record
from inc_proto.wire.frames import Outcome
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind
from inc_proto.wire.records import REKEY_EVERY
from inc_proto.wire.tickets import seal_parcel

_FILE, _CONTENT = "file", Random(0).randbytes(19_000) + bytes(1000)
_NUMBER = 300  # The file's, in version 2.
_BURST = 16  # Frames between polls: few enough for any socket's buffer.
_PLAIN, _EXTENDED = Terms(), Terms(offer=int(Feature.REPAIR) | UNKNOWN_FEATURE)


def _launch(stage: Stage, address: Address | None = None) -> Address:
    address = address or stage.free_address()
    (stage.folder / "out").mkdir(exist_ok=True)
    stage.launch(address, [NAME], {"out": stage.folder / "out"})
    return address


def _begin(stage: Stage, terms: Terms = _PLAIN) -> PlayedSender:
    sender = PlayedSender(stage, _launch(stage), terms)
    sender.begin()
    return sender


def _send_packets(sender: PlayedSender, mishaps: Random | None = None) -> None:
    """Send the stream so far. With `mishaps`, frames are lost, doubled and reordered."""
    carriers: dict[int, int] = {}
    for _ in sender.stage.patience("use the packets that it heard", lambda: sender.next):
        if sender.next == len(sender.packets) or sender.outcome is not Outcome.OPEN:
            return
        wanted = range(sender.next, min(sender.limit, len(sender.packets)))
        due = [index for index in wanted if carriers.get(index) not in sender.heard][:_BURST]
        burst = [(index, sender.seal(sender.data(sender.own(index)))) for index in due]
        if mishaps:
            burst = [sent for sent in burst for _ in range(mishaps.choice((0, 1, 1, 2)))]
            mishaps.shuffle(burst)
        for index, frame in burst:
            carriers[index] = frame.number
            sender.given.add(index)
            sender.send(frame)
        sender.sync()


def _offer(sender: PlayedSender, name: str = _FILE) -> None:
    sender.write(one_file.offer(name, len(_CONTENT)))
    _send_packets(sender)
    sender.repeat(sender.prune(), "reply to the offer", lambda: sender.note or sender.outcome)
    if sender.outcome is Outcome.OPEN:
        reply = sender.note
        fresh = len(reply) == len(one_file.NOTHING_TO_RESUME) and not any(reply[:4] + reply[36:44])
        require(fresh, "its reply is not a RESUME that has nothing")


def _offer_and_write(sender: PlayedSender) -> None:
    _offer(sender)
    body = one_file.body(_FILE, _CONTENT)
    for piece in (body[:3000], b"", body[3000:3001], body[3001:]):
        sender.write(piece)


def _end(sender: PlayedSender, outcome: Outcome) -> None:
    sender.may_end.add(outcome)
    _send_packets(sender)
    task = f"report `{outcome.name.lower()}`"
    sender.repeat(sender.prune(), task, lambda: sender.outcome is outcome)
    path = sender.stage.folder / "out" / _FILE
    if outcome is Outcome.DONE:
        whole = path.is_file() and path.stat().st_size == len(_CONTENT)
        require(whole and path.read_bytes() == _CONTENT, "it reported `done` without the file")
    else:
        require(not path.exists(), "it kept a file that it could not verify")
    sender.may_end.add(Outcome.CLOSED)
    sender.repeat(sender.close(), "answer CLOSE", lambda: sender.outcome is Outcome.CLOSED)


def _finish(sender: PlayedSender) -> None:
    _send_packets(sender)
    sender.sync()  # It has the whole file, but may not say `done` before the last record.
    sender.write(b"", last=True)
    _end(sender, Outcome.DONE)


def _reveal(sender: PlayedSender, count: int, task: str, drafts: Sequence[Draft]) -> None:
    """With these frames, the receiver must come by its next so many packets."""
    end = sender.next + count
    sender.repeat(sender.prune(), "make room", lambda: sender.limit >= end)
    sender.given.update(range(end))
    for draft in drafts:
        sender.deliver(draft)
    sender.repeat(sender.prune(), task, lambda: sender.next == end)


def _with_wrong_tag(frame: Frame) -> Frame:
    return frame._replace(data=with_last_bit_flipped(frame.data))


def offered(stage: Stage) -> int | None:
    """The features that it accepts, or None if it knows only version 1."""
    sender = PlayedSender(stage, _launch(stage), Terms(offer=int(ALL_FEATURES)))
    sender.invite()
    if not sender.answer:
        return None
    sender.confirm()
    return sender.accepted


def transfer(stage: Stage) -> None:
    _offer_and_write(sender := _begin(stage))
    _finish(sender)


def loss_and_reordering(stage: Stage) -> None:
    """Transmission, ACK and sequence numbers all wrap on the way."""
    sender = PlayedSender(stage, _launch(stage), Terms(first_sequence=2**32 - 30))
    sender.invite()
    sender.number = 2**32 - 6
    sender.begin()
    _offer_and_write(sender)
    _send_packets(sender, Random(1))
    _finish(sender)


def sums(field: int, stage: Stage) -> None:
    _offer_and_write(sender := _begin(stage, Terms(field, MAX_TERMS)))
    random, start = Random(field), sender.next
    sizes = (101, *[PACKET_SIZE] * (MAX_TERMS + 2))
    other = [{packet_id(1, at): random.randbytes(size)} for at, size in enumerate(sizes)]
    own = [sender.own(start + at) for at in range(6)]
    many = {packet: payload for term in other[4:] for packet, payload in term.items()}
    lists = [
        {"first": packet_id(1, 1), "dead_before": ALL_EARLIER, "span": 3, "live": b"\6"},
        {"first": min(own[3]), "dead_before": ALL_EARLIER, "span": 0, "live": b""},
    ]
    data = sender.data
    steps = {
        "subtract an overheard packet": [data(other[0]), data(own[0] | other[0])],
        "solve a stored sum": [data(other[1] | own[1], keep=True), data(other[1])],
        "keep a sum until both its packets are dead": [
            *(data(other[3]), data(own[2] | other[2], keep=True)),
            *(sender.prune(lists), data(other[2])),
        ],
        "keep a packet that PRUNE lists as live": [data(own[3] | other[3])],
        "subtract a packet of its own": [data(own[3] | own[4])],
        "solve a sum of eight": [*map(data, other[4:]), data(many | own[5])],
    }
    for task, drafts in steps.items():
        _reveal(sender, 1, task, drafts)
    _finish(sender)


def handshake(stage: Stage) -> None:
    sender = PlayedSender(stage, _launch(stage), _PLAIN)
    sender.invite()
    sender.send_refusable(sender.seal(sender.hello(b"stranger")), "a HELLO without its token")
    sender.send_refusable(_with_wrong_tag(sender.seal(sender.hello())), "a HELLO with a wrong tag")
    sender.send_refusable(sender.seal(sender.welcome(bytes(16))), "a WELCOME with another nonce")
    sender.begin()
    sender.deliver(sender.hello())
    sender.deliver(sender.close(~(1 << FLOW) & LOW_32))
    _offer_and_write(sender)
    _finish(sender)


def replay(stage: Stage) -> None:
    """Each refusable frame holds a false next packet, which would fail the stream."""
    _offer_and_write(sender := _begin(stage))
    false = sender.data({min(sender.own(sender.next)): b"\1" * PACKET_SIZE})
    for frame, what in (
        (_with_wrong_tag(sender.seal(false)), "a frame with a wrong tag"),
        (sender.seal(false, max(sender.heard)), "a number that it had heard"),
        (sender.seal(false, sender.epoch - 1), "a number below `epoch`"),
        (sender.seal(false, sender.number + MAX_JUMP + 1000), "a number over 2^25 ahead"),
    ):
        sender.send_refusable(frame, what)
        sender.sync(f"answer a poll after {what}")
    _finish(sender)


def new_address(stage: Stage) -> None:
    _offer_and_write(sender := _begin(stage))
    stage.socket = stage.new_socket()
    sender.sync("send its ACKs to the source of the highest number")
    _finish(sender)


def restart(stage: Stage) -> None:
    """A receiver that has forgotten a session must not be led into its keys again."""
    address = _launch(stage)
    sender = PlayedSender(stage, address, _PLAIN)
    sender.begin()
    old_nonce, old_welcome = sender.nonce, sender.seal(sender.welcome())
    _launch(stage, address)
    stage.socket = stage.new_socket()  # Leaves behind the last ACKs of the old stream.
    sender.forget_stream()
    sender.invite()
    require(sender.nonce != old_nonce, "it used the same nonce after a restart")
    sender.send_refusable(old_welcome, "a WELCOME from before its restart")
    sender.begin()
    _offer_and_write(sender)
    _finish(sender)


def second_sender(stage: Stage) -> None:
    address = _launch(stage)
    first, second = (PlayedSender(stage, address, Terms(first_number=n)) for n in (1000, 10**6))
    first.begin()
    first.sync()
    first.send_refusable(second.seal(second.hello()), "another sender's HELLO during a session")
    first.sync()
    time.sleep(QUIET)
    stage.socket = stage.new_socket()
    second.begin()
    _offer_and_write(second)
    _finish(second)


def tampered_record(stage: Stage) -> None:
    _offer_and_write(sender := _begin(stage))
    sender.packets[2] = sender.packets[2][::-1]
    sender.write(b"", last=True)
    _end(sender, Outcome.FAILED)


def wrong_digest(stage: Stage) -> None:
    _offer(sender := _begin(stage))
    sender.write(one_file.body(_FILE, _CONTENT, digest=bytes(32)), last=True)
    _end(sender, Outcome.FAILED)


def unsafe_name(stage: Stage) -> None:
    """A receiver that follows this name is still inside the case's own folder."""
    sender = _begin(stage)
    sender.may_end.add(Outcome.FAILED)
    _offer(sender, f"../{_FILE}")
    sender.write(one_file.body(f"../{_FILE}", _CONTENT), last=True)
    _end(sender, Outcome.FAILED)
    require(not (stage.folder / _FILE).exists(), "it wrote outside its folder")


def noise(stage: Stage) -> None:
    address = _launch(stage)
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
    _offer_and_write(sender)
    _finish(sender)


def rekeying(stage: Stage) -> None:
    _offer_and_write(sender := _begin(stage, _EXTENDED))
    sender.write(*[b""] * REKEY_EVERY)
    _finish(sender)


def repair(stage: Stage) -> None:
    """No coefficient is zero, so each step is solvable under any transmission numbers."""
    _offer_and_write(sender := _begin(stage, replace(_EXTENDED, max_terms=2, first_number=2**40)))
    if not sender.accepted & Feature.REPAIR:
        raise NotOfferedError("it does not accept linear repair")
    start = sender.number
    sender.repeat(sender.poll, "answer a POLL", lambda: max(sender.heard) >= start)
    at, data, own, mend = sender.next, sender.data, sender.own, sender.repair
    other = {packet_id(1, 0): bytes(range(256))}
    prune = [{"first": min(own(at + 3)), "dead_before": ALL_EARLIER, "span": 0, "live": b""}]
    _reveal(sender, 3, "solve a repair", [data(own(at)), data(own(at + 2)), mend(at, 3)])
    _reveal(sender, 1, "keep its own packets for repairs", [sender.prune(prune), mend(0, at + 4)])
    _reveal(sender, 2, "solve a repair when DATA comes", [mend(at + 4, 2), data(own(at + 5))])
    _reveal(sender, 2, "solve repairs together", [mend(at + 6, 2), mend(at + 7, 1)])
    chain = [data(own(at + 8) | other, keep=True), mend(at + 8, 1), data(other | own(at + 9))]
    _reveal(sender, 2, "use a repaired packet in a sum", chain)
    _finish(sender)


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
    _send_packets(sender, Random(1))
    expect(b"one", b"in three pieces", b"")
    pack(Piece(1, 0, True, False, b"given "))
    pack(Piece(1, 1, False, True, b"up"), spare=50)
    _reveal(sender, 2, "give up a packet whose time is over", [sender.data(sender.own(4))])
    while len(sender.packets) < REKEY_EVERY:
        pack()
    pack(Piece(2, 0, True, True, b"under the second key"))
    _send_packets(sender)
    expect(b"under the second key")
    pack(last=True)
    sender.may_end.add(Outcome.DONE)
    _send_packets(sender)
    sender.repeat(sender.prune(), "report `done`", lambda: sender.outcome is Outcome.DONE)


def _answers(sender: PlayedSender) -> list[Tag]:
    assert sender.way_back
    return [each.tag for each in RecordParser().feed(bytes(sender.way_back.content.plaintext))]


def _offer_second_version(stage: Stage, losses: int = 0) -> PlayedSender:
    sender = _begin(stage, Terms(offer=int(FILES_2)))
    if sender.accepted != FILES_2 or not sender.way_back:
        raise NotOfferedError("it does not accept file transfer 2")
    sender.way_back.losses = losses
    offer = encode_offer([(_NUMBER, Item(ItemKind.FILE, _FILE, len(_CONTENT), mode=0o644))])
    sender.write(b"".join([MAGIC_2, *offer, record(Tag.OFFERED)]))
    _send_packets(sender)
    sender.repeat(sender.prune(), "send READY", lambda: Tag.READY in _answers(sender))
    require(_answers(sender) == [Tag.READY], "its answer holds more than READY, for a new file")
    return sender


def _content_records(digest: bytes = sha256(_CONTENT).digest()) -> bytes:
    """In order, as READY may have asked. Two of them overlap."""
    zeros_from = len(_CONTENT.rstrip(b"\0"))
    return (
        record(Tag.DATA, _NUMBER, 0, _CONTENT[:5000])
        + record(Tag.DATA, _NUMBER, 4000, _CONTENT[4000:zeros_from])
        + header(Tag.ZEROS, _NUMBER, zeros_from, len(_CONTENT) - zeros_from)
        + record(Tag.END, _NUMBER, len(_CONTENT), digest)
    )


def files_2(losses: int, stage: Stage) -> None:
    sender = _offer_second_version(stage, losses)
    sender.write(_content_records())
    _finish(sender)


def files_2_wrong_digest(stage: Stage) -> None:
    sender = _offer_second_version(stage)
    sender.write(_content_records(digest=bytes(32)), last=True)
    _end(sender, Outcome.FAILED)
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
    _end(sender, Outcome.FAILED if altered else Outcome.DONE)


CASES: dict[str, Callable[[Stage], None]] = {
    "transfer": transfer,
    "loss-and-reordering": loss_and_reordering,
    **{f"sums-{field}": partial(sums, field) for field in FIELD_ORDERS},
    "handshake": handshake,
    "replay": replay,
    "new-address": new_address,
    "restart": restart,
    "second-sender": second_sender,
    "tampered-record": tampered_record,
    "wrong-digest": wrong_digest,
    "unsafe-name": unsafe_name,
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
