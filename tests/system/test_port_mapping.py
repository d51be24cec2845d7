"""The setting `port_mapping`, behind miniupnpd."""

import os

from internet import Host, numbers
from nodes import wait_until

CHAINS = """
table inet filter {
  chain miniupnpd {}
  chain prerouting_miniupnpd {}
  chain postrouting_miniupnpd {}
  chain ports { type nat hook prerouting priority -101; jump prerouting_miniupnpd; }
}
"""


def start_upnp(swarm, router):
    config = swarm.folder / f"upnp{next(numbers)}"
    lines = ["ext_ifname=wan", "listening_ip=lan", "secure_mode=yes", "enable_natpmp=no"]
    config.write_text("\n".join([*lines, "uuid=00000000-0000-0000-0000-000000000001", ""]))
    router.nft("table inet filter {}\ndelete table inet filter" + CHAINS)
    flags = ["-d", "-f", config, "-P", config.with_suffix(".pid")]
    return swarm.spawn(Host(router, ""), os.environ["MINIUPNPD"], *flags)


def mappings(router):
    return router.run("nft", "list", "chain", "inet", "filter", "prerouting_miniupnpd").count(
        "dnat"
    )


def publishes(node, address):
    """TCP and QUIC are each dialled back, in either order."""
    wait_until(f"it publishes {address}", lambda: address in node.status("published_addresses"))


def test_nodes_behind_a_router_become_reachable_and_leave_no_mapping(real_swarm):
    swarm = real_swarm
    swarm.servers(4)
    hosts = swarm.internet.room(3)
    router, ip = hosts[0].router, hosts[0].public_ip
    first = swarm.node(hosts[0], port_mapping=True, round_seconds=2)
    wait_until("it says why", lambda: "no router answers" in str(first.run("status")))
    upnp = start_upnp(swarm, router)
    print(f"it was reached {first.wait_to_be_reached('directly'):.0f} s after the router came")
    publishes(first, f"/ip4/{ip}/tcp/4001")

    # The second finds its ports taken, and the third does not ask.
    second, third = swarm.node(hosts[1], port_mapping=True), swarm.node(hosts[2])
    print(f"a second was reached after {second.wait_to_be_reached('directly'):.0f} s")
    publishes(second, f"/ip4/{ip}/tcp/4002")
    third.wait_to_be_reached("through_circuits")
    swarm.device(swarm.internet.home(), join=[]).run("join", f"{ip}:4002")
    assert mappings(router) == 4
    second.stop()
    assert mappings(router) == 2

    upnp.kill()
    upnp.wait()
    start_upnp(swarm, router)
    wait_until("the mappings are renewed", lambda: mappings(router) == 2)
    first.stop()
    assert mappings(router) == 0
