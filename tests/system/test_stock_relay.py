from nodes import EXAMPLES, MIB, Transfer, next_line, wait_until


def test_a_stock_relay_starts_punches_and_cells_then_go_directly(swarm):
    server = swarm.internet.server()
    address = f"/ip4/{server.public_ip}/tcp/4001"
    stock = next_line(swarm.spawn(server, EXAMPLES / "stock_relay", address))
    swarm.seed = f"{address}/p2p/{stock}"
    # No SPORES node is public, so the others join by the first one's circuit as well.
    first = swarm.node(swarm.internet.home())
    first.wait_to_be_reached("through_circuits")
    seeds = [swarm.seed, f"{swarm.seed}/p2p-circuit/p2p/{first.peer}"]
    nodes = [first]
    # One at a time, since the stock relay carries 16 circuits in all.
    for _ in range(5):
        nodes.append(swarm.node(swarm.internet.home(), join=seeds))
        nodes[-1].wait_for_relays(len(nodes) - 1)
        wait_until("all are punched", lambda: not nodes[-1].metrics()["circuit_connections"])
    for node in nodes:
        node.wait_for_relays(5)
        assert node.circuit_relays() == [stock]

    seconds = Transfer(nodes[1], nodes[2], 8 * MIB).finish()
    direct, relayed = sum(n.host.bytes_sent_to_routers() for n in nodes), server.bytes_received()
    print(f"8 MiB in {seconds:.1f} s: {direct / MIB:.0f} MiB by punched holes, {relayed} B relayed")
    assert direct > 3 * 8 * MIB
    assert relayed < direct / 10
