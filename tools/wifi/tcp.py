"""TCP to several hosts: `tcp.py` is a sink, and `tcp.py BYTES HOST...` prints its seconds."""

import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

PORT, WARM_UP = 9000, 300_000  # Bytes that go untimed, for Minstrel to settle.


def sink():
    with socket.create_server(("", PORT)) as server:
        print("listening", file=sys.stderr, flush=True)
        for _ in range(2):
            with server.accept()[0] as connection:
                while connection.recv(1 << 20):
                    time.sleep(0.002)  # Fewer reads leave the simulator its CPU time.


def send(size, host):
    with socket.socket() as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        connection.connect((host, PORT))
        connection.sendall(bytes(size))
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)


def source(size, *hosts):
    for count in (WARM_UP, int(size)):
        began = time.monotonic()
        with ThreadPoolExecutor(len(hosts)) as pool:
            list(pool.map(partial(send, count), hosts))
    print(time.monotonic() - began)


if __name__ == "__main__":
    (source if sys.argv[1:] else sink)(*sys.argv[1:])
