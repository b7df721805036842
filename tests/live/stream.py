"""A numbered UDP stream: `stream.py ADDRESS PORT` counts it, and with a RATE sends it until SIGTERM."""

import signal
import socket
import sys
import time

LONGEST_SECONDS = 1200
QUIET_SECONDS = 3
_SO_RCVBUFFORCE = 33


def receive(stream: socket.socket) -> int:
    stream.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**22)
    print("listening", flush=True)
    stream.settimeout(LONGEST_SECONDS)
    seen = set()
    try:
        while True:
            seen.add(stream.recv(100))
            stream.settimeout(QUIET_SECONDS)
    except TimeoutError:
        return len(seen)


def send(stream: socket.socket, to: tuple[str, int], rate: int) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    sent, deadline = 0, time.monotonic() + LONGEST_SECONDS
    while not signal.sigtimedwait([signal.SIGTERM], 1 / rate) and time.monotonic() < deadline:
        stream.sendto(b"%d" % sent, to)
        sent += 1
    return sent


if __name__ == "__main__":
    address, port, *rate = sys.argv[1:]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
        udp.bind(("0.0.0.0", int(port)))
        print(send(udp, (address, int(port)), int(rate[0])) if rate else receive(udp), flush=True)
