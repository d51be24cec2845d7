"""Attacks by the peers in `attackers`. Each succeeds on the second release, and fails on this tree.

Those marked `long` take an hour in all: run them with `tests/system/long`.
"""

import json
import os
import re
import signal
import sys
import time
from pathlib import Path

import pytest
import store_pb2

import cells
from internet import run
from nodes import EXAMPLES, random_file, wait_until
from proxied import Proxy
from released import NEW, RELEASES
from spy import ip_of

OLD = Path(os.environ.get("OLD_BINARY", RELEASES[2].binary))
VERSIONS = pytest.mark.parametrize("binary", [OLD, NEW], ids=["release", "present"])
AT_ONCE = 8
CALLS = """
table ip calls {
  set called { type ipv4_addr; flags dynamic; }
  chain out {
    type filter hook output priority filter
    oifname "wan" tcp flags syn add @called { ip daddr }
    oifname "wan" udp dport 4001 add @called { ip daddr }
  }
}
"""
ATTACKERS = Path(__file__).with_name("attackers")


def ips(nodes):
    return ",".join(node.host.public_ip for node in nodes)


def attack(swarm, host, script, *arguments):
    process = swarm.spawn(host, sys.executable, ATTACKERS / script, *map(str, arguments))
    return json.loads(process.stdout.readline())


def start(swarm, binary, count):
    """A new relay visits many others, so they start by turns, or two cores would not keep up."""
    relays = []
    while len(relays) < count:
        relays += swarm.servers(min(AT_ONCE, count - len(relays)), binary)
        relays[-1].wait_for_relays(min(len(relays) - 1, 40))
    for relay in relays:
        relay.wait_for_relays(min(count - 1, 40))
    return relays


def cores_used(nodes):
    before, began = sum(node.cpu_seconds() for node in nodes), time.monotonic()
    time.sleep(3)
    return (sum(node.cpu_seconds() for node in nodes) - before) / (time.monotonic() - began)


class Victim:
    """A device with an inbox, and the attacker who holds its ticket."""

    def __init__(self, swarm, relays, node):
        self.swarm, self.relays, self.node = swarm, relays, node
        self.ticket, self.spy = node.home / "ticket", swarm.internet.server()
        node.run("inbox", "--out", node.home / "in", "--ticket", self.ticket, "--detach")
        wait_until("it has two guards", lambda: len(guards_of(node)) == 2)
        self.guards = guards_of(node)

    def suffer(self, name, *guards):
        arguments = [name, self.spy.public_ip, self.ticket, ips(self.relays), *guards]
        return attack(self.swarm, self.spy, "steering.py", *arguments)


def guards_of(node):
    """Their IP addresses, from the home. The node is paused, so that the copy is whole."""
    node.process.send_signal(signal.SIGSTOP)
    record = run(EXAMPLES / "record", node.home / "state/spores.redb", "guards")
    node.process.send_signal(signal.SIGCONT)
    guards = store_pb2.GuardsRecord.FromString(bytes.fromhex(record)).guards
    return sorted(
        ip_of(guard.candidate.entry.addresses or cells.verify(guard.descriptor).addresses)
        for guard in guards
    )


@pytest.mark.long
@VERSIONS
def test_a_relays_connections_do_not_show_a_links_guards(swarm, binary):
    relays = start(swarm, binary, 42)
    victim = Victim(swarm, relays, relays[-1])
    found = victim.suffer("connections")
    print(f"it names {found}, and the guards are {victim.guards}")
    assert found == (victim.guards if binary == OLD else [])


@pytest.mark.long
@VERSIONS
@pytest.mark.parametrize("is_listed", [True, False], ids=["listed", "unlisted"])
def test_the_queues_of_known_guards_name_no_device(swarm, binary, is_listed):
    """An unlisted device shares an address with a relay, which is then the one to be named."""
    relays = start(swarm, binary, 42)
    host = relays[-1].host
    unlisted = {"unlisted": True, "listen": "/ip4/0.0.0.0/tcp/4002", "metrics": "127.0.0.1:9465"}
    victim = Victim(
        swarm, relays, relays[-1] if is_listed else swarm.node(host, binary, **unlisted)
    )
    while host.public_ip in victim.guards:
        victim.node.run("guards", "reset", "--yes")
        victim = Victim(swarm, relays, victim.node)
    began = time.monotonic()
    left = victim.suffer("queues", ",".join(victim.guards))
    print(f"{len(left)} of 40 suspects are left after {time.monotonic() - began:.0f} s")
    assert left == [host.public_ip] if binary == OLD else len(left) == 40


@pytest.mark.long
@VERSIONS
def test_full_queues_cost_no_guard(swarm, binary):
    relays = start(swarm, binary, 66)
    victim = Victim(swarm, relays, swarm.servers(1, binary, unlisted=True)[0])
    heard = victim.suffer("jam", ",".join(victim.guards))
    used = victim.node.status("guards_used")
    print(f"the device has used {used} guards, and the attacker has heard {heard} cells")
    assert used > 2 if binary == OLD else used == 2


def homes_held_by_two_addresses(swarm, binary, honest):
    """Of 30 new homes, those that take a guard among 300 identities at two addresses."""
    relays = start(swarm, binary, honest)
    seeds = relays[:: honest // 5][:5]
    host = swarm.internet.server()
    theirs = {host.public_ip, swarm.internet.add_address(host)}
    # A new home does not wait for relays that are slow, and an attacker's would not be.
    wait_until("the relays have settled", lambda: cores_used(relays) < 1)
    attack(swarm, host, "crowd.py", 300, ",".join(theirs), ips(relays), ips(seeds))
    wait_until("they have taken the flood in", lambda: cores_used(relays) < 1)
    held, homes_host = 0, swarm.internet.server()
    for seed in 6 * seeds:
        home = swarm.node(homes_host, binary, unlisted=True, join=seed.address)
        home.spawn("send", "--text", "x", "--ticket", "-")
        wait_until("it has guards", lambda home=home: len(guards_of(home)) >= 2)
        held += bool(theirs & set(guards_of(home)))
        home.kill()
    print(f"two addresses among {honest + 2} hold a guard of {held} new homes in 30")
    return held


@pytest.mark.long
@VERSIONS
def test_two_addresses_with_many_identities_seldom_become_guards(swarm, binary):
    """Their fair share is 1.6 homes."""
    held = homes_held_by_two_addresses(swarm, binary, 72)
    assert held > 9 if binary == OLD else held <= 5


@pytest.mark.long
def test_nor_do_they_among_226_ranges(swarm):
    """It has no control: at this size on two cores, the release loses only 2 to 5 homes."""
    assert homes_held_by_two_addresses(swarm, NEW, 224) <= 3


@pytest.mark.long
@VERSIONS
def test_an_unlisted_device_calls_few_relays_once_it_knows_the_swarm(swarm, binary):
    """Each relay that it calls learns its address, and that it is on."""
    relays = start(swarm, binary, 72)
    device = swarm.servers(1, binary, unlisted=True, round_seconds=1)[0]
    device.wait_for_relays(64)
    device.stop()
    space = device.host.space
    space.nft(CALLS)
    enough = device.host.bytes_received() + 300_000
    device.start()
    wait_until("it has made many swaps", lambda: device.host.bytes_received() >= enough)
    listing = space.run("nft", "list", "set", "ip", "calls", "called")
    called = set(re.findall(r"[\d.]{7,}", listing)) - {relays[0].host.public_ip}
    print(f"it has called {len(called)} of {len(relays) - 1} relays, beside its seed")
    assert len(called) > 15 if binary == OLD else len(called) <= 3


@VERSIONS
def test_a_flood_of_records_stops_no_link(swarm, binary):
    relays, attacker = start(swarm, binary, 5), swarm.internet.server()
    sender, receiver = swarm.servers(2, binary, unlisted=True)
    first, second = (random_file(swarm.folder, 1000) for _ in range(2))

    def flood(records):
        done = attack(swarm, attacker, "records.py", records, 1100, ips(relays))
        assert done >= 0.99 * records * len(relays)

    links = [sender.send(first)[1]]
    flood(2500)
    if binary == OLD:
        assert "did not take the link" in sender.fail("send", second)["message"]
        return
    began = time.monotonic()
    links.append(sender.send(second)[1])
    print(f"the second link was published in {time.monotonic() - began:.1f} s")
    flood(2500)
    for link, file in zip(links, [first, second], strict=True):
        receiver.receive(link, file)


@VERSIONS
def test_a_proxy_that_refuses_the_endpoint_costs_no_guard(swarm, binary):
    start(swarm, binary, 14)
    proxy = Proxy(swarm)
    device = swarm.device(proxy.host, binary, proxy=proxy.address)
    device.start()
    device.run("inbox", "--out", device.home / "in", "--detach")
    (endpoint,) = [user for user, hosts in proxy.hosts_by_user().items() if len(hosts) == 2]
    proxy.refuse(endpoint)
    if binary == OLD:
        seconds = wait_until("it has used ten guards", lambda: device.status("guards_used") >= 10)
        print(f"ten guards in {seconds:.0f} s")
        return
    before = set(proxy.hosts_by_user())
    guards = proxy.hosts_by_user()[endpoint]
    wait_until(
        "it calls the same guards under new credentials",
        lambda: any(
            hosts == guards for user, hosts in proxy.hosts_by_user().items() if user not in before
        ),
    )
    file = random_file(swarm.folder, 1000)
    swarm.servers(1, unlisted=True)[0].receive(device.send(file)[1], file)
    assert device.status("guards_used") == 2
