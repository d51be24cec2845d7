"""The share of a 20 Mbit/s uplink that one transfer gets, with 50 ms between any two hosts."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from internet import Host, run
from nodes import MIB, Swarm, Transfer, wait_until

HOSTS = 14
SIZE = 50 * MIB
RUNS = 3
UPLINK = 2_500_000
# A packet crosses two hosts' links each way.
DELAY_MS = 12.5


def slow_host(swarm: Swarm, loss_percent: float) -> Host:
    """Its link is led through a `wirefilter`, and what it sends through a token bucket."""
    host, core = swarm.internet.server(), swarm.internet.core
    name = host.space.name
    core.ip(
        *[f"tuntap add {side}{name} mode tap" for side in "ab"],
        f"link add hub{name} type bridge",
        f"link set hub{name} up",
        f"link set {name} master hub{name}",
        f"link set a{name} master hub{name} up",
        f"link set b{name} master bridge0 up",
    )
    hub = swarm.folder / f"hub{name}"

    def start(*command: str | Path) -> None:
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(
            core.command(*command), stdin=subprocess.PIPE, stdout=quiet, stderr=quiet
        )
        swarm.callback(process.kill)
        swarm.callback(lambda: process.stdin and process.stdin.close())

    start("vde_switch", "--hub", "--tap", f"a{name}", "--sock", hub)
    wait_until("the hub is up", (hub / "ctl").exists)
    # On the way out only, so that it is the loss between two hosts.
    start(
        "wirefilter", "-v", f"{hub}:tap://b{name}", "-d", str(DELAY_MS), "-l", f"LR{loss_percent}"
    )
    host.space.run(
        *f"tc qdisc add dev wan root tbf rate {UPLINK}bps burst 16k latency 100ms".split()
    )
    return host


def measure(loss_percent: float) -> None:
    with tempfile.TemporaryDirectory() as folder, Swarm(Path(folder)) as swarm:
        nodes = [swarm.node(slow_host(swarm, loss_percent)) for _ in range(HOSTS)]
        alice, bob = (swarm.node(slow_host(swarm, loss_percent), unlisted=True) for _ in range(2))
        for node in [alice, bob]:
            node.wait_for_relays(len(nodes))
        rates = [SIZE / Transfer(alice, bob, SIZE).finish() for _ in range(RUNS)]
        shares = ", ".join(f"{rate / UPLINK:.0%}" for rate in rates)
        print(
            f"loss {loss_percent}%: {median(rates) / 1e6:.2f} MB/s; {shares} of the uplink",
            flush=True,
        )


def main() -> None:
    if os.getpid() != 1:
        sys.exit("start it with benches/uplink, which seals it off")
    Path("/run/netns").mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "tmpfs", "/run/netns")
    for loss_percent in [0, 1]:
        measure(loss_percent)


if __name__ == "__main__":
    main()
