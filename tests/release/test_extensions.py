"""Each extension of the wire, between this tree and the releases that have it."""

import filecmp
import json
import signal
import socket
import sys
from random import Random

import pytest

from tests.commands import ANY_PORT
from tests.conftest import skip_for
from tests.processes import address_of, started
from tests.release.promises import EXTENDED, either_role, fields
from tools import lan, release, tunnel_lab
from tools.tunnel_lab import HUB, Lab, inner

in_either_role = pytest.mark.parametrize(("sender", "receiver"), either_role(EXTENDED))


@in_either_role
@pytest.mark.parametrize("kind", ["way_back", "connection", "datagrams"])
def test_both_directions(converse, kind, sender, receiver):
    assert converse(kind, sender, receiver, link=sender)["receivers"]["a"]["state"] == "done"


@in_either_role
def test_linear_repair(converse, sender, receiver):
    statistics = converse("bytes", sender, receiver, link=receiver, delay="150ms")
    assert statistics["operations"]["Linear-Repair"] > 0


@pytest.mark.parametrize("version", EXTENDED)
def test_a_releases_extended_receiver_solves_our_repairs(sides, trees, version, make, tmp_path):
    data = make("data", 150_000).read_bytes()
    program = sys.executable, trees[version] / "examples/extended_receiver.py"
    with started(*program, "a", ANY_PORT, tmp_path / "out") as receiver:
        options = "--listen", ANY_PORT, "--channel=loss:0.2", "--delay=150ms"
        link = sides["now"]("link", f"a={address_of(receiver)}", *options)
        sides["now"]("send", "a=data", "--to", link.address(), "--quiet").succeeds()
        printed = receiver.communicate(timeout=60)[0]
    assert int(printed.partition("done: repaired ")[2].split()[0]) > 0
    assert (tmp_path / "out/data").read_bytes() == data


@pytest.mark.parametrize("version", EXTENDED)
def test_feeds_beside_a_file_for_the_first_release(sides, group, make, tmp_path, version):
    """Both senders feed both receivers, and their reports are compared too."""
    datagrams = [Random(size).randbytes(size) for size in (0, 1, 20_000, *range(1300, 1500, 10))]
    file, reports = make("file", 200_000), {}

    def stop(command):
        command.send_signal(signal.SIGINT)
        return fields(json.loads(command.succeeds().splitlines()[-1]))

    with socket.socket(type=socket.SOCK_DGRAM) as a, socket.socket(type=socket.SOCK_DGRAM) as b:
        players = {"a": a, "b": b}
        for player in players.values():
            player.bind(("127.0.0.1", 0))
            player.settimeout(60)
        outputs = {name: "udp://{}:{}".format(*p.getsockname()) for name, p in players.items()}
        listening, options = group("now", [version, "now", "0.1"], "--json", outputs=outputs)
        for sender in (version, "now"):
            feeds = (f"{name}=udp://{ANY_PORT}" for name in players)
            sending = sides[sender]("send", *feeds, "c=file", *options)
            for player in players.values():
                port = int(sending.address().rpartition(":")[2])
                for datagram in datagrams:
                    player.sendto(datagram, ("127.0.0.1", port))
            for player in players.values():
                assert [player.recv(65536) for _ in datagrams] == datagrams
            assert json.loads(listening["c"].stdout.readline())["transferred"] == 200_000
            assert any(b"all files are verified" in line for line in sending.stderr)
            reports[sender] = stop(sending)
            assert filecmp.cmp(file, tmp_path / "c/file", shallow=False)
            (tmp_path / "c/file").unlink()
    assert reports[version] <= reports["now"]
    assert stop(listening["a"]) <= stop(listening["b"])


@pytest.mark.parametrize(("sender", "link"), either_role(EXTENDED))
def test_a_shared_file_goes_once_to_all_but_the_first_release(
    sides, group, make, tmp_path, sender, link
):
    size, receivers = 1_500_000, ["0.1", sender, link, link]
    data = make("image", size).read_bytes()
    listening, options = group(link, receivers, "--once", channel="loss:0.1")
    report = json.loads(sides[sender]("send", "--all", "image", *options).succeeds())
    for name, each in listening.items():
        each.succeeds()
        assert (tmp_path / name / "image").read_bytes() == data
    assert 2 * size < report["bytes_sent"] < 3 * size


@in_either_role
def test_an_update_with_links_modes_and_holes(sides, make, tmp_path, sender, receiver):
    top, copy = tmp_path / "top", tmp_path / "out/top"
    top.mkdir()
    edited, grown, _ = (make(f"top/{name}", 500_000) for name in ("edited", "grown", "same"))
    (top / "zeros").write_bytes(bytes(1_000_000))
    (top / "link").symlink_to("same")
    make("top/private", 10).chmod(0o600)
    options = "--out=out", "--overwrite", "--quiet"
    to = sides[receiver]("receive", "a", "--listen", ANY_PORT, *options).address()

    def cost_of_sending():
        sending = sides[sender]("send", "a=top", "--links=keep", "--to", to, "--quiet", "--json")
        report = json.loads(sending.succeeds())
        for path in top.iterdir():
            assert (copy / path.name).read_bytes() == path.read_bytes()
        assert (copy / "link").readlink() == (top / "link").readlink()
        return report["bytes_sent"]

    assert cost_of_sending() < 2_000_000
    assert (copy / "private").stat().st_mode & 0o777 == 0o600
    edited.write_bytes(b"moved on" + edited.read_bytes())
    grown.write_bytes(grown.read_bytes() + b"more")
    (top / "link").unlink()
    (top / "link").symlink_to("grown")
    assert cost_of_sending() < 100_000


@pytest.mark.parametrize("version", EXTENDED)
def test_a_tunnel_with_either_hub_and_a_spoke_of_each(trees, make, tmp_path, version):
    skip_for(tunnel_lab.obstacle())
    original, seen = make("file", 300_000), {}

    def stop(host):
        """Its metrics' names and its report's fields."""
        names = {sample.partition("{")[0] for sample in lab.metrics(host)}
        status, report = lab.stop_end(host)
        assert status == 0
        return names | fields(report)

    with lan.segment(0.1, 50, uplink_loss=0.1) as segment, Lab(segment, tmp_path) as lab:
        for host, side in (("rx1", version), ("rx2", "now")):
            lab.start_end(host, prefix=release.environment(trees[side]))
        url = None
        for hub in (version, "now"):
            lab.start_end(HUB, prefix=release.environment(trees[hub]))
            lab.await_spokes()
            for spoke in lab.spokes:
                assert lab.answers(HUB, inner(spoke, 6), "-W20", "-Mdo", "-s1452")
            url = url or {spoke: lab.serve_files(spoke) for spoke in lab.spokes}
            for client, server in (("rx1", "rx2"), ("rx2", "rx1")):
                copy = tmp_path / f"{hub}-{client}"
                lab.run(client, "curl", "--noproxy", "*", "-sSf", "-o", copy, f"{url[server]}/file")
                assert filecmp.cmp(original, copy, shallow=False)
            seen[hub] = stop(HUB)
        assert seen[version] <= seen["now"]
        assert stop("rx1") <= stop("rx2")
