"""`--nearby`, on one LAN."""

import socket
import sys
import time

from internet import lan_of
from nodes import MIB, PATIENCE, next_line, random_file, sha256, wait_until
from terminal import Terminal

OWN_TRAFFIC = "meta l4proto { tcp, udp }"
LISTEN_TO_MDNS = """
import socket
listener = socket.socket(type=socket.SOCK_DGRAM)
listener.bind(("", 5353))
listener.setsockopt(0, socket.IP_ADD_MEMBERSHIP, socket.inet_aton("224.0.0.251") + bytes(4))
print(flush=True)
while True:
    print(listener.recv(9000), flush=True)
"""


def test_two_fresh_homes_move_a_file_with_one_command_each(swarm):
    hosts = swarm.internet.room(3)
    alice, bob = swarm.device(hosts[0]), swarm.device(hosts[1])
    neighbour = swarm.spawn(hosts[2], sys.executable, "-c", LISTEN_TO_MDNS)
    neighbour.stdout.readline()
    for host in hosts:
        host.space.count_output(routable="meta l4proto tcp tcp flags & syn == syn ip ttl > 1")
    file, start = random_file(swarm.folder, 20 * MIB), time.monotonic()
    sender, link = alice.send(file, "--nearby")
    bob.receive(link, file, "--nearby")
    assert sender.wait(PATIENCE) == 0
    print(f"20 MiB took {time.monotonic() - start:.1f} s, from the first command to the last end")
    assert not any(host.space.counted("routable")["packets"] for host in hosts)
    neighbour.kill()
    heard = neighbour.stdout.read()
    secrets = [alice.status("peer_id"), bob.status("peer_id"), file.name, socket.gethostname()]
    assert "dnsaddr=" in heard and not any(s in heard for s in [*secrets, link.read_text()[:20]])


def test_a_receiver_that_did_not_ask_sends_nothing_at_all(swarm):
    alice, bob = map(swarm.device, swarm.internet.room(2))
    link = alice.send("--text", "hello", "--nearby")[1]
    bob.host.space.count_output(any=OWN_TRAFFIC)
    assert "--nearby" in bob.fail("receive", link, "--yes")["message"]
    Terminal(bob, "receive", link, "--yes").shows("spores receive --nearby")
    terminal = Terminal(bob, "receive", link)
    terminal.answer(r"(?s)not anonymous.*\[y/n]", "n")
    terminal.shows("nothing was dialled")
    assert bob.host.space.counted("any")["packets"] == 0
    assert bob.run("receive", link, "--yes", "--nearby")["text"] == "hello"


def test_a_folder_goes_on_after_each_end_is_killed(swarm):
    alice, bob = map(swarm.device, swarm.internet.room(2))
    folder, out = swarm.folder / "story", bob.home / "out"
    (folder / "empty").mkdir(parents=True)
    file, flags = random_file(folder, 12 * MIB), ["--nearby", "--limit-rate", "2MiB"]
    sender, link = alice.send(folder, *flags)

    def receive_up_to(size):
        receiver = bob.spawn("receive", link, "--out", out, "--yes", "--nearby")
        while next_line(receiver).get("bytes_done", 0) < size:
            pass
        return receiver

    first = receive_up_to(3 * MIB)
    first.kill()
    first.wait()
    receiver = receive_up_to(6 * MIB)
    sender.kill()
    sender.wait()
    sender, same = alice.send(folder, *flags)
    assert same.read_text() == link.read_text()
    assert receiver.wait(PATIENCE) == sender.wait(PATIENCE) == 0
    assert sha256(out / "story" / file.name) == sha256(file) and (out / "story/empty").is_dir()


def test_a_lasting_node_is_on_the_lan_only_while_it_offers_and_is_not_reached_across_a_router(
    swarm,
):
    host, far = swarm.internet.home(), swarm.internet.server()
    node = swarm.node(host)

    def sockets():
        return {" ".join(line.split()) for line in host.space.run("ss", "-Hlntu").splitlines()}

    before = sockets()
    offer = node.run("send", "--text", "x", "--nearby", "--detach")["id"]
    wait_until("it answers mDNS", lambda: ":5353" in str(sockets()))
    port = next(int(s.split()[4].split(":")[1]) for s in sockets() - before if s.startswith("tcp"))
    for inner in [port, 4001]:
        host.forward_port(inner, inner)
    call = (
        "import socket, sys; s = socket.socket(); s.settimeout(2); print(s.connect_ex(('%s', %d)))"
    )

    def answers(space, ip, port):
        return space.run(sys.executable, "-c", call % (ip, port)).strip() == "0"

    assert answers(host.router, f"{lan_of(host.router)}.2", port)
    assert [answers(far.space, host.public_ip, p) for p in [4001, port]] == [True, False]
    node.run("cancel", offer)
    wait_until("it has left the LAN", lambda: ":5353" not in str(sockets()))
    wait_until("the port is closed", lambda: f":{port} " not in str(sockets()))


def test_nearby_can_be_chosen_in_the_first_minute(swarm):
    alice, bob = map(swarm.device, swarm.internet.room(2))
    sender = Terminal(alice, "send", "--text", "hello")
    sender.answer("Type 1, 2 or 3", "3")
    sender.shows("not anonymous")
    receiver = Terminal(bob, "receive")
    receiver.answer("Paste", sender.shows(r"spores1\w{64}"))
    receiver.answer(r"Connect to it\?", "y")
    receiver.answer(r"Receive it\?", "y")
    receiver.shows("hello")
    sender.shows("The receiver has all of it")
