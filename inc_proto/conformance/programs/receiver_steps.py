"""The steps that the cases for a receiver share: start it, offer it a file, and see it end."""

from collections.abc import Sequence
from random import Random

from inc_proto.conformance.mismatch import require
from inc_proto.conformance.programs import one_file
from inc_proto.conformance.programs.played_sender import (
    NAME,
    Draft,
    PlayedSender,
    Terms,
)
from inc_proto.conformance.programs.stage import (
    Address,
    Stage,
)
from inc_proto.wire.frames import Outcome

FILE, CONTENT = "file", Random(0).randbytes(19_000) + bytes(1000)
PLAIN = Terms()
_BURST = 16  # Frames between polls: few enough for any socket's buffer.


def launch(stage: Stage, address: Address | None = None) -> Address:
    address = address or stage.free_address()
    (stage.folder / "out").mkdir(exist_ok=True)
    stage.launch(address, [NAME], {"out": stage.folder / "out"})
    return address


def begin(stage: Stage, terms: Terms = PLAIN) -> PlayedSender:
    sender = PlayedSender(stage, launch(stage), terms)
    sender.begin()
    return sender


def send_packets(sender: PlayedSender, mishaps: Random | None = None) -> None:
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


def offer_file(sender: PlayedSender, name: str = FILE) -> None:
    sender.write(one_file.offer(name, len(CONTENT)))
    send_packets(sender)
    sender.repeat(sender.prune(), "reply to the offer", lambda: sender.note or sender.outcome)
    if sender.outcome is Outcome.OPEN:
        reply = sender.note
        fresh = len(reply) == len(one_file.NOTHING_TO_RESUME) and not any(reply[:4] + reply[36:44])
        require(fresh, "its reply is not a RESUME that has nothing")


def offer_and_write(sender: PlayedSender) -> None:
    offer_file(sender)
    body = one_file.body(FILE, CONTENT)
    for piece in (body[:3000], b"", body[3000:3001], body[3001:]):
        sender.write(piece)


def end_with(sender: PlayedSender, outcome: Outcome) -> None:
    sender.may_end.add(outcome)
    send_packets(sender)
    task = f"report `{outcome.name.lower()}`"
    sender.repeat(sender.prune(), task, lambda: sender.outcome is outcome)
    path = sender.stage.folder / "out" / FILE
    if outcome is Outcome.DONE:
        whole = path.is_file() and path.stat().st_size == len(CONTENT)
        require(whole and path.read_bytes() == CONTENT, "it reported `done` without the file")
    else:
        require(not path.exists(), "it kept a file that it could not verify")
    sender.may_end.add(Outcome.CLOSED)
    sender.repeat(sender.close(), "answer CLOSE", lambda: sender.outcome is Outcome.CLOSED)


def finish(sender: PlayedSender) -> None:
    send_packets(sender)
    sender.sync()  # It has the whole file, but may not say `done` before the last record.
    sender.write(b"", last=True)
    end_with(sender, Outcome.DONE)


def reveal(sender: PlayedSender, count: int, task: str, drafts: Sequence[Draft]) -> None:
    """With these frames, the receiver must come by its next so many packets."""
    end = sender.next + count
    sender.repeat(sender.prune(), "make room", lambda: sender.limit >= end)
    sender.given.update(range(end))
    for draft in drafts:
        sender.deliver(draft)
    sender.repeat(sender.prune(), task, lambda: sender.next == end)
