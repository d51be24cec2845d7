"""A public relay that is left running."""

import json
import re
import sys
from pathlib import Path

import pytest

from nodes import EXAMPLES, MIB, Transfer, next_line, wait_until

CLIENT = Path(__file__).parent / "interop" / "client.py"
TCP = "/ip4/0.0.0.0/tcp/4001"


def ends_and_guard(swarm):
    """In a swarm of four, Alice has a single guard, which all her cells must cross."""
    relays = swarm.servers(4, listen=TCP)
    alice, bob = swarm.servers(2, unlisted=True)
    Transfer(alice, bob, MIB).finish()
    sockets = re.findall(r"([\d.]+):4001\s+.*bytes_sent:(\d+)", alice.host.space.run("ss", "-Htin"))
    ip, _ = max(sockets, key=lambda socket: int(socket[1]))
    return alice, bob, next(relay for relay in relays if relay.host.public_ip == ip)


@pytest.mark.parametrize("peers", [500, 5000])
def test_a_flooded_relay_stays_small_and_carries_an_honest_transfer(swarm, peers):
    alice, bob, guard = ends_and_guard(swarm)
    stranger, replay = swarm.internet.server(), swarm.folder / "replay"
    stranger.space.run(sys.executable, CLIENT, "request", guard.address, replay)
    command = ["prlimit", "--nofile=8192", EXAMPLES / "flood", guard.address, replay, str(peers)]
    flood = swarm.spawn(stranger, *command)
    assert next_line(flood) == peers
    wait_until("it holds all that it takes", lambda: guard.metrics()["direct_connections"] >= 500)

    before = guard.status("relayed_bytes")
    seconds = Transfer(alice, bob, 20 * MIB, "--limit-rate", "1MiB").finish()
    assert guard.status("relayed_bytes") - before > 20 * MIB
    totals = json.loads(flood.communicate()[0])
    print(f"20 MiB at 1 MiB/s in {seconds:.0f} s beside {totals}")
    print(f"the relay got {guard.host.bytes_received() / MIB:.0f} MiB")
    print(f"its peak was {guard.peak_memory() / 1e6:.0f} MB")
    assert guard.peak_memory() < 200e6


def test_a_stranger_cannot_make_a_relay_dial_its_private_network(swarm):
    (relay,) = swarm.servers(1)
    relay.host.space.ip("address add 10.9.9.9/32 dev lo")
    relay.host.space.nft("""
        table inet watch {
          counter knocks {}
          chain out { type filter hook output priority filter; th dport 7777 counter name knocks; }
        }
    """)
    stranger = swarm.internet.server()
    decoys = [
        "/ip4/127.0.0.1/tcp/7777",
        "/ip4/10.9.9.9/udp/7777/quic-v1",
        "/dns4/localhost/tcp/7777",
        f"/ip4/10.9.9.9/tcp/7777/p2p/{relay.peer}/p2p-circuit",
    ]

    def knocks_after_naming(addresses):
        arguments = ["tour", "tls", stranger.public_ip, relay.address, *addresses]
        stranger.space.run(sys.executable, CLIENT, *arguments)
        return relay.host.space.counted("knocks")["packets"]

    assert knocks_after_naming(decoys) == 0
    assert knocks_after_naming([f"/ip4/{stranger.public_ip}/tcp/7777"]) > 0


def test_metrics_are_off_unless_asked_for_and_know_nothing_of_own_transfers(swarm):
    alice, _, guard = ends_and_guard(swarm)
    assert guard.metrics()["relayed_bytes_total"] > MIB
    assert guard.metrics()["relays_known"] == 3
    assert max(alice.metrics().values()) < 100
    plain = swarm.device(swarm.internet.server(), listen=TCP)
    plain.start()
    assert len(plain.host.space.run("ss", "-Hltn").splitlines()) == 1


def test_a_capped_relay_lends_only_circuits_for_a_punch(swarm):
    (capped,) = swarm.servers(1, relay_per_day="1GB")
    homes = [swarm.node(swarm.internet.home()) for _ in range(6)]
    for home in homes:
        home.wait_for_relays(6)
    Transfer(homes[0], homes[1], 4 * MIB).finish()
    metrics = capped.metrics()
    lent = capped.host.bytes_received() - 1.1 * metrics["relayed_bytes_total"]
    assert metrics["circuits_lent_total"] > 0
    assert lent < metrics["circuits_lent_total"] * 128 * 1024
