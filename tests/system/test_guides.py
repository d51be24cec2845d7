"""Plays the `console` blocks of the guides, each person at terminals on a host of their own."""

import os
import re
from pathlib import Path

import pytest

from nodes import BINARY, PATIENCE, wait_until
from terminal import Terminal

pytestmark = pytest.mark.guide

GUIDES = Path(__file__).parents[2] / "docs/guides"
KEYS = {"Ctrl-C": "\x03", "Ctrl-D": "\x04"}
# What is copied from one screen to another.
COPIED = {
    "the link": r"spores1\w{64}",
    "the invitation": r"sporeswarm1\w+(?=\s)",
    "the conversation's id": r"(?<=Conversation )\w{8}",
}
# The guides say that these show it only after a while.
POLLED = ["spores inbox list", "spores status"]


class Person:
    def __init__(self, swarm, host):
        self.node = swarm.device(host, join=[])
        self.folder = self.node.home.with_suffix(".user")
        (self.folder / ".local/share").mkdir(parents=True)
        self.node.home = self.node.home.rename(self.folder / ".local/share/spores")

    def start(self, command):
        path = f"{BINARY.parent}:{os.environ['PATH']}"
        shell = ["env", "-i", "-C", self.folder, f"HOME={self.folder}", f"PATH={path}"]
        return Terminal(self.node, program=[*shell, "TERM=xterm", "bash", "-c", command])


class Play:
    def __init__(self, swarm):
        relays = swarm.servers(8)
        relays[0].wait_for_relays(7)
        hosts = [*swarm.internet.room(2), swarm.internet.home(), swarm.internet.home()]
        hosts += [swarm.internet.server(), swarm.internet.server()]
        names = ["ann", "ben", "sam", "laptop", "pi", "cleo"]
        self.people = {name: Person(swarm, host) for name, host in zip(names, hosts, strict=True)}
        self.copied = {"the invitation": relays[0].run("swarm", "invite")["text"]}
        self.people["cleo"].node.run("join", self.copied["the invitation"])
        self.terminals = {}

    def file(self, owner, name):
        return self.people[owner].folder / name

    def step(self, prompt, command, lines):
        if command == "<Ctrl-C>":
            self.type(self.terminals[prompt], "Ctrl-C")
            return self.finish(prompt)
        if not command:
            return self.follow(self.terminals[prompt], lines)
        self.finish(prompt)
        command = re.sub("<(.*?)>", lambda found: self.copied[found[1]], command)
        person = self.people[prompt.partition("-")[0]]

        def is_shown():
            self.terminals[prompt] = terminal = person.start(command)
            if command in POLLED and not re.search(pattern(lines[-1]), terminal.rest()):
                return False
            self.follow(terminal, lines)
            return True

        wait_until(f"`{command}` shows {lines}", is_shown)
        # The next person does not begin before this one is done, unless it is waiting for them.
        if not lines:
            self.finish(prompt)

    def follow(self, terminal, lines):
        for line in lines:
            shown, *typed = re.split(" <(.*?)>", line)
            copies = [name for name, text in COPIED.items() if text.startswith(shown.rstrip("."))]
            seen = terminal.shows(COPIED[copies[0]] if copies else pattern(shown))
            for name, text in COPIED.items():
                if found := re.search(text, f"{seen} "):
                    self.copied[name] = found[0]
            for text in filter(None, typed):
                self.type(terminal, text)

    def type(self, terminal, text):
        terminal.type(KEYS.get(text) or f"{self.copied.get(text, text)}\n")

    def finish(self, prompt):
        if terminal := self.terminals.pop(prompt, None):
            rest = terminal.rest()
            assert terminal.process.wait(PATIENCE) == 0, rest


def pattern(shown):
    return ".*".join(map(re.escape, shown.split("...")))


@pytest.fixture
def play(swarm):
    play = Play(swarm)
    for owner, name in [("ann", "report.pdf"), ("ann", "photos/a.jpg"), ("sam", "tip.pdf")]:
        play.file(owner, name).parent.mkdir(exist_ok=True)
        play.file(owner, name).write_text(name)
    return play


def follow(play, guide):
    blocks = re.findall(r"(?s)```console\n(.*?)```", (GUIDES / guide).read_text())
    steps = re.findall(r"(?m)^([\w-]+)\$ ?(.*)\n((?:(?![\w-]+\$).*\n)*)", "".join(blocks))
    assert len(steps) > 5
    for prompt, command, lines in steps:
        play.step(prompt, command, lines.splitlines())
    for prompt in [prompt for prompt in play.terminals if "-" not in prompt]:
        play.finish(prompt)


def test_a_first_transfer(play):
    follow(play, "first-transfer.md")
    for name in ["report.pdf", "photos/a.jpg"]:
        assert play.file("ben", name).read_text() == name


def test_a_drop_box_and_contacts(play):
    play.file("ben", "report.pdf").write_text("Ben's")
    follow(play, "drop-box.md")
    assert [path.read_text() for path in play.file("ann", "tips").glob("*/*")] == ["tip.pdf"]
    assert [path.read_text() for path in play.file("ann", "from-ben").glob("*/*")] == ["Ben's"]
    assert not play.people["sam"].node.home.exists()


def test_a_relay_or_home_server(play):
    follow(play, "relay.md")
    assert len(play.people["pi"].node.status("squad")) == 2
