"""Another implementation of libp2p."""

import json

import pytest

from internet import Host, Namespace
from kubo import Kubo
from nodes import MIB, Transfer, wait_until


@pytest.mark.parametrize("algorithm", ["ed25519", "rsa"])
def test_kubo_connects_pings_and_identifies_over_tcp_and_quic(swarm, algorithm):
    kubo = Kubo(swarm, swarm.internet.server(), algorithm)
    for transport in ["tcp/4001", "udp/4001/quic-v1"]:
        node = swarm.node(swarm.internet.server(), join=[])
        address = f"/ip4/{node.host.public_ip}/{transport}/p2p/{node.peer}"
        kubo.run("swarm", "connect", address)
        assert address in kubo.run("swarm", "peers")
        assert kubo.run("ping", "--count", "2", node.peer).count("Pong") == 2
        assert json.loads(kubo.run("id", node.peer))["AgentVersion"] == "spores"


def test_devices_behind_routers_punch_holes_through_a_kubo_relay(swarm):
    # kubo reserves only on an address that it takes for public. No route leads out to this one.
    server = Host(Namespace(), "11.0.0.1")
    swarm.internet.plug_in(server.space, server.public_ip)
    server.space.ip("route add 198.18.0.0/15 dev wan")
    kubo = Kubo(swarm, server, "rsa")
    seeds, nodes = [f"{kubo.tcp}/p2p/{kubo.peer}"], []
    for _ in range(6):
        home = swarm.internet.home()
        home.router.ip("route add 11.0.0.1 dev wan")
        nodes.append(swarm.node(home, join=seeds))
        nodes[-1].wait_to_be_reached("through_circuits")
        seeds = [seeds[0], f"{seeds[0]}/p2p-circuit/p2p/{nodes[0].peer}"]
    for node in nodes:
        node.wait_for_relays(5)
        wait_until("all are punched", lambda node=node: not node.metrics()["circuit_connections"])

    Transfer(nodes[1], nodes[2], 4 * MIB).finish()
    direct, relayed = sum(n.host.bytes_sent_to_routers() for n in nodes), server.bytes_received()
    print(f"{direct / MIB:.0f} MiB went by punched holes, and {relayed} B through kubo")
    assert direct > 3 * 4 * MIB
    assert relayed < direct / 5
