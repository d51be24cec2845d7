"""A host behind a line with a limited rate, and perhaps a delay and loss; and plain TCP over it."""

import json
import subprocess
import sys
from pathlib import Path

from internet import Host, Namespace
from nodes import PATIENCE, Swarm, wait_until

SINK = """
import socket, time
server = socket.create_server(("", 0))
print(server.getsockname()[1], flush=True)
connection, _ = server.accept()
start, count = time.monotonic(), 0
while data := connection.recv(1 << 20):
    count += len(data)
print(count, time.monotonic() - start, flush=True)
"""
# It sends until the size is reached, or its input ends.
SOURCE = """
import select, socket, sys
connection, left = socket.create_connection((sys.argv[1], int(sys.argv[2]))), int(sys.argv[3])
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1 << 14)
while left > 0 and not select.select([sys.stdin], [], [], 0)[0]:
    left -= connection.send(bytes(min(left, 1 << 14)))
"""


class Line:
    """Each direction has a token bucket: `up` is what the host sends."""

    def __init__(self, swarm: Swarm, round_trip_ms: int = 0, loss_percent: float = 0) -> None:
        self.host, core = swarm.internet.server(), swarm.internet.core
        name, self.burst = self.host.space.name, 4000
        self.ends: dict[str, tuple[Namespace, str]] = {
            "up": (self.host.space, "wan"),
            "down": (core, name),
        }
        if round_trip_ms or loss_percent:
            lead_through_wirefilter(swarm, name, round_trip_ms / 2, loss_percent)

    def limit(self, kbits: int, queue_ms: int = 100) -> None:
        # Larger than a packet, and than what the line carries in a tick of the kernel's. It never
        # shrinks, or a packet that is queued already might never fit.
        self.burst = max(self.burst, kbits * 125 // 200)
        for space, device in self.ends.values():
            bucket = f"tbf rate {kbits}kbit burst {self.burst} latency {queue_ms}ms"
            space.run(*f"tc qdisc replace dev {device} root {bucket}".split())

    def carried(self, way: str) -> int:
        """The bytes that have crossed, with all headers."""
        space, device = self.ends[way]
        return int(json.loads(space.run(*f"tc -s -j qdisc show dev {device}".split()))[0]["bytes"])


class Tcp:
    """One bulk transfer, with the system's own congestion control."""

    def __init__(self, swarm: Swarm, source: Host, sink: Host, size: int) -> None:
        self.sink = swarm.spawn(sink, sys.executable, "-c", SINK)
        assert self.sink.stdout
        arguments = [sink.public_ip, self.sink.stdout.readline().strip(), str(size)]
        self.source = swarm.spawn(source, sys.executable, "-c", SOURCE, *arguments)

    def finish(self) -> tuple[int, float]:
        """The bytes that arrived, and the seconds that they took."""
        count, seconds = self.sink.communicate(timeout=PATIENCE)[0].split()
        return int(count), float(seconds)

    def stop(self) -> tuple[int, float]:
        assert self.source.stdin
        self.source.stdin.close()
        return self.finish()


def lead_through_wirefilter(swarm: Swarm, name: str, delay_ms: float, loss_percent: float) -> None:
    """Not every kernel has netem."""
    core, hub = swarm.internet.core, swarm.folder / f"hub{name}"
    core.ip(
        *[f"tuntap add {side}{name} mode tap" for side in "ab"],
        f"link add hub{name} type bridge",
        f"link set hub{name} up",
        f"link set {name} master hub{name}",
        f"link set a{name} master hub{name} up",
        f"link set b{name} master bridge0 up",
    )

    def start(*command: str | Path) -> None:
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(
            core.command(*command), stdin=subprocess.PIPE, stdout=quiet, stderr=quiet
        )
        swarm.callback(process.kill)
        swarm.callback(lambda: process.stdin and process.stdin.close())

    start("vde_switch", "--hub", "--tap", f"a{name}", "--sock", hub)
    wait_until("the hub is up", (hub / "ctl").exists)
    start("wirefilter", "-v", f"{hub}:tap://b{name}", "-d", str(delay_ms), "-l", str(loss_percent))
