"""What the kit does to a receiver in version 1. Each case starts the program afresh."""

import time
from collections.abc import Callable
from functools import partial
from random import Random

from inc_proto.coding.packets import ALL_EARLIER, packet_id
from inc_proto.conformance.mismatch import require
from inc_proto.conformance.programs import one_file
from inc_proto.conformance.programs.extended import (
    with_last_bit_flipped,
)
from inc_proto.conformance.programs.played_sender import (
    FLOW,
    PACKET_SIZE,
    Frame,
    PlayedSender,
    Terms,
)
from inc_proto.conformance.programs.receiver_steps import (
    CONTENT,
    FILE,
    PLAIN,
    begin,
    end_with,
    finish,
    launch,
    offer_and_write,
    offer_file,
    reveal,
    send_packets,
)
from inc_proto.conformance.programs.stage import (
    Stage,
)
from inc_proto.limits import FIELD_ORDERS, MAX_JUMP, MAX_TERMS, QUIET
from inc_proto.wire.data import LOW_32
from inc_proto.wire.frames import Outcome


def _with_wrong_tag(frame: Frame) -> Frame:
    return frame._replace(data=with_last_bit_flipped(frame.data))


def transfer(stage: Stage) -> None:
    offer_and_write(sender := begin(stage))
    finish(sender)


def loss_and_reordering(stage: Stage) -> None:
    """Transmission, ACK and sequence numbers all wrap on the way."""
    sender = PlayedSender(stage, launch(stage), Terms(first_sequence=2**32 - 30))
    sender.invite()
    sender.number = 2**32 - 6
    sender.begin()
    offer_and_write(sender)
    send_packets(sender, Random(1))
    finish(sender)


def sums(field: int, stage: Stage) -> None:
    offer_and_write(sender := begin(stage, Terms(field, MAX_TERMS)))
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
        reveal(sender, 1, task, drafts)
    finish(sender)


def handshake(stage: Stage) -> None:
    sender = PlayedSender(stage, launch(stage), PLAIN)
    sender.invite()
    sender.send_refusable(sender.seal(sender.hello(b"stranger")), "a HELLO without its token")
    sender.send_refusable(_with_wrong_tag(sender.seal(sender.hello())), "a HELLO with a wrong tag")
    sender.send_refusable(sender.seal(sender.welcome(bytes(16))), "a WELCOME with another nonce")
    sender.begin()
    sender.deliver(sender.hello())
    sender.deliver(sender.close(~(1 << FLOW) & LOW_32))
    offer_and_write(sender)
    finish(sender)


def replay(stage: Stage) -> None:
    """Each refusable frame holds a false next packet, which would fail the stream."""
    offer_and_write(sender := begin(stage))
    false = sender.data({min(sender.own(sender.next)): b"\1" * PACKET_SIZE})
    for frame, what in (
        (_with_wrong_tag(sender.seal(false)), "a frame with a wrong tag"),
        (sender.seal(false, max(sender.heard)), "a number that it had heard"),
        (sender.seal(false, sender.epoch - 1), "a number below `epoch`"),
        (sender.seal(false, sender.number + MAX_JUMP + 1000), "a number over 2^25 ahead"),
    ):
        sender.send_refusable(frame, what)
        sender.sync(f"answer a poll after {what}")
    finish(sender)


def new_address(stage: Stage) -> None:
    offer_and_write(sender := begin(stage))
    stage.socket = stage.new_socket()
    sender.sync("send its ACKs to the source of the highest number")
    finish(sender)


def restart(stage: Stage) -> None:
    """A receiver that has forgotten a session must not be led into its keys again."""
    address = launch(stage)
    sender = PlayedSender(stage, address, PLAIN)
    sender.begin()
    old_nonce, old_welcome = sender.nonce, sender.seal(sender.welcome())
    launch(stage, address)
    stage.socket = stage.new_socket()  # Leaves behind the last ACKs of the old stream.
    sender.forget_stream()
    sender.invite()
    require(sender.nonce != old_nonce, "it used the same nonce after a restart")
    sender.send_refusable(old_welcome, "a WELCOME from before its restart")
    sender.begin()
    offer_and_write(sender)
    finish(sender)


def second_sender(stage: Stage) -> None:
    address = launch(stage)
    first, second = (PlayedSender(stage, address, Terms(first_number=n)) for n in (1000, 10**6))
    first.begin()
    first.sync()
    first.send_refusable(second.seal(second.hello()), "another sender's HELLO during a session")
    first.sync()
    time.sleep(QUIET)
    stage.socket = stage.new_socket()
    second.begin()
    offer_and_write(second)
    finish(second)


def tampered_record(stage: Stage) -> None:
    offer_and_write(sender := begin(stage))
    sender.packets[2] = sender.packets[2][::-1]
    sender.write(b"", last=True)
    end_with(sender, Outcome.FAILED)


def wrong_digest(stage: Stage) -> None:
    offer_file(sender := begin(stage))
    sender.write(one_file.body(FILE, CONTENT, digest=bytes(32)), last=True)
    end_with(sender, Outcome.FAILED)


def unsafe_name(stage: Stage) -> None:
    """A receiver that follows this name is still inside the case's own folder."""
    sender = begin(stage)
    sender.may_end.add(Outcome.FAILED)
    offer_file(sender, f"../{FILE}")
    sender.write(one_file.body(f"../{FILE}", CONTENT), last=True)
    end_with(sender, Outcome.FAILED)
    require(not (stage.folder / FILE).exists(), "it wrote outside its folder")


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
}
