"""A hub and spokes on a segment of lan.py, with iperf3, ping, curl and ssh to run through them."""

import contextlib
import json
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from tools import lan

INC_PROTO = [sys.executable, "-m", "inc_proto"]
HUB, OUTER = "sender", f"{lan.GROUP}:9000"
_METRICS = "127.0.0.1:9100"


def obstacle(*tools):
    """Why no tunnel can be tried here, or None."""
    if missing := [tool for tool in ("ping", "curl", *tools) if not shutil.which(tool)]:
        return f"needs {', '.join(missing)}"
    return lan.obstacle() if Path("/dev/net/tun").exists() else "needs /dev/net/tun"


def inner(host, version=4):
    """A host's address in the tunnel."""
    number = 1 if host == HUB else int(host.removeprefix("rx")) + 1
    return f"10.99.0.{number}" if version == 4 else f"fd99::{number}"


class Lab:
    """Use it with `with`: nothing that it starts outlives the block."""

    def __init__(self, segment, folder):
        self.segment, self.folder = segment, folder
        self.spokes = segment.receivers
        self.ends = {}
        self._stack = contextlib.ExitStack()
        self._keys = folder / "keys"
        if not self._keys.exists():
            names = tuple(lan.hosts(lan.MOST_RECEIVERS))[1:]
            keygen = [*INC_PROTO, "keygen", *names, "--out", self._keys]
            subprocess.run(keygen, check=True, capture_output=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()

    def start(self, host, *command, **options):
        usual = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        options = usual | {"stdin": subprocess.DEVNULL} | options
        words = [*self.segment.on(host), *map(str, command)]
        process = subprocess.Popen(words, text=True, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def run(self, host, *command, seconds=120):
        process = self.start(host, *command)
        output = process.communicate(timeout=seconds)[0]
        if process.returncode:
            raise RuntimeError(f"{' '.join(map(str, command))} failed on {host}: {output}")
        return output

    def serve(self, host, port, *command, protocol="tcp"):
        """Start a server, and wait until it has its port."""
        process = self.start(host, *command, stdout=subprocess.DEVNULL)
        listing = f"ss --no-header --listening --{protocol} sport = :{port}"
        self.until(lambda: self.segment.shell(host, listing), f"{command[0]} listens")
        return process

    def start_end(self, host, *options, behind=None, prefix=()):
        """The hub or a spoke. `behind` gives the hub a subnet for some spokes."""
        if host == HUB:
            extra = {name: [subnet] for name, subnet in (behind or {}).items()}
            spokes = (
                f"{name}={','.join([inner(name), inner(name, 6), *extra.get(name, ())])}"
                for name in self.spokes
            )
            role = ["hub", *spokes, "--to", OUTER]
        else:
            role = ["spoke", host, "--listen", OUTER]
        own = ["--address", f"{inner(host)}/24", "--address", f"{inner(host, 6)}/64"]
        usual = ["--key", self._keys / f"{host}.key", "--interface", lan.DEVICE, "--json"]
        command = [*prefix, *INC_PROTO, "tunnel", *role, *own, *usual, "--metrics", _METRICS]
        with (self.folder / f"{host}.log").open("w") as log:
            self.ends[host] = self.start(host, *command, *options, stderr=log)

    def connect(self, *hub_options):
        for host in self.spokes:
            self.start_end(host)
        self.start_end(HUB, *hub_options)
        self.await_spokes()

    def await_spokes(self):
        for name in self.spokes:
            self.until(lambda name=name: self.answers(HUB, inner(name)), f"{name} answers")

    def stop_end(self, host, number=signal.SIGTERM):
        """Its exit status, and its report if it made one."""
        self.ends[host].send_signal(number)
        output = self.ends[host].communicate(timeout=20)[0]
        return self.ends[host].returncode, json.loads(output) if output else None

    def log(self, host):
        return (self.folder / f"{host}.log").read_text()

    def until(self, condition, what, seconds=90):
        give_up = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > give_up:
                logs = "".join(f"\n{host}: {self.log(host)}" for host in self.ends)
                raise RuntimeError(f"waited in vain until {what}{logs}")
            time.sleep(0.05)

    def answers(self, host, address, *options):
        ping = [*self.segment.on(host), "ping", "-c1", "-W1", *options, address]
        return subprocess.run(ping, capture_output=True).returncode == 0

    def metrics(self, host):
        """Each sample, by its name and labels as the page has them."""
        page = self.run(host, "curl", "--noproxy", "*", "-sSf", f"http://{_METRICS}/metrics")
        samples = (line.rpartition(" ") for line in page.splitlines() if not line.startswith("#"))
        return {name.removeprefix("inc_tunnel_"): float(value) for name, _, value in samples}

    def serve_files(self, host, port=8000, version=4):
        """Serve the lab's folder over HTTP, in the tunnel. Gives its URL."""
        address, family = inner(host, version), "AF_INET" if version == 4 else "AF_INET6"
        program = (
            "import functools, http.server as http, socket, socketserver, sys\n"
            f"socketserver.TCPServer.address_family = socket.{family}\n"
            "files = functools.partial(http.SimpleHTTPRequestHandler, directory=sys.argv[1])\n"
            f"socketserver.TCPServer(('{address}', {port}), files).serve_forever()"
        )
        self.serve(host, port, sys.executable, "-c", program, self.folder)
        return f"http://{address}:{port}" if version == 4 else f"http://[{address}]:{port}"

    def serve_ssh(self, host, port=2222):
        """Run sshd in the tunnel with keys of its own. Gives the options that scp needs for it."""
        key, known = self.folder / "ssh-key", self.folder / "known-hosts"
        if not key.exists():
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
        known.write_text(f"* {key.with_suffix('.pub').read_text()}")
        settings = [
            f"ListenAddress={inner(host)}:{port}",
            f"AuthorizedKeysFile={key}.pub",
            "StrictModes=no",
            "PasswordAuthentication=no",
            "PidFile=none",
            "Subsystem=sftp internal-sftp",
        ]
        # sshd wants /run/sshd. `ip netns exec` keeps this mount from the rest of the host.
        private = 'mount -t tmpfs none /run && mkdir /run/sshd && exec "$@"'
        sshd = [shutil.which("sshd"), "-D", "-e", "-f", "/dev/null", "-h", key]
        self.serve(host, port, "sh", "-c", private, "sh", *sshd, *(f"-o{x}" for x in settings))
        trust = [f"-oUserKnownHostsFile={known}", "-oHostKeyAlias=lab", "-oBatchMode=yes"]
        return ["-F", "/dev/null", "-i", key, f"-oPort={port}", "-oIdentitiesOnly=yes", *trust]


def round_trips(output):
    """From ping's output: the seconds that each answered request took, by its number."""
    answers = re.findall(r"icmp_seq=(\d+) .*time=([\d.]+) ms", output)
    return {int(number): float(taken) / 1000 for number, taken in answers}
