"""A sender that has the keys and no manners: floods and fuzzers make their frames with it."""

from inc_proto.wire import frames
from inc_proto.wire.agreement import SESSION_MARK, build_offer, confirm
from inc_proto.wire.extension import ALL_FEATURES, EXTENDED_REPORT, STATUS_REPORT
from inc_proto.wire.frames import SESSION_SIZE, Kind
from inc_proto.wire.keys import flow_keys, frame_key, join_keys
from inc_proto.wire.sealing import AckSeal, FrameSeal


class KeyHolder:
    """It speaks to one receiver, as flow 0."""

    def __init__(self, key, name, extended=True):
        self.session = (SESSION_MARK if extended else b"").ljust(SESSION_SIZE, b"s")
        self.seal = FrameSeal(frame_key(key, self.session))
        self.join_keys = join_keys(key, name, self.session)
        self.number = 0  # That of the next frame.
        self.terms = None  # Once an extended JOIN has been answered.
        self._key, self._name, self._extended = key, name, extended

    def sealed(self, body):
        self.number += 1
        return self.seal.seal_run([body], self.number - 1)[0]

    def frame(self, kind, **fields):
        return self.sealed(frames.build(kind, number=self.number, **fields))

    def hello(self, extension=None):
        if extension is None:
            extension = build_offer() if self._extended else b""
        invitations = [{"flow": 0, "token": self.join_keys.token}]
        invited = {"session": self.session, "invitations": invitations}
        return self.frame(Kind.HELLO, **invited, extension=extension)

    def welcome(self, join, extension=None, field=2, max_terms=2, packet_size=256):
        fields = frames.parse(join)[1]
        keys = flow_keys(self._key, self._name, self.session, fields.nonce, 0)
        if extension is None and self._extended:
            self.terms, extension = confirm(
                self._key, self._name, self.session, fields, b"entropy",
                usable=ALL_FEATURES, ack_every=32, round_trip=0.01,
            )  # fmt: skip
        self._acks = AckSeal((self.terms.keys if self.terms else keys).ack)
        return self.frame(
            Kind.WELCOME, session=self.session, flow=0, nonce=fields.nonce, epoch=0, field=field,
            max_terms=max_terms, packet_size=packet_size, first_sequence=0,
            extension=extension or b"",
        )  # fmt: skip

    def is_up_to_date(self, reply):
        """Whether this is an ACK of the latest frame."""
        if reply[0] != Kind.ACK:
            return False
        layout = STATUS_REPORT if self.terms else EXTENDED_REPORT
        return self._acks.open(reply, 0, layout)[1].highest == self.number - 1
