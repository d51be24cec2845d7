"""The download for Windows, under Wine, beside Linux nodes."""

import json
import os
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

import foreign
from browser import Page, chromium
from internet import run
from nodes import BINARY, MIB, Transfer, next_line, random_file, wait_until
from terminal import Terminal

pytestmark = pytest.mark.portable

# What Linux sends, and what Windows may call it.
NAMES = {
    "con.txt": "_con.txt",
    "NUL": "_NUL",
    "a:stream": "a_stream",
    "back\\..\\slash": "back_.._slash",
    "dot.": "dot_",
    "space ": "space_",
    'what?*"<>|': "what______",
    "PROGRA~1": "PROGRA_1",
    "Case.txt": "Case.txt",
    "case.txt": "case (1).txt",
    "résumé 履歴書 🙂": "résumé 履歴書 🙂",
    "n" * 255: "n" * 255,
    "aux/lpt1.log": "_aux/_lpt1.log",
}


@pytest.fixture
def exe(tmp_path):
    yield foreign.windows(tmp_path)
    subprocess.run(["/usr/lib/wine/wineserver", "--kill"], check=False)
    run("/usr/lib/wine/wineserver", "--wait")


@pytest.fixture
def ends(swarm, exe):
    """A Linux node, and a Windows device behind NAT that has joined by its invitation."""
    linux = swarm.servers(8)[0]
    linux.wait_for_relays(7)
    windows = swarm.device(swarm.internet.home(), exe, join=[])
    windows.run("join", linux.run("swarm", "invite")["text"])
    return linux, windows


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {str(path.relative_to(folder)): path.read_text() for path in files}


def test_the_demo(swarm, exe):
    device = swarm.device(swarm.internet.server(), exe)
    assert device.run("demo")["event"] == "complete"


def test_a_folder_of_awkward_names_goes_there_and_back(swarm, ends):
    linux, windows = ends
    for name in NAMES:
        (swarm.folder / "odd" / name).parent.mkdir(exist_ok=True)
        (swarm.folder / "odd" / name).write_text(name)
    link = linux.run("send", swarm.folder / "odd", "--keep-attributes", "--detach")["link"]
    windows.run("receive", link, "--yes", "--out", windows.home / "out")
    expected = {safe: name for name, safe in NAMES.items()}
    assert contents(windows.home / "out") == {f"odd/{k}": v for k, v in expected.items()}
    linux.run("receive", windows.send(windows.home / "out/odd")[1], "-y", "--out", linux.home)
    assert contents(linux.home / "odd") == expected


@pytest.mark.parametrize("is_locked", [False, True])
def test_commands_reach_its_node_and_it_resumes_after_a_kill(swarm, ends, monkeypatch, is_locked):
    linux, windows = ends
    if is_locked:
        (swarm.folder / "passphrase").write_text("five words of my own\r\n")
        monkeypatch.setenv("SPORES_PASSPHRASE_FILE", str(swarm.folder / "passphrase"))
        windows.run("passphrase", "set")
    windows.start()
    assert windows.fail("node")["code"] == "home_in_use"
    for sender, receiver in [(linux, windows), (windows, linux)]:
        transfer = Transfer(sender, receiver, 12 * MIB, "--limit-rate", "1MiB")
        transfer.wait_for_bytes(2 * MIB)
        windows.kill()
        assert not windows.status("running")
        windows.start()
        transfer.wait_for_bytes(1)
        assert MIB < transfer.bytes_done() < 12 * MIB
        transfer.finish()

    # Each of these removes or replaces files that the node has had open.
    note = windows.run("send", "--text", "from Windows", "--detach")
    assert linux.run("receive", note["link"], "--yes")["text"] == "from Windows"
    note = linux.run("send", "--text", "to Windows", "--detach")
    assert windows.run("receive", note["link"], "--yes")["text"] == "to Windows"
    cancelled = Transfer(linux, windows, 12 * MIB, "--limit-rate", "1MiB")
    cancelled.wait_for_bytes(MIB)
    windows.run("cancel", cancelled.download)
    wait_until("partial data is gone", lambda: not list(cancelled.out.glob(".spores-*")))
    windows.run("history", "clear")
    assert windows.status("transfers") == []
    assert "copy" not in str(windows.status("warnings"))
    windows.run("wipe", "--yes")
    assert [path.name for path in windows.home.iterdir()] == ["out"]


def test_a_terminal_shows_a_qr_code_and_progress(swarm, ends):
    linux, windows = ends
    terminal = Terminal(windows, "send", random_file(swarm.folder, 4 * MIB), "--limit-rate", "1MiB")
    terminal.shows("█")
    linux.run("receive", terminal.shows(r"spores1\w{64}"), "--yes", "--out", linux.home)
    terminal.shows(r"iB/s")
    terminal.shows("Sent")


def test_a_double_click_serves_the_page(swarm, exe, monkeypatch):
    run("ip", "link", "set", "lo", "up")
    home = swarm.folder / "home"
    monkeypatch.setenv("SPORES_HOME", str(home))
    # Wine would hand the page to this machine's browser.
    monkeypatch.setenv("WINEDLLOVERRIDES", "winebrowser.exe=d")
    process = swarm.enter_context(
        subprocess.Popen([exe], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    )
    swarm.callback(process.kill)
    url = next(filter(None, (re.search(r"http://\S+", line) for line in process.stdout)))[0]
    with chromium() as browser:
        page = Page(browser, SimpleNamespace(url=url))
        page.press("Contacts")
        json.loads(run(exe, "--json", "contact", "invite", "zoë", "--out", home).splitlines()[0])
        page.shows("zoë")
        page.picture("windows")


def test_starting_at_login_is_turned_on_and_off(swarm, exe):
    device = swarm.device(swarm.internet.server(), exe)

    def startup():
        users = Path(os.environ["WINEPREFIX"], "drive_c/users")
        return list(users.glob("**/Start[Uu]p/spores.cmd"))

    device.run("autostart", "on")
    device.host.space.run("sh", "-c", f"/usr/lib/wine/wine64 cmd /c '{startup()[0]}' >&- 2>&-")
    wait_until("its node runs", lambda: device.status("running"))
    device.run("autostart", "off")
    assert not startup()


@pytest.mark.parametrize("is_locked", [False, True])
def test_a_home_goes_from_system_to_system(swarm, exe, monkeypatch, is_locked):
    linux = swarm.servers(8)[0]
    linux.wait_for_relays(7)
    systems = [exe, foreign.arm(swarm.folder), BINARY]
    (swarm.folder / "passphrase").write_text("café au lait")
    for first in range(3):
        device = swarm.device(host := swarm.internet.home(), systems[first])
        if is_locked:
            monkeypatch.setenv("SPORES_PASSPHRASE_FILE", str(swarm.folder / "passphrase"))
            device.run("passphrase", "set")
        device.run("contact", "invite", "ben", "--out", device.home / "in")
        sending, link = device.send("--text", "kept")
        sending.kill()
        sending.wait()
        made = device.status("peer_id"), device.run("contact", "list")["contacts"][0]["name"]
        for device.binary in systems[first + 1 :] + systems[:first]:
            contact = device.run("contact", "list")["contacts"][0]["name"]
            assert (device.status("peer_id"), contact) == made
        # The last of them sends what the first had offered.
        node = device.spawn("node", "--unlisted")
        next_line(node)
        assert linux.run("receive", link, "--yes")["text"] == "kept"
        node.kill()
        subprocess.run(host.space.command("/usr/lib/wine/wineserver", "--kill"), check=False)
        run("/usr/lib/wine/wineserver", "--wait")
