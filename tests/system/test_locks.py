"""A locked home under kills, in a terminal, in memory and beside the release."""

import itertools
import json
import os
import re
import resource
import shutil
import subprocess
import termios
import time
from pathlib import Path

import pytest

from internet import numbers
from nodes import BINARY, MIB, next_line, wait_until
from released import RELEASES
from terminal import Terminal

WRITES = "write pwrite64 ftruncate fsync syncfs openat mkdir mkdirat rename unlink unlinkat rmdir"


def spores(home, passphrase, *arguments, before=(), binary=BINARY):
    given = {"SPORES_PASSPHRASE_FILE": str(passphrase)} if passphrase else {}
    command = [*before, binary, "--home", home, "--json", *arguments]
    return subprocess.run(command, env={**os.environ, **given}, capture_output=True, text=True)


def passphrase_file(folder, text):
    path = folder / f"passphrase{next(numbers)}"
    path.write_text(text)
    return path


def contents(home):
    """Of a home without a passphrase."""
    files = [path for name in ["spool", "custody"] for path in home.glob(f"state/{name}/**/*")]
    status = json.loads(spores(home, None, "status").stdout)
    kept = {path.relative_to(home): path.read_bytes() for path in files if path.is_file()}
    return kept, status["peer_id"], status["transfers"]


@pytest.fixture
def used_home(swarm):
    """With a stream on offer, and a delivery in custody."""
    sender = swarm.servers(8)[0]
    node, laptop = swarm.servers(2, unlisted=True)
    node.run("squad", "invite", "--yes", "--ticket", node.home / "invitation")
    laptop.run("squad", "join", node.home / "invitation", "--name", "laptop")
    inbox = laptop.run("inbox", "--out", laptop.home / "in", "--detach")["link"]
    wait_until("it knows", lambda: node.run("squad", "list")["devices"][1]["open_transfers"])
    laptop.stop()
    held = sender.run("send", "--text", "held", "--to", inbox, "--detach")["id"]
    wait_until("it is held", lambda: sender.transfer(held)["bytes_held"])
    assert '"started"' in node.spawn("send", "-", "--detach").communicate("PlantedText")[0]
    node.stop()
    return node.home


@pytest.mark.parametrize("step", ["set", "change", "remove"])
def test_a_kill_at_every_write_leaves_a_home_that_opens_whole(used_home, tmp_path, step):
    old, new = (passphrase_file(tmp_path, text) for text in ["old", "new"])
    home, start, whole = used_home, tmp_path / "start", contents(used_home)
    assert len(whole[0]) >= 3
    if step != "set":
        assert not spores(home, old, "passphrase", "set").returncode
    arguments = ["remove"] if step == "remove" else ["set", "--new", new]
    shutil.copytree(home, start, ignore=shutil.ignore_patterns("control.sock"))
    outcomes = []
    for call in WRITES.split():
        for count in itertools.count(1):
            shutil.rmtree(home)
            shutil.copytree(start, home)
            strace = ["strace", "-fqo", "/dev/null", f"--trace={call}"]
            strace.append(f"--inject={call}:signal=KILL:when={count}")
            ended = spores(home, old, "passphrase", *arguments, before=strace)
            if not ended.returncode:
                break
            assert ended.returncode == -9, ended
            tries = ((key, spores(home, key, "status")) for key in [None, old, new])
            key = next(key for key, status in tries if not status.returncode)
            outcomes.append(key)
            if key:
                files = [path for path in home.rglob("*") if path.is_file()]
                assert not any(b"PlantedText" in path.read_bytes() for path in files), (call, count)
                assert not spores(home, key, "passphrase", "remove").returncode
            assert contents(home) == whole, (call, count)
    print(f"{step}: {len(outcomes)} kills")
    assert set(outcomes) == {"set": {None, new}, "change": {old, new}, "remove": {old, None}}[step]


def test_a_terminal_is_asked_once_and_shows_nothing(swarm):
    node = swarm.device(swarm.internet.server())

    def answer(terminal, question, line):
        terminal.shows(question)
        wait_until("echo is off", lambda: not termios.tcgetattr(terminal.keys)[3] & termios.ECHO)
        os.write(terminal.keys, f"{line}\n".encode())

    setting = Terminal(node, "passphrase", "set")
    setting.shows("cannot be recovered")
    answer(setting, "New passphrase:", "PlantedWords here")
    answer(setting, "again:", "PlantedWords here")
    assert "Planted" not in setting.shows("(?s).*is encrypted")
    running = Terminal(node, "node")
    answer(running, "Passphrase:", "wrong")
    answer(running, "(?s)not it.*Passphrase:", "PlantedWords here")
    assert "Planted" not in running.shows("(?s).*The node is running")


def memory_of(process):
    maps = Path(f"/proc/{process.pid}/maps").read_text()
    with open(f"/proc/{process.pid}/mem", "rb", buffering=0) as memory:
        for start, end in re.findall(r"(?m)^(\w+)-(\w+) rw-p", maps):
            for place in range(int(start, 16), int(end, 16), 16 * MIB):
                yield os.pread(memory.fileno(), min(17 * MIB, int(end, 16) - place), place)


def test_a_node_keeps_no_passphrase_or_finished_note_and_dumps_no_core(
    swarm, tmp_path, monkeypatch
):
    receiver = swarm.servers(8)[0]
    key = passphrase_file(tmp_path, "a passphrase, PlantedPassphrase")
    node = swarm.device(swarm.internet.server(), unlisted=True)
    assert not spores(node.home, key, "passphrase", "set").returncode
    monkeypatch.setenv("SPORES_PASSPHRASE_FILE", str(key))
    node.start()
    sent = node.run("send", "--text", "a note, PlantedNote" * 50, "--detach")
    receiver.run("receive", sent["link"], "--yes")
    node.run("wait", sent["id"])
    node.run("contact", "invite", "PlantedName", "--out", tmp_path)
    planted = [b"PlantedPassphrase", b"PlantedNote", b"PlantedName"]
    found = {value for part in memory_of(node.process) for value in planted if value in part}
    assert found == {b"PlantedName"}
    assert resource.prlimit(node.process.pid, resource.RLIMIT_CORE)[0] == 0


def test_unlocking_takes_64_mib_and_the_release_leaves_a_locked_home_alone(tmp_path):
    home, key = tmp_path / "home", passphrase_file(tmp_path, "words")
    assert not spores(home, key, "passphrase", "set").returncode
    start = time.monotonic()
    command = [BINARY, "--home", home, "--json", "status"]
    with subprocess.Popen(
        command, env={"SPORES_PASSPHRASE_FILE": key}, stdout=-1, text=True
    ) as run:
        assert next_line(run)["locked"]
        peak = os.wait4(run.pid, 0)[2].ru_maxrss * 1024
    print(f"unlocked in {time.monotonic() - start:.2f} s, with {peak / MIB:.0f} MiB")
    assert peak > 64 * MIB

    def files():
        return {path: path.is_file() and path.read_bytes() for path in home.rglob("*")}

    before = files()
    first = RELEASES[1].binary
    assert all(spores(home, None, name, binary=first).returncode for name in ["status", "node"])
    assert files() == before
