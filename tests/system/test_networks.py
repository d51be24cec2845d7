"""Name servers, a VPN, IPv6, and routers that let one transport through."""

from pathlib import Path

from internet import PUBLIC_RANGE
from nodes import EXAMPLES, MIB, Transfer, name_server, wait_until

RANGES = [PUBLIC_RANGE, "2001:db8::/32"]
BOTH = [
    f"/{ip}/{to}" for ip in ["ip4/0.0.0.0", "ip6/::"] for to in ["tcp/4001", "udp/4001/quic-v1"]
]


def with_ipv6(host):
    address = f"2001:db8:{host.public_ip.split('.')[2]}::1"
    host.space.ip(f"address add {address}/32 dev wan nodad")
    return address


def dual_node(swarm, host):
    return swarm.node(host, listen=BOTH, treat_as_public=RANGES)


def test_every_record_of_a_name_is_a_seed_and_a_silent_one_holds_nothing_up(swarm):
    # Each is a swarm of its own, so it is known only if it was dialled.
    seeds = [swarm.node(swarm.internet.server(), join=[]) for _ in range(3)]
    silent = [f"/ip4/{swarm.internet.firewalled_server().public_ip}/tcp/4001" for _ in range(2)]
    addresses = [silent[0], seeds[0].address, "/dnsaddr/inner.test", "junk", silent[1]]
    records = [f"--txt-record=_dnsaddr.swarm.test,dnsaddr={address}" for address in addresses]
    records.append("--txt-record=_dnsaddr.inner.test,dnsaddr=/dns4/pair.test/tcp/4001")
    records += [f"--address=/pair.test/{seed.host.public_ip}" for seed in seeds[1:]]
    home = swarm.internet.home()
    home.space.use_name_server(name_server(swarm, *records))
    node = swarm.node(home, join=[], unlisted=True)
    assert node.run("join", "/dnsaddr/swarm.test")["event"] == "joined"
    node.wait_for_relays(3)


def test_the_present_name_server_is_asked_and_a_relay_may_be_given_by_name(swarm):
    server, home = swarm.internet.server(), swarm.internet.home()
    address = f"/ip4/{server.public_ip}/tcp/4001"
    stock = swarm.spawn(server, EXAMPLES / "stock_relay", address)
    assert stock.stdout.readline()
    home.space.use_name_server(name_server(swarm))
    node = swarm.node(home, join=[])
    assert "no such name" in node.spawn("join", "relay.test:4001").communicate()[0]
    present = name_server(swarm, f"--address=/relay.test/{server.public_ip}")
    Path("/etc/netns", home.space.name, "resolv.conf").write_text(f"nameserver {present}\n")
    node.wait_to_be_reached("through_circuits")


def test_a_node_under_a_vpn_never_publishes_an_address_of_its_real_interface(swarm):
    servers = [swarm.internet.server() for _ in range(4)]
    for host in servers:
        with_ipv6(host)
    relays = [dual_node(swarm, host) for host in servers]
    # Every route leads through the home's router, which stands for the VPN's exit.
    host, real = swarm.internet.home(), ["198.18.250.1", "2001:db8:250::1"]
    host.space.ip(
        "link add real type veth peer name unused",
        *[f"link set {name} up" for name in ["real", "unused"]],
        f"address add {real[0]}/32 dev real",
        f"address add {real[1]}/128 dev real nodad",
    )
    node = dual_node(swarm, host)

    def has_circuits():
        published = node.status("published_addresses")
        assert not any(ip in address for ip in real for address in published)
        return len(node.circuit_relays()) == 2

    wait_until("it has circuits", has_circuits)
    relays[0].wait_for_relays(4)


def test_each_transport_and_family_is_published_only_if_it_is_reached(swarm):
    servers = [swarm.internet.server() for _ in range(6)]
    ipv6 = [with_ipv6(host) for host in servers][-1]
    servers[-1].space.nft("""table inet wall { chain in { type filter hook input priority filter
        meta nfproto ipv4 tcp dport 4001 ct state new reject
        meta nfproto ipv6 udp dport 4001 ct state new drop; }; }""")
    node = [dual_node(swarm, host) for host in servers][-1]
    expected = {f"/ip4/{node.host.public_ip}/udp/4001/quic-v1", f"/ip6/{ipv6}/tcp/4001"}
    wait_until("both are found", lambda: set(node.status("published_addresses")) == expected)


def test_a_host_with_only_ipv6_gets_circuits_and_carries_a_file(swarm):
    servers = [swarm.internet.server() for _ in range(7)]
    seed, *_ = [with_ipv6(host) for host in servers]
    relays = [dual_node(swarm, host) for host in servers[:-1]]
    for relay in relays:
        wait_until("it has IPv6", lambda r=relay: "/ip6/" in str(r.status("published_addresses")))
    servers[-1].space.ip(f"address flush dev wan to {PUBLIC_RANGE}")
    swarm.seed = f"[{seed}]:4001"
    node = dual_node(swarm, servers[-1])
    wait_until("it has a circuit", node.circuit_relays)
    Transfer(relays[1], node, MIB).finish()
