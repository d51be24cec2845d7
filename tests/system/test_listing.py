"""Hiding and relaying are separate choices."""

import subprocess

from nodes import PATIENCE, random_file, wait_until
from terminal import Terminal

QUESTION = "Stop relaying"


def start(swarm):
    relays = swarm.servers(7)
    for relay in relays:
        relay.wait_for_relays(6)
    return relays, random_file(swarm.folder, 1000)


def ports(node):
    return node.host.space.run("ss", "-Hltun")


def test_a_relay_that_stops_for_its_first_link_stays_unlisted_until_it_is_told(swarm):
    (*_, receiver, sender), file = start(swarm)
    assert ":4001" in ports(sender)
    terminal = Terminal(sender, "send", file)
    terminal.answer(QUESTION, "y")
    link = sender.home / "link"
    link.write_text(terminal.shows(r"spores1\w{64}"))
    assert not sender.status("published_addresses") and ":4001" not in ports(sender)
    receiver.receive(link, file)

    sender.stop()
    sender.start()
    assert ":4001" not in ports(sender)
    sender.stop()
    sender.spawn("node", "--relay")
    wait_until("it listens again", lambda: ":4001" in ports(sender))
    wait_until("it is listed again", lambda: sender.status("published_addresses"))


def test_a_relay_is_asked_once_and_a_script_is_warned_once(swarm):
    (*_, scripted, asked), file = start(swarm)
    terminal = Terminal(asked, "send", file, "--detach")
    terminal.answer(QUESTION, "n")
    assert "spores1" in terminal.rest()
    again = Terminal(asked, "send", "--text", "x", "--detach").rest()
    assert "spores1" in again and QUESTION not in again

    def is_warned(text):
        command = scripted.host.space.command(*scripted.command("send", "--text", text, "--detach"))
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=True)
        return "listed as a relay" in done.stderr

    assert [is_warned("one"), is_warned("two")] == [True, False]
    assert asked.status("published_addresses") and scripted.status("published_addresses")


def test_autostart_asks_at_a_terminal_and_relays_in_a_script(swarm, monkeypatch):
    device = swarm.device(swarm.internet.server())
    monkeypatch.setenv("XDG_CONFIG_HOME", str(swarm.folder))

    def is_unlisted():
        (entry,) = (swarm.folder / "autostart").iterdir()
        return "node --unlisted" in entry.read_text()

    for answer in "ny":
        terminal = Terminal(device, "autostart", "on")
        terminal.answer("Relay for others", answer)
        terminal.rest()
        assert is_unlisted() == (answer == "n")
    for flags in [["--unlisted"], []]:
        assert device.run("autostart", "on", *flags)["unlisted"] == is_unlisted() == bool(flags)
