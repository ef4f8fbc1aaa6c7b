"""The vectors are frozen, and this implementation passes them all."""

import hashlib
import json
import subprocess
import sys

from inc_proto.cli.main import main
from inc_proto.conformance.cases import ALL_GROUPS, load_cases, vector_file

# Other implementations rely on these bytes. A change needs a new version of the vectors.
DIGESTS = {
    "frames": "8e03b42dcffc6162c3bf62a299d22f3d18353eb98b2a0b724e9c2e27eb798a3f",
    "invalid": "833b9888f11483f065b024c25c8c9bae23d7bc24c22500d828cf52233d5fc430",
    "keys": "9aa49f18a3ec5eb34cb48867137b139115a3ec1c0f2d91da26307b831ee4c4c5",
    "sealing": "8c3f1e9d63c153a7121d77348af711dd8cac22d14620b87618a130a7185f1d3a",
    "acks": "19021b6bdd0e0394e4f1f1cb6a6e7c19a3c125667bc593d8e8851854f6520b9b",
    "records": "8dab7c6697724f59b01ee2abed945712a44efb6446c04c13d6afc937c7076896",
    "counters": "bfdfd2e6a4d0a0d4a25f9f994683565afae022bb5f5034ebdcd862dc58672a4d",
    "fields": "8e41853031be40945e6584865d29ad8f473edfa68c066a1404bc6a4bc8a66ee2",
    "operations": "de0c8c4a28ed6954e3ad2b02142423d1da32dec018f2e4226643223236380edf",
    "table-1": "d5064aeb45fedc25ee243e559a7b83f45df49559018c602a5641b5b4d453d644",
    "pruning": "c90d9f093d8fab1b3956ed547082244b6e6d258a812f15fd7823d48d98a33859",
    "transfer": "eb2c5a04178e7243a49e388064cb20cdc485fd2128bc7ce33aa4628aabd4fbc1",
    "sessions": "034f02875a18478890c3951c37f1ae8e70fb909d87163319bb16b13c7107a647",
    "conversations": "92b8efc4d1a5823aea6fe506734fa466b13cf1a6c432b59bfde4571056334fcf",
}
EXTENSION_DIGESTS = {
    "extension-frames": "d0b9b758671eec8816e43ab85e59e63206fa5acc82c7ba4b812f81da3fc0bf27",
    "noise": "6b995311e15ff522b94d914fc6365eba4498b2c67163ea7afdf96b1267c482fa",
    "rekeying": "d530533596557aa9f9362553694522a474c991cd245c51bf5d03256610c2e43a",
    "repair": "2c4cd332e996592016f2d61258a91a1283bdad41d8e84b9235e2b9c2854cce5c",
    "shared": "20d4bbb1c936d7e160104bcc8166ea52e5cfeecff62a28507915ce4f4e7a3168",
    "tickets": "ee7384055e9fc684c6e703ebd567409d94d219ab0e5daff0ed09c1d8fb842a0d",
    "datagrams": "931b29b3067e4b71ec084dcb78d06214006e2bb70d2f1bdbf8c197caa7cf5679",
    "files-2": "2154fd5ddcec1de3e7e1dfe6b47a2d7d0aed80c42fd1ee175c3658190818f3d1",
    "status": "6a757e7f49d7f8f77c51f9061475acb018fb4d81aa00beaf457c7c437e82e45e",
    "compact-files": "b77a0efc5094f7063fdd9ca0f0c4eeaa2da9fb7d7f04921857d716f90cc0ce10",
    "radio": "1cee51cbfa08e8899f36c7b91f439d942ff8a0caaf3f3498e80174972a1c5ef1",
    "broadcast": "b627c419e1821e16a5ddeaa1ef50b288f0d860fa13dc2c6f5c656b2cec357008",
    "wifi": "29d2514a836a345b11633db7b26b7de5333dbcf46fca939a782176f125f8bc53",
}
OWN_SERVER = [sys.executable, "-m", "inc_proto", "conformance", "--serve"]


def test_the_vectors_are_frozen():
    found = {group: hashlib.sha256(vector_file(group)).hexdigest() for group in ALL_GROUPS}
    assert found == DIGESTS | EXTENSION_DIGESTS


def test_only_version_1_runs_by_default(cases):
    assert len(cases) == 422
    assert {case.group for case in cases} == DIGESTS.keys()


def test_all_pass_in_process(cases, capsys):
    status = main(["conformance"])
    *lines, summary = capsys.readouterr().out.splitlines()
    assert lines == [f"passed  {case.name}" for case in cases]
    assert summary == f"{len(cases)} passed, 0 failed, 0 skipped, 0 not run"
    assert status == 0


def test_all_pass_over_the_line_protocol(capsys):
    cases = load_cases(extensions=True)
    status = main(["conformance", "--extensions", "--json", "--timeout", "120", "--", *OWN_SERVER])
    report = json.loads(capsys.readouterr().out)
    assert [case for case in report["cases"] if case["verdict"] != "passed"] == []
    assert (status, report["ok"], report["passed"]) == (0, True, len(cases))


def test_groups_and_cases_can_be_selected(capsys):
    assert main(["conformance", "--json", "--only", "keys", "--only", "invalid/empty"]) == 0
    names = [case["case"] for case in json.loads(capsys.readouterr().out)["cases"]]
    assert names[0] == "invalid/empty"
    assert {name.partition("/")[0] for name in names[1:]} == {"keys"}


def test_export_copies_the_files_and_replaces_nothing(tmp_path, capsys):
    folder = tmp_path / "new" / "vectors"
    for _ in range(2):
        assert main(["conformance", "--export", str(folder)]) == 0
    found = {path.stem: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.iterdir()}
    assert found == DIGESTS
    assert main(["conformance", "--extensions", "--export", str(folder)]) == 0
    assert {path.stem for path in folder.iterdir()} == set(ALL_GROUPS)
    (folder / "keys.json").write_text("mine")
    assert main(["conformance", "--export", str(folder)]) == 2
    assert "keys.json exists with other content" in capsys.readouterr().err
    assert (folder / "keys.json").read_text() == "mine"


def test_the_server_outlives_bad_values_but_not_a_bad_line():
    requests = b"1 dance\n2 parse bytes=zz\n3 nearest value=1 reference=4294967295\n\x1b[2J\n"
    done = subprocess.run(OWN_SERVER, input=requests, capture_output=True, check=False)
    unknown, bad, good = done.stdout.splitlines()
    assert (unknown, good) == (b"1 unsupported", b"3 ok number=4294967297")
    assert bad.startswith(b"2 error ")
    assert done.returncode == 2
    assert done.stderr.count(b"\n") == 1
    assert b"\x1b" not in done.stderr
