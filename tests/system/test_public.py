"""Swarms that are found by name, in a DHT of three kubo nodes."""

import time

import pytest

from kubo import start_dht
from nodes import MIB, name_server, random_file, wait_until
from terminal import Terminal


@pytest.fixture
def dht(real_swarm):
    return start_dht(real_swarm)


def entry(dht):
    return {"join": [], "bootstrap": f"{dht[0].tcp}/p2p/{dht[0].peer}"}


def relays(swarm, dht, name, count, **settings):
    hosts = [swarm.internet.server() for _ in range(count)]
    return [swarm.node(host, swarm_name=name, **entry(dht), **settings) for host in hosts]


def test_twelve_nodes_meet_by_name_and_a_newcomer_behind_nat_receives(real_swarm, dht):
    swarm, start = real_swarm, time.monotonic()
    public, club = relays(swarm, dht, "public", 12), relays(swarm, dht, "Club", 3)
    for node in public:
        node.wait_for_relays(11)
    print(f"twelve met in {time.monotonic() - start:.0f} s")
    for nodes, name in [(public, "public"), (club, "club")]:
        wait_until("all are announced", lambda n=nodes: all(one.status("announced") for one in n))
        assert dht[2].providers(name) == {node.peer for node in nodes}

    # As IPFS's own name: a record for each node, which leads to records of many kinds.
    rsa, home = dht[0], swarm.internet.home()
    ways = [f"{rsa.quic}/webtransport", "/dns4/a.test/tcp/443/wss", "/dns4/a.test/tcp/4001"]
    records = [f"--txt-record=_dnsaddr.a.test,dnsaddr={way}/p2p/{rsa.peer}" for way in ways]
    records.append(f"--txt-record=_dnsaddr.ipfs.test,dnsaddr=/dnsaddr/a.test/p2p/{rsa.peer}")
    home.space.use_name_server(
        name_server(swarm, *records, f"--address=/a.test/{rsa.host.public_ip}")
    )
    newcomer = swarm.device(home, join=[], bootstrap="/dnsaddr/ipfs.test")
    file = random_file(swarm.folder, MIB)
    link, start = public[3].send(file)[1], time.monotonic()
    assert newcomer.run("join", "--public")["first"] is False
    hosts = ", ".join(node.host.public_ip for node in dht)
    home.space.count_output(to_ipfs=f"ip daddr {{ {hosts} }} tcp flags syn")
    newcomer.receive(link, file)
    print(f"a newcomer joined and received in {time.monotonic() - start:.1f} s")
    assert home.space.counted("to_ipfs")["packets"] == 0

    invited = swarm.device(swarm.internet.home(), **entry(dht))
    assert invited.run("join", club[0].run("swarm", "invite")["text"])["swarm_name"] == "club"
    assert "merge" in invited.fail("join", "--public")["message"]
    assert [node.status("relays_known") for node in [public[0], club[0]]] == [11, 2]

    fresh = swarm.device(swarm.internet.home(), **entry(dht))
    fresh.host.space.count_output(any="meta l4proto { tcp, udp }")
    terminal = Terminal(fresh, "send", file)
    terminal.answer("Type 1, 2 or 3", "4")
    assert fresh.host.space.counted("any")["packets"] == 0
    terminal.answer("Type 1, 2 or 3", "1")
    link.write_text(terminal.shows(r"spores1\w{64}"))
    public[4].receive(link, file)
    terminal.shows("The receiver has all of it")


def test_a_newcomer_joins_though_most_providers_are_dead_or_junk(real_swarm, dht):
    swarm = real_swarm
    silent, refusing = swarm.internet.firewalled_server(), swarm.internet.server()
    junk = [f"{host.public_ip}:{port}" for host in [silent, refusing] for port in range(1, 21)]
    junk += ["10.0.0.1:22", "127.0.0.1:22", f"{dht[1].host.public_ip}:4001"]
    for address in junk:
        # kubo takes only a few connections a minute from one address.
        liar = swarm.node(
            swarm.internet.server(), swarm_name="public", local=True, announce=address, **entry(dht)
        )
        wait_until("it is announced", lambda liar=liar: liar.status("announced"))
        liar.stop()
    dht[2].provide("public")
    home = swarm.internet.home()
    home.space.count_output(private="ip daddr 10.0.0.1")
    assert swarm.device(home, **entry(dht)).run("join", "--public")["first"]

    alive = relays(swarm, dht, "public", 4)
    wait_until("all are announced", lambda: all(node.status("announced") for node in alive))
    newcomer, start = swarm.device(home, **entry(dht)), time.monotonic()
    assert newcomer.run("join", "--public")["relays_known"] > 0
    count = len(dht[0].providers("public"))
    print(f"with 4 of {count} providers alive, it joined in {time.monotonic() - start:.1f} s")
    assert count > len(junk) and home.space.counted("private")["packets"] == 0


def test_the_first_is_told_so_and_a_dht_that_does_not_answer_is_named(real_swarm, dht):
    swarm = real_swarm
    first = swarm.device(swarm.internet.home(), **entry(dht))
    joined = first.run("join", "--public", "new")
    assert joined["first"] and "spores swarm invite" in joined["warning"]
    first.start()
    wait_until("it says why", lambda: "port_mapping" in str(first.run("status")))
    assert not first.status("announced") and not dht[1].providers("new")

    silent, kubo = swarm.internet.firewalled_server().public_ip, dht[0].host.public_ip
    for settings, cause in [
        ({"bootstrap": f"{kubo}:1"}, "refused"),
        ({"bootstrap": f"{silent}:1"}, f"/ip4/{silent}/tcp/1"),
        ({"bootstrap": f"{dht[0].tcp}/p2p/{dht[1].peer}"}, "another peer id"),
        ({"bootstrap": dht[0].tcp, "bootstrap_protocol": "/wrong"}, "does not serve /wrong"),
    ]:
        error = swarm.device(first.host, join=[], **settings).fail("join", "--public")
        assert error["code"] == "unreachable" and cause in error["message"], error
    both = swarm.device(first.host, join=[], bootstrap=[f"{silent}:1", dht[0].quic])
    assert both.run("join", "--public", "new")["first"]
