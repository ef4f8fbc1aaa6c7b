"""Real senders and receivers pass the kit over UDP, and each broken rule fails it."""

import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from inc_proto.cli.main import main
from inc_proto.conformance.programs import receiver_cases, running, sender_cases
from inc_proto.conformance.programs.running import judge_program
from tests.processes import EXTENDED_RECEIVER, INC_PROTO, MINIMAL_RECEIVER, ROOT
from tools import release

SEND = ["send", "--to", "{address}", "--key", "{key}", "--quiet", "a={a}", "b={b}", "c={c}"]
RECEIVE = ["receive", "a", "--listen", "{address}", "--out={out}", "--out={feed}", "--key", "{key}"]
EXAMPLE_ARGUMENTS = ["a", "{address}", "{out}", "{key}"]
PATIENT, BRIEF = 60, 3  # Timeouts: the second is for faults that show only as a stall.

# For each fault: the case, words of the verdict, and the change to a file of release 0.1.
BROKEN_SENDERS = {
    "one session for every run": (
        *("new-session", "same `session`", "net/sender.py"),
        *("secrets.token_bytes(SESSION_SIZE)", "bytes(16)"),
    ),
    "a frame is repeated under its number": (
        *("transfer", "(a nonce) twice", "protocol/sender.py"),
        *("sent.append(self._control(body, now))", "sent += [self._control(body, now)] * 2"),
    ),
    "records share a nonce": (
        *("transfer", "does not open", "wire/records.py"),
        *("(self._count - 1).to_bytes", "(0).to_bytes"),
    ),
    "a JOIN's tag is not checked": (
        *("handshake", "a JOIN with a wrong tag", "wire/sealing.py"),
        *("hmac.compare_digest(seal_join(key, frame[:-TAG_SIZE]), frame)", "True"),
    ),
    "a JOIN may answer a future HELLO": (
        *("handshake", "had not sent", "protocol/roster.py"),
        *("join.hello < next_number", "join.hello"),
    ),
    "a JOIN may answer an old HELLO": (
        *("replayed-join", "an old HELLO", "protocol/roster.py"),
        *("peer.highest < join.hello", "join.hello"),
    ),
    "each WELCOME has its own epoch": (
        *("handshake", "differs in", "protocol/roster.py"),
        *("epoch=peer.epoch", "epoch=number"),
    ),
    "old ACKs are believed": (
        *("false-acks", "no valid ACK", "protocol/peer.py"),
        *("counter <= self._last_ack", "False"),
    ),
    "ACKs of unsent frames are believed": (
        *("false-acks", "no valid ACK", "protocol/sender.py"),
        *("highest >= ledger.next or ", ""),
    ),
    "one packet too many": (
        *("flow-control", "past `next + room`", "protocol/sender.py"),
        *("decoded + report.room", "decoded + report.room + 1"),
    ),
    "it does not wait for done": (
        *("transfer", "no valid ACK", "protocol/sender.py"),
        "if report.outcome != Outcome.OPEN:",
        "if report.outcome or (outbox.ended and not outbox.undelivered):",
    ),
    "a failure counts as success": (
        *("failure", "status 0 after a receiver failed", "__main__.py"),
        *("main()", "main() and 0"),
    ),
    "numbers that no ACK covers count as heard": (
        *("loss-and-reordering", "did not send what", "protocol/ledger.py"),
        "        # A gap may",
        "        self._heard[receiver] |= (1 << max(offset, 0)) - 1\n        # A gap may",
    ),
    "everything counts as overheard": (
        *("sums-for-three", "did not report", "coding/backlog.py"),
        *("entry.known_by |= reception & ~missed_two", "entry.known_by |= ~(1 << entry.flow)"),
    ),
    "a restarted receiver keeps what it overheard": (
        *("restart", "did not report", "coding/backlog.py"),
        *("if entry.known_by & gone]", "if False]"),
    ),
    "packets in flight are pruned": (
        *("pruning", "still needs", "coding/backlog.py"),
        *(", *(sent.entries for sent in in_flight)", ""),
    ),
    "overheard packets are pruned": (
        *("pruning", "still needs", "coding/backlog.py"),
        *("yield from overheard.entries.values()", "pass"),
    ),
}

# The same for the extensions, in this tree.
BROKEN_EXTENDED_SENDERS = {
    "the offer is not padded": (
        *("noise", "shorter than", "wire/agreement.py"),
        *("bytes(_PADDING)", "b''"),
    ),
    "one ephemeral key for all": (
        *("noise", "one ephemeral key", "wire/agreement.py"),
        *('hmac.digest(entropy, prologue, "sha256")', "bytes(32)"),
    ),
    "the Noise tag is not checked": (
        *("noise", "another nonce", "wire/noise.py"),
        *(
            'raise ProtocolError("a handshake message is not authentic") from None',
            "payload = bytes(2)",
        ),
    ),
    "the acceptance is ignored": (
        *("noise", "not accepted", "wire/agreement.py"),
        *("features = usable & ", "features = usable | 0 & "),
    ),
    "repairs have other coefficients": (
        *("repair", "not the sum", "coding/coefficients.py"),
        *("shake_128", "shake_256"),
    ),
}

# A sender must rekey after 4096 records. With records this short, that takes 1 MB and not 268.
SHORT_RECORDS = ("protocol/sending/session.py", "piece = MAX_RECORD", "piece = 256")
BROKEN_FEATURES = {
    "it never rekeys": (
        *("rekeying", "record 4096 does not open: the key must change", "wire/records.py"),
        *("self._key = rekey(self._key)", "pass"),
    ),
    "datagrams have another key": (
        *("datagrams", "packet 0:0: datagram packet 0 does not open", "wire/agreement.py"),
        *('"2 datagram"', '"2 stream"'),
    ),
    "END has another digest": (
        *("files-2", "the SHA-256 in END is wrong", "transfer/sending/reading.py"),
        *("len(digest)), digest", "len(digest)), digest[::-1]"),
    ),
    "parcels have other sums": (
        *("shared", "(parcel 0): it is not the sum", "coding/coefficients.py"),
        *("shake_128", "shake_256"),
    ),
    "RETURN_ACKs share a nonce": (
        *("way-back", "RETURN_ACK of flow 0: it used ACK number 0", "wire/sealing.py"),
        *(
            "        header = _ACK_HEADER.pack(",
            "        counter = 0\n        header = _ACK_HEADER.pack(",
        ),
    ),
    "a zero X25519 result is taken": (
        *("noise", "welcomed a key whose X25519 result is zero", "wire/noise.py"),
        'raise ProtocolError("a handshake message holds no usable key") from None',
        "shared = bytes(32)",
    ),
    "one ephemeral key in every run": (
        *("new-ephemeral", "one ephemeral key in two runs", "wire/agreement.py"),
        'hmac.digest(entropy, prologue, "sha256")',
        "bytes([globals().setdefault('keys', {}).setdefault(nonce, len(keys))]) * 32",
    ),
}
# And for our own receiver.
BROKEN_FEATURES_OF_RECEIVERS = {
    "datagrams keep their first key": (
        *("datagrams", "`failed`", "wire/datagrams.py"),
        *("rekey(self._latest_key)", "self._latest_key"),
    ),
    "the way back has another key": (
        *("way-back", "RETURN with DATA #1: its tag is wrong", "wire/agreement.py"),
        *('"2 frame"', '"2 ack"'),
    ),
    "a ticket's digest is not checked": (
        *("shared-wrong-digest", "`done`", "wire/tickets.py"),
        *("hashlib.sha256(plaintext).digest() != ticket.digest", "False"),
    ),
    "a zero X25519 result is taken": (
        *("noise", "X25519 result is zero"),
        *BROKEN_FEATURES["a zero X25519 result is taken"][2:],
    ),
}

# The same for the example receivers.
BROKEN_RECEIVERS = {
    "tags are not checked": (
        *("handshake", "a HELLO with a wrong tag"),
        *("hmac.compare_digest(tag[:12], frame[-12:])", "True"),
    ),
    "any token will do": ("handshake", "without its token", "token == keys[:8]", "flow"),
    "any nonce will do": ("handshake", "another nonce", "nonce == self.nonce(session_id)", "True"),
    "any CLOSE ends it": ("handshake", "`closed`", "flows >> self.flow & 1", "flows"),
    "one nonce for every run": ("restart", "same nonce", "os.urandom(32), None", "b'', None"),
    "ACKs share a nonce": ("transfer", "(a nonce) twice", "self.ack_number + 1", "self.ack_number"),
    "repeats are accepted": ("replay", "no valid frame", " and number not in session.heard", ""),
    "frames below the epoch": ("replay", "no valid frame", " and number >= session.epoch", ""),
    "any jump is accepted": ("replay", "2^25 ahead", "<= 2**25", "<= 2**35"),
    "losses are hidden": ("loss-and-reordering", "a lost frame", "sum(1 << k for", "sum(0 for"),
    "room shrinks": ("transfer", "went down", "ROOM, span", "ROOM - self.next * 2, span"),
    "sums are not stored": ("sums-2", "solve a stored sum", "if keep and unknown", "if False"),
    "half-dead sums go": ("sums-256", "until both", "if stored[2]]", "if len(stored[2]) > 1]"),
    "live packets go": ("sums-257", "as live", "packet: data for", "-1: data for"),
    "a session is stolen": ("second-sender", "during a session", "heard_at + LINGER", "heard_at"),
    "done before the end": ("transfer", "`done`", "data[0] == 2:", "self.transfer.complete:"),
    "digests are not checked": ("wrong-digest", "`done`", " == digest.digest()", ""),
}
BROKEN_EXTENDED_RECEIVERS = {
    "one ephemeral key": (
        "noise",
        "ephemeral",
        'hmac.digest(self.entropy, prologue, "sha256")',
        "bytes(32)",
    ),
    "it falls back": (
        "noise",
        "no extension",
        "if not welcome[0].startswith(MARK)",
        "if not extension",
    ),
    "it takes any feature": (
        "noise",
        "never took",
        "not features & ~(offered & FEATURES) and ",
        "",
    ),
    "it accepts the unknown": ("noise", "unknown", '">H", offered & FEATURES', '">H", offered'),
    "it keeps its first key": (
        "rekeying",
        "`failed`",
        "= rekey(self.stream_key)",
        "= self.stream_key",
    ),
    "DATA solves nothing": ("repair", "when DATA comes", "        if solved:", "        if False:"),
}
STALLS = {"did not send what", "solve a stored sum", "until both", "as live", "when DATA comes"}
EXTENDED_CASES = ["noise", "rekeying", "repair"]


def verdicts(jobs):
    """Each job is one case for one command. Most of their time is waiting, so they overlap."""

    def judge(job):
        role, command, case, timeout = job
        (result,) = judge_program(role, list(map(str, command)), [case], timeout)
        return result

    with ThreadPoolExecutor(5) as pool:
        return dict(zip(jobs, pool.map(judge, jobs.values()), strict=True))


def assert_passes(role, command, cases):
    results = verdicts({case: (role, command, case, PATIENT) for case in cases})
    failures = [result for result in results.values() if result.verdict != "passed"]
    assert not failures, str(failures)


def assert_caught(role, faults, commands):
    jobs = {
        name: (role, commands[name], case, BRIEF if words in STALLS else PATIENT)
        for name, (case, words, *_) in faults.items()
    }
    results = verdicts(dict(sorted(jobs.items(), key=lambda job: job[1][-1])))  # Stalls first.
    missed = {
        name: result
        for name, result in results.items()
        if result.verdict != "failed" or faults[name][1] not in result.detail
    }
    assert not missed, str(missed)


def change(path, old, new):
    source = path.read_text("utf-8")
    assert source.count(old) == 1, old
    path.write_text(source.replace(old, new), "utf-8")


def changed_program(tree, folder, *changes):
    package = shutil.copytree(tree / "inc_proto", folder / "inc_proto")
    for file, old, new in changes:
        change(package / file, old, new)
    return [*release.python(folder), "-m", "inc_proto"]


def test_our_sender_passes(tmp_path):
    assert_passes("sender", [*INC_PROTO, *SEND], sender_cases.CASES.keys() - {"rekeying"})
    assert_passes("sender", [*changed_program(ROOT, tmp_path, SHORT_RECORDS), *SEND], ["rekeying"])


@pytest.mark.skipif(not os.environ.get("INC_PROTO_LONG_TESTS"), reason="set INC_PROTO_LONG_TESTS=1")
@pytest.mark.timeout(900)
@pytest.mark.parametrize("role", ["sender", "receiver"])
@pytest.mark.parametrize("version", [*release.COMMITS, "now"])
def test_every_release_passes_all_that_it_offers(capsys, trees, version, role):
    command = [*release.python(trees[version]), "-m", "inc_proto"]
    command += SEND if role == "sender" else RECEIVE
    if version == "0.1":
        command = [argument for argument in command if "{feed}" not in argument]
    status = main(["conformance", f"--{role}", "--json", "--timeout", "60", "--", *command])
    report = json.loads(capsys.readouterr().out)
    assert status == 0, report
    assert {each["reason"] for each in report["untested"]} <= {"the kit has no case for it"}


def test_our_receiver_passes():
    assert_passes("receiver", [*INC_PROTO, *RECEIVE], running.CASES["receiver"])


def test_the_example_receivers_pass_what_they_offer():
    minimal = [*MINIMAL_RECEIVER, *EXAMPLE_ARGUMENTS]
    assert_passes("receiver", minimal, receiver_cases.CASES)
    assert verdicts({0: ("receiver", minimal, "noise", PATIENT)})[0].verdict == "skipped"
    assert_passes("receiver", [*EXTENDED_RECEIVER, *EXAMPLE_ARGUMENTS], EXTENDED_CASES)


def test_the_release_passes_the_widest_cases(release_tree):
    command = [*release.python(release_tree), "-m", "inc_proto"]
    assert_passes("sender", [*command, *SEND], ["handshake", "sums-for-three", "restart"])
    assert_passes("receiver", [*command, *RECEIVE], ["handshake", "replay", "sums-256"])
    assert verdicts({0: ("sender", [*command, *SEND], "noise", PATIENT)})[0].verdict == "skipped"


@pytest.mark.parametrize("faults", [BROKEN_SENDERS, BROKEN_EXTENDED_SENDERS], ids=["1", "extended"])
def test_each_broken_sender_fails(request, tmp_path, faults):
    tree, commands = (
        request.getfixturevalue("release_tree") if faults is BROKEN_SENDERS else ROOT,
        {},
    )
    for at, (name, fault) in enumerate(faults.items()):
        commands[name] = [*changed_program(tree, tmp_path / str(at), fault[2:]), *SEND]
    assert_caught("sender", faults, commands)


@pytest.mark.parametrize(
    ("role", "faults", "arguments"),
    [("sender", BROKEN_FEATURES, SEND), ("receiver", BROKEN_FEATURES_OF_RECEIVERS, RECEIVE)],
    ids=["sender", "receiver"],
)
def test_each_broken_feature_fails(tmp_path, role, faults, arguments):
    commands = {
        name: [*changed_program(ROOT, tmp_path / str(at), SHORT_RECORDS, fault[2:]), *arguments]
        for at, (name, fault) in enumerate(faults.items())
    }
    assert_caught(role, faults, commands)


def test_what_was_offered_and_not_tested_is_listed(capsys):
    options = ["--receiver", "--timeout", "60", "--only", "noise", "--only", "datagrams", "--"]
    assert main(["conformance", "--json", *options, *INC_PROTO, *RECEIVE[:5], *RECEIVE[6:]]) == 0
    untested = {
        it["feature"]: it["reason"] for it in json.loads(capsys.readouterr().out)["untested"]
    }
    assert "handshake" not in untested
    assert untested["datagrams"] == "the command has no {feed}"
    assert untested["parcels"] == "the case shared was not chosen"
    for feature in ("status", "compact_files", "feeds"):
        assert untested[feature] == "the kit has no case for it"
    assert main(["conformance", *options, *map(str, EXTENDED_RECEIVER), *EXAMPLE_ARGUMENTS]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if "not tested" in line]
    assert [line.split()[4] for line in lines] == ["rekeying", "repair", "datagrams"]


@pytest.mark.parametrize(
    ("faults", "example"),
    [(BROKEN_RECEIVERS, MINIMAL_RECEIVER[1]), (BROKEN_EXTENDED_RECEIVERS, EXTENDED_RECEIVER[1])],
    ids=["1", "extended"],
)
def test_each_broken_receiver_fails(tmp_path, faults, example):
    shutil.copy(MINIMAL_RECEIVER[1], tmp_path)
    commands = {}
    for at, (name, (*_, old, new)) in enumerate(faults.items()):
        change(path := shutil.copy(example, tmp_path / f"{at}.py"), old, new)
        commands[name] = [sys.executable, path, *EXAMPLE_ARGUMENTS]
    assert_caught("receiver", faults, commands)


def test_a_sender_with_no_key_and_one_receiver_skips_the_sums(capsys):
    command = [*INC_PROTO, "send", "--to", "{address}", "a={a}"]
    options = ["--json", "--timeout", "60", "--only", "sender/transfer", "--only", "pruning"]
    assert main(["conformance", "--sender", *options, "--", *command]) == 0
    passed, skipped = json.loads(capsys.readouterr().out)["cases"]
    assert (passed["verdict"], skipped["detail"]) == ("passed", "the command has no {b}")


def test_a_program_that_exits_is_quoted(capsys):
    command = [sys.executable, "-c", "exit('\\x1b no luck')", "{address}", "{out}"]
    assert main(["conformance", "--receiver", "--only", "transfer", "--", *command]) == 1
    report = capsys.readouterr().out
    assert "exited with status 1, and did not answer a HELLO" in report
    assert "no luck" in report and "\x1b" not in report


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--sender"], "holds {a}"),
        (["--receiver", "--", "program", "{out}"], "holds {address}"),
        (["--receiver", "--", "program", "{address}", "{out}", "{b}"], "{b} has no meaning"),
        (["--sender", "--only", "dance", "--", "program", "{address}", "{a}"], "named 'dance'"),
        (["--sender", "--", "./no such program", "{address}", "{a}"], "cannot run"),
    ],
)
def test_bad_commands_are_refused(capsys, arguments, words):
    assert main(["conformance", *arguments]) == 2
    assert words in capsys.readouterr().err
