"""Coverage-guided fuzzing with atheris: python -m tools.fuzz TARGET RUNS [SEED] [FAILING_FILE].

The target `all` shares the runs among all targets. A failure is saved as a file in the current
folder; give that file to replay it.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["inc_proto"]):
    from tools.fuzz.targets import NETWORKS, PARSERS, TARGETS

# Shares of the inputs, by what one costs. Ten million then take about an hour of CPU time.
_PARSER, _MACHINE, _NETWORK = 100, 5, 1


def fuzz(name, runs, seed):
    target, valid_inputs = TARGETS[name]
    corpus = Path(tempfile.gettempdir()) / f"inc-proto-corpus-{name}-{seed}"
    corpus.mkdir(exist_ok=True)
    for number, data in enumerate(valid_inputs):
        (corpus / f"valid-{number}").write_bytes(data)
    limits = [f"-runs={runs}", f"-seed={seed}", "-max_len=600", "-timeout=20"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, f"-artifact_prefix={name}-"], target)
    atheris.Fuzz()


def fuzz_all(runs, seed):
    """Each in a process of its own, since libFuzzer ends the one that it runs in."""
    shares = dict.fromkeys(TARGETS, _MACHINE)
    shares |= dict.fromkeys(PARSERS, _PARSER) | dict.fromkeys(NETWORKS, _NETWORK)

    def run(name):
        count = -(-runs * shares[name] // sum(shares.values()))
        command = [sys.executable, "-m", "tools.fuzz", name, str(count), str(seed)]
        child = subprocess.run(command, capture_output=True, text=True, errors="replace")
        done = re.search(r"Done (\d+) runs in (\d+) s", child.stderr)
        if child.returncode or not done:
            print(f"{name} FAILED\n{child.stdout[-3000:]}{child.stderr[-600:]}", flush=True)
            return None
        print(f"{name}: {int(done[1]):,} inputs in {done[2]} s", flush=True)
        return int(done[1])

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        counts = list(pool.map(run, TARGETS))
    if None in counts:
        sys.exit(f"{counts.count(None)} of {len(counts)} targets failed")
    print(f"no fault in {sum(counts):,} inputs")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["all", *TARGETS])
    parser.add_argument("runs", type=int)
    parser.add_argument("seed", type=int, nargs="?", default=1)
    parser.add_argument("failing_file", type=Path, nargs="?")
    args = parser.parse_args()
    if args.runs < 1 or (args.failing_file and args.target == "all"):
        parser.error("give at least one run, and with a failing file its own target")
    if args.failing_file:
        TARGETS[args.target][0](args.failing_file.read_bytes())
    elif args.target == "all":
        fuzz_all(args.runs, args.seed)
    else:
        fuzz(args.target, args.runs, args.seed)


if __name__ == "__main__":
    main()
