"""Devices behind home routers, outside `local` mode."""

import json
import signal
import time

import pytest
from base58 import b58decode

from nodes import MIB, PATIENCE, Transfer, next_line, random_file, sha256, wait_until
from tickets import first_layer

P2P_CIRCUIT = bytes.fromhex("a202")


class Town:
    """Eight public relays, eight behind home routers, Alice behind one, Bob behind a symmetric."""

    def __init__(self, swarm):
        self.public = swarm.servers(8)
        self.homes = [swarm.node(swarm.internet.home()) for _ in range(8)]
        self.alice = swarm.node(swarm.internet.home())
        self.bob = swarm.node(swarm.internet.home(is_symmetric=True))
        self.relays = self.public + self.homes
        for node in [*self.homes, self.alice, self.bob]:
            wait_until("it has two circuits", lambda node=node: len(node.circuit_relays()) == 2)
        for node in [self.alice, self.bob]:
            node.wait_for_relays(16)


@pytest.fixture
def town(swarm):
    return Town(swarm)


def test_a_file_crosses_two_routers_on_relays_behind_others(town):
    assert {node.status("reached") for node in town.public} == {"directly"}
    seconds = Transfer(town.alice, town.bob, 50 * MIB).finish()

    relayed = [node.status("relayed_bytes") for node in town.relays]
    share = sum(relayed[8:]) / sum(relayed)
    punched = sum(node.host.bytes_sent_to_routers() for node in [*town.homes, town.alice])
    print(f"50 MiB in {seconds:.1f} s; relays behind routers carried {share:.0%}")
    print(f"{punched / MIB:.0f} MiB went from router to router")
    assert share > 0.1


def test_tickets_do_not_leave_out_the_relays_that_are_reached_through_their_owner(swarm, town):
    used = [relay for home in town.homes for relay in home.circuit_relays()]
    owner = max(town.public, key=lambda node: used.count(node.peer))
    owner.wait_for_relays(17)
    file = random_file(swarm.folder, 1)
    layers = [first_layer(owner.offer(file)[1]) for _ in range(30)]
    addresses = [a for layer in layers for member in layer.members for a in member.addresses]
    assert any(a.endswith(b58decode(owner.peer) + P2P_CIRCUIT) for a in addresses)


@pytest.mark.parametrize("guards", [True, False])
def test_a_transfer_outlives_its_circuit_relays_and_a_change_of_address(swarm, town, guards):
    # Without guards Bob is dialled through his own circuits, and not only over what he has opened.
    bob = swarm.node(swarm.internet.home(is_symmetric=True), guards=guards)
    wait_until("it has two circuits", lambda: len(bob.circuit_relays()) == 2)
    bob.wait_for_relays(16)
    transfer = Transfer(town.alice, bob, 24 * MIB, "--limit-rate", "1MiB")
    transfer.wait_for_bytes(5 * MIB)

    def circuit_bytes(node):
        return node.host.bytes_received() - node.status("relayed_bytes")

    busiest = max(town.public, key=circuit_bytes)
    print(f"the busiest circuit relay had carried about {circuit_bytes(busiest) / MIB:.0f} MiB")
    dead = {busiest.peer, bob.circuit_relays()[0]}
    for node in town.public:
        if node.peer in dead:
            node.kill()
    after_deaths = transfer.wait_for_bytes(transfer.bytes_done() + 3 * MIB)

    swarm.internet.renumber(bob.host)
    assert transfer.bytes_done() < 21 * MIB
    after_move = transfer.wait_for_bytes(transfer.bytes_done() + 3 * MIB)
    print(f"3 MiB took {after_deaths:.1f} s after the deaths, {after_move:.1f} s after the move")
    print(f"24 MiB at 1 MiB/s took {transfer.finish():.0f} s")
    for node in [*town.homes, bob]:
        wait_until(
            "relays are replaced", lambda node=node: len({*node.circuit_relays()} - dead) == 2
        )


def test_a_restart_needs_no_seed_and_keeps_its_circuits(town):
    seed = town.public[0]
    kept = set(town.alice.circuit_relays()) - {seed.peer}
    seed.kill()
    town.alice.process.send_signal(signal.SIGTERM)
    assert town.alice.process.wait(PATIENCE) == 0

    town.alice.start()
    known = town.alice.wait_for_relays(12)
    reached = town.alice.wait_to_be_reached("through_circuits")
    seconds = Transfer(town.alice, town.bob, MIB).finish()
    print(
        f"12 relays after {known:.1f} s, circuits {reached:.1f} s later, 1 MiB in {seconds:.1f} s"
    )
    wait_until("it has its old circuits", lambda: kept <= set(town.alice.circuit_relays()))


def test_commands_with_no_node_send_and_receive_behind_routers(swarm, town):
    sender = swarm.device(swarm.internet.home())
    receiver = swarm.device(swarm.internet.home(is_symmetric=True))
    file, ticket = random_file(swarm.folder, 4 * MIB), swarm.folder / "ticket"
    sending = sender.spawn("send", file, "--ticket", ticket)
    assert next_line(sending)["event"] == "started"
    assert receiver.run("receive", ticket, "--out", receiver.home, "-y")["event"] == "complete"
    assert sha256(receiver.home / file.name) == sha256(file)


def test_unlisted_devices_behind_different_routers_pair_and_stay_in_touch(swarm):
    public = swarm.servers(5)
    laptop = swarm.device(swarm.internet.home(is_symmetric=True), unlisted=True)
    phone = swarm.device(swarm.internet.home(is_symmetric=True), unlisted=True, join=[])
    invitation = swarm.folder / "invitation"
    inviting = laptop.spawn("squad", "invite", "--yes", "--ticket", invitation)
    assert next_line(inviting)["event"] == "invited"
    assert len(phone.run("squad", "join", invitation)["squad"]) == 2
    assert inviting.wait(PATIENCE) == 0

    def are_in_touch():
        devices = laptop.run("squad", "list")["devices"]
        return devices[1]["online"] and devices[1]["in_step"]

    for device in [laptop, phone]:
        device.start()
        device.wait_to_be_reached("through_circuits")
        assert device.status("published_addresses") == []
    wait_until("the siblings are connected", are_in_touch)
    assert max(node.status("relays_known") for node in public) == 4


def test_a_node_finds_out_how_it_is_reached(swarm):
    swarm.servers(4)
    told, untold = swarm.internet.home(), swarm.internet.home()
    told.forward_port(5000, 4001)
    untold.forward_port(4001, 4001)
    announced = swarm.node(told, announce=f"/ip4/{told.public_ip}/tcp/5000")
    forwarded = swarm.node(untold)
    walled = swarm.node(swarm.internet.firewalled_server())

    for node, port in [(announced, 5000), (forwarded, 4001)]:
        print(f"port {port} was taken up after {node.wait_to_be_reached('directly'):.0f} s")
        address = f"/ip4/{node.host.public_ip}/tcp/{port}"
        assert node.status("published_addresses") == [address]
        guest = swarm.device(swarm.internet.server(), join=[])
        assert guest.run("join", address)["event"] == "joined"
    print(f"a firewall was found {walled.wait_to_be_reached('through_circuits'):.0f} s later")
    assert all(a.endswith("/p2p-circuit") for a in walled.status("published_addresses"))


def test_the_doctor_says_when_nobody_can_dial_a_listed_node(swarm):
    def reach(node):
        lines, _ = node.spawn("doctor").communicate()
        return next(c for c in map(json.loads, lines.splitlines()) if c.get("check") == "reach")

    (seed,) = swarm.servers(1)
    lost = swarm.node(swarm.internet.home(), join=[])
    assert reach(lost)["verdict"] == "warning"
    assert "announce" in reach(lost)["cure"]
    lost.run("join", seed.address)
    wait_until("it is reached", lambda: "through circuit relays" in reach(lost)["message"])


@pytest.mark.long
@pytest.mark.parametrize("behind_nat", [0, 30])
def test_five_public_relays_carry_a_file_between_commands_behind_routers(swarm, behind_nat):
    public = swarm.servers(5)
    homes = [swarm.node(swarm.internet.home()) for _ in range(behind_nat)]
    for node in homes:
        wait_until("it has two circuits", lambda node=node: len(node.circuit_relays()) == 2)
    for node in public:
        node.wait_for_relays(min(4 + behind_nat, 12))
    sender, receiver = (swarm.device(swarm.internet.home()) for _ in range(2))
    file, began = random_file(swarm.folder, 5 * MIB), time.monotonic()
    link = sender.send(file)[1]
    ready = time.monotonic()
    receiver.receive(link, file)
    print(
        f"a link after {ready - began:.1f} s, and the file {time.monotonic() - ready:.1f} s later"
    )
