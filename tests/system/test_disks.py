"""Real mounts that come and go, other file systems, and a second user."""

import json
import os
import pty
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from internet import numbers, run
from nodes import MIB, PATIENCE, Transfer, next_line, random_file, sha256, wait_until

FORMATS = {
    "ext4": (["mkfs.ext4", "-q"], ["mount", "-o", "loop"]),
    # Its files end at 16 GiB.
    "ext2": (["mkfs.ext2", "-q", "-b", "1024"], ["mount", "-t", "ext4", "-o", "loop"]),
    "exfat": (["mkfs.exfat"], ["mount", "-t", "exfat-fuse", "-o", "loop"]),
    "fat": (["mkfs.vfat", "-F", "32"], ["fusefat", "-o", "rw+"]),
}


class Disk:
    def __init__(self, place, kind, size=64 * MIB):
        self.place, self.kind = place, kind
        self.image = place.parent / f"image{next(numbers)}"
        with self.image.open("wb") as image:
            image.truncate(size)
        run(*FORMATS[kind][0], self.image)

    def plug_in(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        subprocess.run([*FORMATS[self.kind][1], self.image, self.place], check=True, **quiet)
        return self

    def unplug(self):
        """Only between two of the node's reads or writes is it not busy."""
        command = ["umount", self.place]
        wait_until("it is unmounted", lambda: not subprocess.run(command).returncode)
        wait_until("it is let go", lambda: not run("losetup", "--associated", self.image))


@pytest.fixture
def slot(tmp_path):
    """A mount point whose mounts reach the nodes in their own mount namespaces."""
    media = tmp_path / "media"
    (media / "slot").mkdir(parents=True)
    run("mount", "--bind", "--make-shared", media, media)
    yield media / "slot"
    run("umount", "--recursive", "--lazy", media)


@pytest.fixture
def ends(slot, swarm):
    swarm.servers(5)
    return swarm.servers(2, unlisted=True)


def begin(ends, file, out):
    upload, ticket = ends[0].offer(file, "--limit-rate", "2MiB")
    download = ends[1].run("receive", ticket, "--out", out, "-y", "--detach")["id"]
    wait_until("it is under way", lambda: ends[1].transfer(download)["bytes_done"] > 3 * MIB)
    return upload, download


def wait_for_note(node, transfer, words):
    def says_so():
        status = node.transfer(transfer)
        assert "error" not in status
        return words in status.get("note", "")

    wait_until(f"it says {words}", says_so)


def doctor(node, check):
    lines, _ = node.spawn("doctor").communicate()
    return next(c for c in map(json.loads, lines.splitlines()) if c.get("check") == check)


@pytest.mark.parametrize("kind", ["ext4", "exfat"])
def test_both_ends_wait_for_the_very_disk_that_holds_the_source(tmp_path, slot, ends, kind):
    disk = Disk(slot, kind).plug_in()
    file = random_file(slot, 12 * MIB)
    expected = sha256(file)
    upload, download = begin(ends, file, tmp_path / "out")
    disk.unplug()
    wait_for_note(ends[0], upload, f"the disk that was at {slot} is not there")
    wait_for_note(ends[1], download, "the sender's disk")
    assert doctor(ends[0], "transfers")["verdict"] == "problem"

    other = Disk(slot, kind, 80 * MIB).plug_in()
    file.write_bytes(bytes(12 * MIB))
    ends[0].kill()
    ends[0].start()
    wait_for_note(ends[0], upload, "is not there")
    other.unplug()
    disk.plug_in()
    ends[0].run("wait", upload, "--timeout", str(PATIENCE))
    assert sha256(tmp_path / "out" / file.name) == expected


@pytest.mark.parametrize("kind", ["ext4", "exfat"])
def test_nothing_is_written_under_a_disk_that_is_away_or_to_another(tmp_path, slot, ends, kind):
    disk, file = Disk(slot, kind).plug_in(), random_file(tmp_path, 12 * MIB)
    upload, download = begin(ends, file, slot)
    disk.unplug()
    wait_for_note(ends[1], download, "is not there")
    other = Disk(slot, kind).plug_in()
    before = list(slot.iterdir())
    ends[1].stop()
    ends[1].start()
    wait_for_note(ends[1], download, "not there")
    assert list(slot.iterdir()) == before
    other.unplug()
    assert not list(slot.iterdir())
    disk.plug_in()
    ends[0].run("wait", upload, "--timeout", str(PATIENCE))
    assert sha256(slot / file.name) == sha256(file)


def test_an_inbox_waits_for_its_disk_too(tmp_path, slot, ends):
    disk, ticket = Disk(slot, "ext4").plug_in(), tmp_path / "inbox"
    ends[1].run("inbox", "--out", slot, "--ticket", ticket, "--detach")
    disk.unplug()
    upload = ends[0].run("send", "--text", "hello", "--to", ticket, "--detach")["id"]
    wait_for_note(ends[0], upload, "the receiver's disk")
    assert not list(slot.iterdir())
    disk.plug_in()
    ends[0].run("wait", upload, "--timeout", str(PATIENCE))
    assert [path.read_text() for path in slot.glob("*/note.txt")] == ["hello"]


def test_a_file_that_a_disk_can_never_hold_is_refused_before_it_starts(tmp_path, slot, ends):
    Disk(slot, "ext2").plug_in()
    with (tmp_path / "huge").open("wb") as huge:
        huge.truncate(17 << 30)
    _, ticket = ends[0].offer(tmp_path / "huge")
    error = next_line(ends[1].spawn("receive", ticket, "--out", slot, "-y"))
    assert "more than this file system can hold" in error["message"]
    assert ends[1].status("transfers") == []


def test_a_limit_on_file_size_ends_a_folder_at_both_ends_and_kills_no_node(tmp_path, ends):
    folder = tmp_path / "folder"
    folder.mkdir()
    for size in [20 * MIB, 1, 1, 1]:
        random_file(folder, size)
    run("prlimit", f"--pid={ends[1].process.pid}", f"--fsize={10 * MIB}")
    upload, ticket = ends[0].offer(folder)
    lines, _ = ends[1].spawn("receive", ticket, "--out", tmp_path / "out", "-y").communicate()
    assert "ulimit -f" in lines.splitlines()[-1]
    wait_until("the sender knows", lambda: "error" in ends[0].transfer(upload))
    assert not list((tmp_path / "out").iterdir())


def test_a_home_a_ticket_and_a_download_do_without_what_exfat_lacks(swarm, slot, ends):
    Disk(slot, "exfat").plug_in()
    node = swarm.device(swarm.internet.server(), unlisted=True)
    node.home = Path(shutil.copytree(node.home, slot / "home", copy_function=shutil.copyfile))
    node.start()
    Transfer(ends[0], node, MIB).finish()
    node.run("send", "--text", "hello", "--ticket", slot / "ticket", "--detach")
    assert ends[0].run("receive", slot / "ticket", "-y")["text"] == "hello"
    node.stop()


def test_a_download_to_fat_arrives(tmp_path, slot, ends):
    Disk(slot, "fat").plug_in()
    file = random_file(tmp_path, 100_000)
    _, ticket = ends[0].offer(file)
    ends[1].run("receive", ticket, "--out", slot, "-y")
    assert sha256(slot / file.name) == sha256(file)


def test_a_machine_whose_disks_cannot_sync_does_without(swarm, ends):
    node, calls = swarm.device(swarm.internet.server(), unlisted=True), "fsync,fdatasync,syncfs"
    failing = ["strace", "-fqo", "/dev/null", "--seccomp-bpf", f"--trace={calls}"]
    failing += [f"--inject={calls}:error=EINVAL", "setpriv", "--pdeathsig=KILL"]
    assert next_line(swarm.spawn(node.host, *failing, *node.command("node")))["event"] == "ready"
    Transfer(ends[0], node, 17 * MIB).finish()
    Transfer(node, ends[0], 1).finish()


def test_another_users_home_is_refused_and_an_unreadable_source_is_waited_for(swarm, ends):
    with ExitStack() as stack:
        folder = Path(run("mktemp", "--directory").strip())
        stack.callback(shutil.rmtree, folder)
        node = swarm.device(swarm.internet.server(), unlisted=True)
        node.home = Path(shutil.copytree(node.home, folder / "home"))
        file, binary = random_file(folder, MIB), shutil.copy(node.binary, folder)
        run("chown", "--recursive", "nobody", folder)
        command = ["setpriv", "--reuid=nobody", binary, "--home", node.home, "--json"]
        sending = swarm.spawn(node.host, *command, "send", file, "--ticket", folder / "ticket")
        assert next_line(sending)["event"] == "started"
        assert "another user" in next_line(node.spawn("status"))["message"]

        file.chmod(0)
        ends[1].run("receive", folder / "ticket", "--out", ends[1].home, "-y", "--detach")
        while "Permission denied" not in next_line(sending).get("note", ""):
            pass
        file.chmod(0o600)
        assert sending.wait(PATIENCE) == 0


@pytest.mark.parametrize(
    ("typed", "said"), [("hello", "not in this text"), ("spores1qq", "cut short")]
)
def test_a_wrong_word_at_the_prompt_is_answered_without_a_second_enter(swarm, typed, said):
    node, (keyboard, terminal) = swarm.device(swarm.internet.server()), pty.openpty()
    command = [node.binary, "--home", node.home, "receive"]
    process = subprocess.Popen(command, stdin=terminal, stderr=subprocess.PIPE, text=True)
    swarm.callback(process.kill)
    os.set_blocking(process.stderr.fileno(), False)
    os.write(keyboard, f"{typed}\n".encode())
    wait_until("it answers", lambda: said in process.stderr.readline())
