"""One transfer over a narrow line at either end, beside plain TCP on the same line.

Scenes on slow lines take little of the processor, and so run side by side.
"""

import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from subprocess import TimeoutExpired

from internet import run
from line import Line, Tcp
from nodes import MIB, Node, Swarm, next_line, random_file, sha256

RELAYS = 14
# The file is what the line carries in this many seconds, and a rate changes after half of them.
SPAN = 35
CHUNK = MIB // 4
# The seconds for which a node has run before it is used.
SETTLING = 20
SLOW_KBITS = 2000
TCP_PAYLOAD = 1448 / 1514
QUIC = "/ip4/0.0.0.0/udp/4001/quic-v1"


@dataclass(frozen=True)
class Scene:
    # "up" if the line is the sender's, and "down" if the receiver's.
    way: str
    kbits: int
    later_kbits: int = 0
    round_trip_ms: int = 0
    queue_ms: int = 100
    loss_percent: float = 0
    has_rival: bool = False
    is_quic: bool = False

    def __str__(self) -> str:
        parts = [
            f"{self.way} {self.kbits} kbit/s",
            self.later_kbits and f"then {self.later_kbits}",
            self.round_trip_ms and f"round trip {self.round_trip_ms} ms",
            self.queue_ms > 100 and f"queue {self.queue_ms} ms",
            self.loss_percent and f"loss {self.loss_percent}%",
            self.has_rival and "beside TCP",
            self.is_quic and "QUIC",
        ]
        return ", ".join(str(part) for part in parts if part)

    def size(self) -> int:
        kbits = (self.kbits + (self.later_kbits or self.kbits)) / 2 / (1 + self.has_rival)
        return round(kbits * 125 * TCP_PAYLOAD * SPAN / CHUNK) * CHUNK


def scenes(way: str) -> list[Scene]:
    at = partial(Scene, way)
    return [
        *map(at, [256, 512, 1000, 2000, 20_000, 100_000]),
        *[at(kbits, queue_ms=2000) for kbits in [256, 2000]],
        *[at(kbits, round_trip_ms=600) for kbits in [256, 2000, 20_000]],
        *[at(kbits, round_trip_ms=300, loss_percent=2) for kbits in [2000, 20_000]],
        at(20_000, later_kbits=1000),
        at(1000, later_kbits=20_000),
        *[at(kbits, has_rival=True) for kbits in [512, 2000, 20_000]],
        *[at(kbits, is_quic=True) for kbits in [256, 2000, 20_000]],
        at(2000, round_trip_ms=300, loss_percent=2, is_quic=True),
    ]


@contextmanager
def relays(is_quic: bool = False) -> Iterator[Swarm]:
    with tempfile.TemporaryDirectory() as folder, Swarm(Path(folder)) as swarm:
        if is_quic:
            seed = swarm.node(swarm.internet.server(), listen=QUIC)
            swarm.seed = seed.address.replace("/tcp/4001", "/udp/4001/quic-v1")
            swarm.servers(RELAYS - 1, listen=QUIC)[-1].wait_for_relays(RELAYS - 1)
        else:
            swarm.servers(RELAYS)[-1].wait_for_relays(RELAYS - 1)
        yield swarm


def ends(swarm: Swarm, scene: Scene) -> tuple[Line, Node, Node]:
    """The line, the sender and the receiver. No node runs on either."""
    line = Line(swarm, scene.round_trip_ms, scene.loss_percent)
    line.limit(scene.kbits, scene.queue_ms)
    listen = {"listen": QUIC} if scene.is_quic else {}
    hosts = [line.host, swarm.internet.server()]
    narrow, wide = (swarm.device(host, unlisted=True, **listen) for host in hosts)
    return (line, narrow, wide) if scene.way == "up" else (line, wide, narrow)


def start(*nodes: Node) -> None:
    for node in nodes:
        node.start()
        node.wait_for_relays(RELAYS // 2)
    time.sleep(SETTLING)


def prepare(scene: Scene, sender: Node, receiver: Node) -> Callable[[], float]:
    """The end with the line makes its ticket. Returns what carries the file, and gives the time."""
    file, out = random_file(sender.swarm.folder, scene.size()), receiver.home / "out"
    ticket = file.with_suffix(".ticket")
    if scene.way == "up":
        sender.run("send", file, "--ticket", ticket, "--detach")
    else:
        receiver.run("inbox", "--out", out, "--ticket", ticket, "--detach")

    def carry() -> float:
        if scene.way == "up":
            done = receiver.run("receive", ticket, "--out", out, "-y")
        else:
            done = sender.run("send", file, "--to", ticket)
        assert [sha256(copy) for copy in out.rglob(file.name)] == [sha256(file)]
        return float(done["seconds"])

    return carry


@contextmanager
def changing(line: Line, scene: Scene) -> Iterator[None]:
    line.limit(scene.kbits, scene.queue_ms)
    later = scene.later_kbits or scene.kbits
    timer = threading.Timer(SPAN / 2, line.limit, [later, scene.queue_ms])
    timer.start()
    yield
    timer.cancel()


def measure(scene: Scene, swarm: Swarm) -> str:
    line, sender, receiver = ends(swarm, scene)
    tcp, size = partial(Tcp, swarm, sender.host, receiver.host), scene.size()
    with changing(line, scene):
        tcp_seconds = tcp(size).finish()[1]
    line.limit(scene.kbits, scene.queue_ms)
    start(sender, receiver)
    carry = prepare(scene, sender, receiver)
    ways = [scene.way, {"up": "down", "down": "up"}[scene.way]]
    before, rival = [line.carried(way) for way in ways], scene.has_rival and tcp(1 << 40)
    with changing(line, scene):
        seconds = carry()
    ahead, back = (
        (line.carried(way) - then) / size for way, then in zip(ways, before, strict=True)
    )
    figures = f"{ahead:.2f}, {back:.2f}"
    if rival:
        count, rivals_seconds = rival.stop()
        figures = f"TCP keeps {count / rivals_seconds / (size / tcp_seconds):.0%}"
    guards = max(node.status("guards_used") for node in [sender, receiver])
    sender.kill()
    receiver.kill()
    # Beside what TCP would have carried in the same time, at the rate that it ended with.
    tcp_rate = scene.later_kbits * 125 * TCP_PAYLOAD or size / tcp_seconds
    share = size / (size + tcp_rate * (seconds - tcp_seconds))
    return (
        f"{size / MIB:g} | {tcp_seconds:.1f} | {seconds:.1f} | {share:.0%} | {figures} | {guards}"
    )


def first_use(scene: Scene, size: int, has_node: bool, swarm: Swarm) -> str:
    """By a link, on homes that have no guards yet: from the start of `send` until it is there."""
    _, sender, receiver = ends(swarm, scene)
    if has_node:
        start(sender, receiver)
    what = [random_file(swarm.folder, size)] if size else ["--text", "Meet me at noon."]
    began, sending = time.monotonic(), sender.spawn("send", *what)
    while not (link := next_line(sending).get("link")):
        pass
    (receiver.home / "link").write_text(link)
    ready = time.monotonic() - began
    receiving = receiver.spawn("receive", receiver.home / "link", "--out", receiver.home, "-y")
    while (event := next_line(receiving)["event"]) != "complete":
        assert event != "error"
    seconds = time.monotonic() - began
    return f"{size / MIB:g} | | {seconds:.1f}, of which the link {ready:.1f} | | |"


Job = tuple[str, Scene, Callable[[Swarm], str]]


def jobs() -> Iterator[Job]:
    for way in ["up", "down"]:
        yield from ((str(scene), scene, partial(measure, scene)) for scene in scenes(way))
        slowest = scenes(way)[0]
        for (name, size), has_node in product([("a file", MIB), ("a note", 0)], [True, False]):
            title = f"{slowest}, {name}, first use {'of a node' if has_node else 'with no node'}"
            yield title, slowest, partial(first_use, slowest, size, has_node)


def play(swarm: Swarm, job: Job) -> str:
    try:
        return f"| {job[0]} | {job[2](swarm)} |"
    except (AssertionError, TimeoutExpired) as error:
        return f"| {job[0]} | failed: {str(error)[-200:]!r} |"


def main() -> None:
    if os.getpid() != 1:
        sys.exit("start it with benches/lines, which seals it off")
    Path("/run/netns").mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "tmpfs", "/run/netns")
    wanted = [job for job in jobs() if re.search("|".join(sys.argv[1:]), job[0])]
    print("| line | MiB | TCP, s | SPORES, s | of TCP | bytes for each: ahead, back | guards |")
    print("| --- | --- | --- | --- | --- | --- | --- |", flush=True)
    groups: dict[tuple[bool, bool], list[Job]] = {}
    for job in wanted:
        is_slow = max(job[1].kbits, job[1].later_kbits) <= SLOW_KBITS
        groups.setdefault((job[1].is_quic, is_slow), []).append(job)
    for (is_quic, is_slow), group in groups.items():
        with relays(is_quic) as swarm, ThreadPoolExecutor(len(group) if is_slow else 3) as pool:
            for row in pool.map(partial(play, swarm), group):
                print(row, flush=True)


if __name__ == "__main__":
    main()
