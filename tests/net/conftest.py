import json

import pytest

from inc_proto import generate_keys
from tools import lan

GROUP = f"{lan.GROUP}:9000"


@pytest.fixture
def begin(start, make, tmp_path):
    """Starts receivers and a sender on a segment, and gives them and a check of the copies."""
    generate_keys(lan.RECEIVERS, tmp_path)

    def begin(segment, to, *options, names=lan.RECEIVERS, size=1_000_000, listen=()):
        receivers = []
        for name in names:
            make(f"for-{name}", size)
            arguments = "--listen", to, "--out", name, f"--key={name}.key", "--once", "--quiet"
            receivers.append(start("receive", name, *arguments, *listen, prefix=segment.on(name)))
        for receiver in receivers:
            receiver.address()
        paths = [f"{name}=for-{name}" for name in names]
        arguments = "--to", to, "--key=sender.key", "--quiet", "--json", *options
        sender = start("send", *paths, *arguments, prefix=segment.on("sender"))

        def finish():
            report = json.loads(sender.succeeds())
            for name, receiver in zip(names, receivers, strict=True):
                receiver.succeeds()
                original = tmp_path / f"for-{name}"
                assert (tmp_path / name / original.name).read_bytes() == original.read_bytes()
            return report

        return sender, finish

    return begin


@pytest.fixture
def segment():
    with lan.segment(receivers=1) as segment:
        yield segment


@pytest.fixture
def receive(start, segment):
    """Starts a receiver on the segment's one receiving host."""

    def receive(*options, name="rx1", listen=GROUP):
        arguments = name, "--listen", listen, "--out=out", "--insecure", "--quiet", *options
        return start("receive", *arguments, prefix=segment.on("rx1"))

    return receive
