"""Passes frames between the interfaces `a` and `b` after so many milliseconds.

It stands in for netem, which some kernels lack.
`launcher.two_hosts` runs it in a namespace of its own. It ends with its standard input.
"""

import collections
import select
import socket
import sys
import time

_EVERY_PROTOCOL, _SOL_PACKET = 3, 263
_PACKET_VNET_HDR = 15  # keeps what the sender has left to the hardware: checksums, and cutting into frames


def open_interface(interface: str) -> socket.socket:
    end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    end.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    end.bind((interface, _EVERY_PROTOCOL))
    return end


def main() -> None:
    delay, a, b = float(sys.argv[1]) / 1000, open_interface("a"), open_interface("b")
    # Each frame waits here with the time at which it is due, and the interface that it leaves by.
    frames: collections.deque[tuple[float, socket.socket, bytes]] = collections.deque()
    print("ready", flush=True)
    while True:
        timeout = max(frames[0][0] - time.monotonic(), 0) if frames else None
        for end in select.select([a, b, sys.stdin], [], [], timeout)[0]:
            if end is sys.stdin:
                return
            frames.append((time.monotonic() + delay, b if end is a else a, end.recv(2**17)))
        while frames and frames[0][0] <= time.monotonic():
            _, end, frame = frames.popleft()
            end.send(frame)


if __name__ == "__main__":
    main()
