"""The fuzz target for reception logs, with valid inputs to start from. See targets.py."""

from inc_proto import InputError
from inc_proto.channel.logs.joining import channel_of_logs
from inc_proto.channel.sampling import Slots
from inc_proto.channel.text import decode_text

NEXT_FILE, COLUMNS = b"\x1c", b"\x1d"


def logs(data):
    """Logs give one line of error, or a trace that reads back the same when written plainly."""
    data, _, columns = data.partition(COLUMNS)
    texts = {f"log{at}": decode_text(part) for at, part in enumerate(data.split(NEXT_FILE))}
    try:
        channel = channel_of_logs(texts, decode_text(columns).split(",") if columns else ())
    except InputError as error:
        assert "\n" not in str(error)
        return
    assert all(note.isprintable() for note in channel.read_as)
    trace = channel.states[0][0].trace
    assert Slots(channel, 0).draw(1) == [(0, trace[:1])]
    if len(trace) < 1000:
        plain = "\n".join(f"{mask:0{channel.receivers}b}"[::-1] for mask in trace)
        assert channel_of_logs({"": plain}) == channel


_OWN = b"# inc-proto reception log 1, session ab\n"
VALID_LOGS = [
    b"10\n11\r\n\n00\n",
    b'Run 3\nseq;time;"a";b;rssi\n7;0,5;TRUE;FALSE;-70\n8;1,0;FALSE;TRUE;-71\n10;2,0;1,0;1;-70\n',
    b",0,1\n0,1.0,0.0\n1,1.0,1.0\n2,0.0,1.0\n",
    b"slot heard\n1 101\n2 011\n3 110\n4 010\n",
    b"t,lost,ok\n0.1,0,1\n0.2,1,1\n" + COLUMNS + b"~lost,3",
    b"253\n255\n0\n2\n" + NEXT_FILE + b"fcnt\trssi\n254\t-3\n0x00\t-4\n1\t-3\n",
    _OWN + b"5\n7\n8\n" + NEXT_FILE + _OWN + b"6\n8\n7\n9",
    "a,b\nyes,no\nno,yes\n".encode("utf-16"),
]
