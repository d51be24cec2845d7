"""The released binaries, named by their format versions, and the present one in one swarm."""

from pathlib import Path

import pytest

from internet import numbers
from nodes import MIB, PATIENCE, Transfer, random_file, sha256, wait_until
from released import NEW, RELEASES

BINARIES = {"1": RELEASES[1].binary, "2": RELEASES[2].binary, "new": NEW}
# Half are new in the first, so that there is a census. In the second there is none.
MIXED = "new 1 new 2 new 1 new 2"
MOSTLY_OLD = "1 2 new 1 2 2"


def start_relays(swarm, versions):
    relays = [swarm.node(swarm.internet.server(), BINARIES[name]) for name in versions.split()]
    for relay in relays:
        relay.wait_for_relays(len(relays) - 1)
    return relays


def start_ends(swarm, *versions, **settings):
    """Unlisted, so that all they carry is their own."""
    return [swarm.servers(1, BINARIES[name], unlisted=True, **settings)[0] for name in versions]


def upgrade(node):
    peer, node.binary = node.peer, NEW
    node.start()
    assert node.peer == peer


def finish(node, transfer):
    return node.run("wait", transfer, "--timeout", str(PATIENCE))


def hand_out(node, manner, *command):
    """Returns the id, if there is one, and a file with the link or ticket."""
    source = node.home / f"source{next(numbers)}"
    line = node.run(*command, *(["--ticket", source] if manner == "ticket" else []))
    if manner == "link":
        source.write_text(line["link"])
    return line.get("id"), source


def random_folder(swarm):
    folder = swarm.folder / f"folder{next(numbers)}"
    (folder / "inner" / "empty").mkdir(parents=True)
    random_file(folder, MIB + 1)
    random_file(folder / "inner", 100)
    return folder


def contents(folder):
    return {path.relative_to(folder): path.is_dir() or sha256(path) for path in folder.rglob("*")}


def take(receiver, source):
    started = receiver.run("receive", source, "--out", receiver.home / "out", "--yes", "--detach")
    return finish(receiver, started["id"])


def deliver(sender, receiver, inbox, source):
    folder = random_folder(sender.swarm)
    finish(sender, sender.run("send", folder, "--to", source, "--detach")["id"])
    (delivery,) = [t for t in receiver.status("transfers") if t.get("inbox") == inbox]
    assert contents(Path(finish(receiver, delivery["id"])["path"], folder.name)) == contents(folder)


# In a mixed layer the relays of one version would cover for the other's, hence the last three.
@pytest.mark.parametrize(
    ("versions", "ends"),
    [
        (MIXED, "1 new"),
        (MIXED, "new 2"),
        (MOSTLY_OLD, "new 1"),
        (MOSTLY_OLD, "2 new"),
        ("new " * 6, "1 2"),
        ("1 " * 6, "new new"),
        ("2 " * 6, "new new"),
    ],
)
def test_offers_and_deliveries_arrive_by_ticket_and_by_link(swarm, versions, ends):
    relays = start_relays(swarm, versions)
    sender, receiver = start_ends(swarm, *ends.split())
    for manner in ["ticket", "link"]:
        folder = random_folder(swarm)
        upload, source = hand_out(sender, manner, "send", folder, "--detach")
        received = take(receiver, source)
        assert contents(Path(received["path"])) == contents(folder)
        assert finish(sender, upload)["safety_words"] == received["safety_words"]
        for line in [received, finish(sender, upload)]:
            assert line.get("forward_secret", False) == ("1" not in ends)
        inbox = hand_out(receiver, manner, "inbox", "--out", receiver.home / "in", "--detach")
        deliver(sender, receiver, *inbox)
    carriers = {relay.binary for relay in relays if relay.status("relayed_bytes")}
    assert carriers == {relay.binary for relay in relays}


@pytest.mark.parametrize(
    ("inviter", "guest", "is_upgraded"),
    [("old", "new", False), ("new", "old", False), ("old", "old", True)],
    ids=["old holds for new", "new holds for old", "upgraded while it holds"],
)
def test_a_device_invites_a_sibling_and_holds_a_file_for_it(
    swarm, release, inviter, guest, is_upgraded
):
    inviter, guest = (name.replace("old", str(release.version)) for name in [inviter, guest])
    start_relays(swarm, MIXED)
    server, laptop = start_ends(swarm, inviter, guest, round_seconds=1)
    _, invitation = hand_out(server, "link", "squad", "invite", "--yes", "--name", "server")
    paired = laptop.run("squad", "join", invitation, "--name", "laptop")
    assert paired["squad"] == [laptop.peer, server.peer]

    # After pairing, nothing but gossip carries presence until the next routine sync.
    def last_seen(node):
        return node.run("squad", "list")["devices"][1]["last_seen"] or 0

    later = max(last_seen(server), last_seen(laptop)) + 2
    wait_until(
        "each hears the other's gossip", lambda: min(map(last_seen, [server, laptop])) > later
    )

    for node in [server, laptop]:
        if node.binary == NEW and release.version == 1:
            assert "runs the first release" in node.status("warning")

    (sender,) = start_ends(swarm, guest)
    file, out, reply = (
        random_file(swarm.folder, 2 * MIB),
        laptop.home / "out",
        laptop.home / "reply",
    )
    upload, ticket = sender.offer(file)
    download = laptop.run("receive", ticket, "--reply", reply, "--out", out, "-y", "--detach")["id"]
    laptop.stop()
    sender.run("import", reply)
    wait_until("all is held", lambda: sender.transfer(upload)["bytes_held"] == 2 * MIB)
    sender.stop()
    if is_upgraded:
        server.stop()
        upgrade(server)

    laptop.start()
    finish(laptop, download)
    assert sha256(out / file.name) == sha256(file)
    sender.start()
    finish(sender, upload)
    server.run("squad", "remove", "laptop")
    wait_until("the laptop knows that it is out", lambda: laptop.status("squad") == [laptop.peer])


def test_the_first_release_takes_what_is_new_or_asks_for_a_newer_version(swarm):
    start_relays(swarm, MIXED)
    new, *old = start_ends(swarm, "new", "1", "1")
    card = new.run("contact", "invite", "old", "--out", new.home / "in")["link"]
    for command in [["receive", card], ["send", "--text", "x", "--to", card]]:
        assert "newer" in old[0].fail(*command)["message"]

    folder = random_folder(swarm)
    flags = ["--receivers", "2", "--keep-attributes", "--detach"]
    upload, source = hand_out(new, "link", "send", folder, *flags)
    for receiver in old:
        assert contents(Path(take(receiver, source)["path"])) == contents(folder)
    finish(new, upload)

    _, inbox = hand_out(old[0], "link", "inbox", "--out", old[0].home / "in", "--detach")
    new.run("send", "--text", "a tip", "--to", inbox, "--answers", "--out", new.home / "in")
    assert [path.read_text() for path in old[0].home.glob("in/*/*")] == ["a tip"]


def test_a_transfer_goes_on_where_it_was_when_both_ends_are_upgraded(swarm, release):
    start_relays(swarm, MIXED)
    sender, receiver = start_ends(swarm, *[str(release.version)] * 2)
    size = 16 * MIB
    transfer = Transfer(sender, receiver, size, "--limit-rate", "1MiB")
    transfer.wait_for_bytes(size // 2)
    sender.stop()
    done = transfer.bytes_done()
    receiver.stop()
    assert done < size - MIB, "it was through before the upgrade"

    before = receiver.host.bytes_received()
    upgrade(receiver)
    wait_until("the receiver has found what it had", lambda: transfer.bytes_done() >= done)
    upgrade(sender)
    transfer.finish()
    fetched = receiver.host.bytes_received() - before
    print(f"{(size - done) / MIB:.1f} MiB were missing, and {fetched / MIB:.1f} MiB came in")
    assert fetched < size, "it started over"


def test_links_that_a_release_handed_out_work_after_an_upgrade(swarm, release):
    start_relays(swarm, MIXED)
    owner, other = start_ends(swarm, str(release.version), "new")
    folder = random_folder(swarm)
    _, offer = hand_out(owner, "link", "send", folder, "--detach")
    inbox = hand_out(owner, "link", "inbox", "--out", owner.home / "in", "--detach")
    owner.stop()
    upgrade(owner)
    assert contents(Path(take(other, offer)["path"])) == contents(folder)
    deliver(other, owner, *inbox)


def test_contacts_of_the_second_release_write_to_each_other_after_one_is_upgraded(swarm):
    start_relays(swarm, MIXED)
    ends = start_ends(swarm, "2", "2")
    card = ends[0].run("contact", "invite", "friend", "--out", ends[0].home / "in")
    ends[1].run("contact", "add", "friend", card["link"], "--out", ends[1].home / "in")
    ends[0].stop()
    upgrade(ends[0])
    for sender, receiver in [ends[::-1], ends]:
        sender.run("send", "--text", "hello", "--to", "@friend")
        assert [path.read_text() for path in receiver.home.glob("in/**/note.txt")] == ["hello"]
