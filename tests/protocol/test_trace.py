import json
import logging
import subprocess
import sys
from collections import Counter

from inc_proto.protocol import trace
from tests.protocol.live import feed, joined
from tests.protocol.networks import finish, network


def events(caplog, kind):
    return [record.msg for record in caplog.records if isinstance(record.msg, kind)]


def test_the_trace_accounts_for_every_frame_of_data_and_every_change_of_state(caplog):
    caplog.set_level(trace.LEVEL, "inc_proto.trace")
    net, traced = finish(network("two-state")), Counter()
    for event in events(caplog, trace.Scheduled):
        traced[event.operation] += event.frames
    assert traced == net.sender.statistics().operations
    changes = [each.state for each in events(caplog, trace.StateChanged) if each.receiver == "a"]
    assert changes == ["welcomed", "active", "done"]
    assert all(each.heard <= each.passed for each in events(caplog, trace.Reported))


def test_linear_repair_and_polls_are_traced(caplog):
    caplog.set_level(trace.LEVEL, "inc_proto.trace")
    feed(joined("loss:0.3", 1, {"delay": 0.3}), ["a"], 100, 1, 0.1)
    assert events(caplog, trace.BlockBegun) and events(caplog, trace.Polled)


def test_no_event_is_made_while_the_trace_is_off_even_at_debug(caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    for kind in ("StateChanged", "Scheduled", "Reported", "Polled", "BlockBegun"):
        monkeypatch.delattr(trace, kind)
    feed(joined("loss:0.3", 1, {"delay": 0.3}), ["a"], 100, 1, 0.1)
    assert not caplog.records


def test_a_command_writes_its_trace_as_json(tmp_path, monkeypatch):
    monkeypatch.setenv("INC_PROTO_TRACE", str(path := tmp_path / "trace"))
    command = sys.executable, "-m", "inc_proto", "send", f"a={__file__}", "--to", "127.0.0.1:9"
    assert subprocess.run([*command, "--timeout", "0.1"], capture_output=True).returncode == 1
    last = json.loads(path.read_text().splitlines()[-1])
    assert (last["event"], last["receiver"], last["state"]) == ("StateChanged", "a", "failed")
