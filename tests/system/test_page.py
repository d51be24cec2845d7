"""The page, on a swarm on loopback."""

import http.client
import json
import os
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from selenium.webdriver.common.keys import Keys

from browser import Page, chromium
from internet import numbers, run
from nodes import BINARY, MIB, next_line, wait_until

LISTEN = "/ip4/127.0.0.1/tcp/0"
TRAP = "<img src=x onerror=alert(1)>"


class Device:
    def __init__(self, stack, folder):
        self.stack, self.home = stack, folder / f"home{next(numbers)}"
        self.out = self.home / "out"
        self.home.mkdir()
        (self.home / "config.toml").write_text(f'local = true\nlisten = "{LISTEN}"\n')

    def start(self, *arguments):
        command = [BINARY, "--home", self.home, "--json", *arguments]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process, next_line(process)

    def run(self, *arguments):
        return json.loads(run(BINARY, "--home", self.home, "--json", *arguments).splitlines()[-1])

    def serve(self):
        self.server, ready = self.start("ui", "--out", self.out)
        self.url = ready["url"]
        return self

    def staged(self):
        return list((self.home / "state/spool").iterdir())


@pytest.fixture(scope="module")
def seed(tmp_path_factory):
    run("ip", "link", "set", "lo", "up")
    with ExitStack() as stack:
        devices = [Device(stack, tmp_path_factory.mktemp("relay")) for _ in range(12)]
        address = devices[0].start("node")[1]["addresses"][0]
        for device in devices[1:]:
            device.start("node", "--join", address)
        wait_until("all have met", lambda: devices[0].run("status")["relays_known"] == 11)
        yield address


@pytest.fixture
def device(seed, tmp_path):
    with ExitStack() as stack:
        yield lambda: Device(stack, tmp_path)


@pytest.fixture
def browser(seed):
    with chromium() as browser:
        yield browser


@pytest.fixture
def member(seed, device, browser):
    def open_page():
        new = device().serve()
        new.run("join", seed)
        return Page(browser, new)

    return open_page


def tree(folder: Path):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def test_a_newcomer_sends_a_folder_through_reloads(seed, device, browser, member, tmp_path):
    folder = tmp_path / "story"
    (folder / "empty").mkdir(parents=True)
    (folder / "pictures").mkdir()
    (folder / "film.bin").write_bytes(os.urandom(12 * MIB))
    for index in range(150):
        (folder / "pictures" / f"é {index}").write_text("x" * index)
    alice, bob = Page(browser, device().serve()), member()
    alice.shows("the address of any node")
    alice.picture("no-swarm")
    alice.fill("address", "/ip4/127.0.0.1/tcp/1" + Keys.ENTER)
    alice.shows("did not answer")
    alice.picture("join-failed")
    alice.fill("address", seed + Keys.ENTER)
    alice.shows("too small to hide you")
    alice.press("Send")
    alice.picture("empty")
    alice.drop(folder)
    alice.press("Deliver to an inbox, and other choices")
    alice.fill("rate", 0.75)
    alice.picture("chosen")
    alice.press("Make a link")
    link = alice.link()
    alice.press("Deliver to an inbox, and other choices")
    alice.picture("link")
    assert alice.device.staged()[0].parent.stat().st_mode & 0o077 == 0

    bob.look_up(link[:-1])
    bob.shows("cut short|mistyped|damaged")
    bob.picture("bad-link")
    bob.look_up(f" {link.upper()} ")
    bob.shows('the folder "story" with 153 files')
    bob.picture("offer")
    bob.press("Accept")
    bob.shows(r"[1-9]\.\d MiB of 12.0 MiB confirmed")
    for page in [alice, bob]:
        page.front().refresh()
        page.shows("confirmed")
    alice.press("Route")
    alice.shows(r"\d guards?")
    alice.picture("transferring")
    assert alice.find("#transfers .words").text == bob.find("#transfers .words").text != ""
    bob.shows("Saved as")
    alice.shows("complete")
    bob.picture("complete")
    assert tree(bob.device.out / "story") == tree(folder)
    wait_until("the staged copy is gone", lambda: not alice.device.staged())


def test_an_inbox_takes_a_delivery_and_shows_names_and_notes_as_text(member, tmp_path):
    source, desk = member(), member()
    desk.press("Inbox")
    desk.press("Open the inbox")
    link = desk.link()
    (tmp_path / TRAP).write_bytes(os.urandom(3 * MIB))
    source.find("#files").send_keys(str(tmp_path / TRAP))
    source.press("Deliver to an inbox, and other choices")
    source.fill("rate", 0.5)
    source.fill("to", link + Keys.ENTER)
    desk.shows("Delivery: " + re.escape(TRAP))
    desk.shows("Saved as")
    desk.picture("inbox")
    assert [p.read_bytes() for p in desk.device.out.glob("*/*")] == [(tmp_path / TRAP).read_bytes()]
    desk.confirm("Close the inbox")
    desk.shows("The inbox was closed")

    source.fill("note", TRAP + "\u202e")
    source.press("Make a link")
    desk.look_up(source.link())
    desk.shows("On offer: a note")
    desk.press("Accept")
    desk.shows(re.escape(TRAP + r"\u{202e}"))
    desk.picture("note")
    assert not any(
        page.front().find_elements("css selector", "main img") for page in [source, desk]
    )

    wait_until("the note's link is gone", lambda: "spores1" not in source.text())
    source.fill("note", "unwanted")
    source.press("Make a link")
    desk.look_up(source.link())
    desk.shows("On offer: a note")
    desk.press("Decline")
    source.shows("The receiver declined")
    source.picture("declined")
    wait_until("the staged copies are gone", lambda: not source.device.staged())


def test_a_journalist_and_a_source_meet_once_and_a_stranger_is_answered(
    seed, device, browser, member, tmp_path
):
    # They meet with no swarm at all.
    desk, source = (Page(browser, device().serve()) for _ in range(2))
    for page, name in [(desk, "the clerk"), (source, TRAP)]:
        page.press("Contacts")
        page.fill("contact-name", name)
    desk.press("Make a card")
    desk.shows("Show it to them alone")
    desk.picture("card")
    card = desk.photograph("#contacts .qr")
    source.find("#card-picture").send_keys(str(card))
    source.shows("is someone's card")
    source.press("Add them")
    source.shows("Safety words")
    for page in [desk, source]:
        page.press("Swarm")
        page.fill("address", seed + Keys.ENTER)
        page.shows("too small to hide you")
        page.press("Contacts")
    for page in [desk, source]:
        page.shows("connected")
    assert desk.find("#contacts .words").text == source.find("#contacts .words").text != ""
    desk.picture("contact")

    # Later, after both have been off.
    for page in [desk, source]:
        page.device.server.kill()
        page.device.server.wait()
    desk, source = (Page(browser, page.device.serve()) for page in [desk, source])
    (tmp_path / "ledger.csv").write_bytes(os.urandom(MIB))
    source.press("Contacts")
    source.press("Send to them")
    source.drop(tmp_path / "ledger.csv")
    source.picture("to-a-contact")
    source.press("Deliver")
    desk.shows("1 new")
    desk.press("Inbox")
    desk.shows("(?s)the clerk.*They sent ledger.csv")
    [copy] = desk.device.out.glob("*/ledger.csv")
    assert copy.read_bytes() == (tmp_path / "ledger.csv").read_bytes()
    answer(desk, "Who signed it?")
    source.press("Inbox")
    source.shows(f"(?s){re.escape(TRAP)}.*Who signed it")

    # A stranger finds her inbox.
    desk.press("Open the inbox")
    stranger = member()
    stranger.fill("note", TRAP + "\u202e")
    stranger.press("Deliver to an inbox, and other choices")
    stranger.fill("to", desk.link())
    stranger.find("#answers").send_keys(Keys.SPACE)
    stranger.picture("with-answers")
    stranger.press("Deliver")
    desk.shows(re.escape(TRAP + r"\u{202e}"))
    stranger.shows("Sent")
    stranger.device.server.kill()
    stranger.device.server.wait()
    answer(desk, "Is there more?")
    stranger = Page(browser, stranger.device.serve())
    stranger.press("Inbox")
    stranger.shows("Is there more")
    answer(stranger, "There is.")
    desk.shows(r"(?s)There is\..*You sent a note.*the clerk")
    desk.picture("conversations")
    desk.press("Mark as read")
    wait_until("nothing is new", lambda: not desk.find("#new-count").is_displayed())
    assert not any(p.front().find_elements("css selector", "main img") for p in [desk, source])

    desk.press("Contacts")
    desk.confirm("Remove")
    wait_until("the contact is gone", lambda: "the clerk" not in desk.text())


def answer(page, text):
    """In the newest conversation."""
    page.find("#conversations textarea").send_keys(text)
    page.press("Answer")
    page.shows("Handed over")


def test_one_link_serves_two_with_the_times_kept(member, tmp_path):
    sender, *receivers = (member() for _ in range(3))
    (tmp_path / "plan").write_text("x")
    os.utime(tmp_path / "plan", (10**9, 10**9))
    sender.drop(tmp_path / "plan")
    sender.press("Deliver to an inbox, and other choices")
    sender.fill("receivers", 2)
    sender.find("#keep-times").send_keys(Keys.SPACE)
    sender.press("Make a link")
    link = sender.link()
    for receiver in receivers:
        receiver.look_up(link)
        receiver.shows("On offer")
        receiver.press("Accept")
        receiver.shows("Saved as")
        assert (receiver.device.out / "plan").stat().st_mtime == 10**9
        sender.shows("Sent to one of the receivers")
        sender.picture("receivers")


def test_two_devices_pair_and_one_is_removed(member):
    laptop, phone = member(), member()
    for page, name in [(laptop, "laptop"), (phone, TRAP)]:
        page.press("Devices")
        page.fill("device-name", name)
    laptop.press("Invite a device")
    phone.fill("pair-link", laptop.link())
    phone.press("Pair this device")
    words = phone.shows("should show: (.*)")[1]
    laptop.shows(re.escape(TRAP) + " asks to join")
    assert laptop.find("#knock-words").text == words
    laptop.picture("knock")
    laptop.press("Admit")
    phone.shows("This device is paired")
    laptop.shows(r"(?s)It predicts.*It predicts")
    laptop.picture("devices")
    assert len(laptop.device.run("status")["squad"]) == 2
    laptop.confirm("Remove")
    phone.shows("was removed from its squad")


def test_a_home_is_locked_unlocked_and_wiped_on_the_page(browser, member, tmp_path):
    page, other = member(), member()
    page.press("Safety")
    page.fill("new-passphrase", "five random words go here")
    page.fill("new-again", "five random words go here" + Keys.ENTER)
    page.shows("This device is encrypted")
    page.picture("safety")
    (tmp_path / "plans/inner").mkdir(parents=True)
    (tmp_path / "plans/inner/PlantedName").write_text("PlantedText" * 50_000)
    page.drop(tmp_path / "plans")
    page.press("Make a link")
    link, own = page.link(), page.device
    assert "Planted" not in str(tree(own.home / "state"))
    own.server.kill()
    own.server.wait()

    page.front().get(own.serve().url)
    page.shows("This device is locked")
    page.picture("locked")
    assert "error" in json.load(
        ask(own, urlsplit(own.url).path + "api/act", b'{"action": "overview"}')
    )
    page.fill("passphrase", "wrong" + Keys.ENTER)
    page.shows("not this home's passphrase")
    page.fill("passphrase", "five random words go here" + Keys.ENTER)
    page.shows(link)
    other.look_up(link)
    other.shows("On offer")
    other.press("Accept")
    other.shows("(?s)Saved as.*Forward secrecy: once")
    assert tree(other.device.out / "plans") == tree(tmp_path / "plans")

    page.shows("complete")
    page.press("Safety")
    page.confirm("Clear the history")
    page.press("Send")
    page.shows("None yet")
    page.press("Safety")
    page.confirm("Erase this device")
    page.shows("This device is erased")
    page.picture("wiped")
    assert own.server.wait() == 0 and not own.home.exists()


def test_a_stopped_node_is_shown_as_stopped(device, browser):
    own = device()
    node = own.start("node")[0]
    page = Page(browser, own.serve())
    node.kill()
    page.shows("The node has stopped")
    page.picture("stopped")
    own.start("node")
    wait_until("it is back", lambda: "has stopped" not in page.text())
    own.server.kill()
    page.shows("The node has stopped")
    assert not page.find("#address").is_enabled()


def ask(own, path, body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(own.url).netloc)
    connection.request("POST" if body else "GET", path, body, headers)
    return connection.getresponse()


def test_only_the_page_itself_is_answered(device):
    own, body = device().serve(), b'{"action": "overview"}'
    url = urlsplit(own.url)
    act, wrong = url.path + "api/act", "/" + "0" * 32
    assert "done" in json.load(ask(own, act, body, Origin=f"http://{url.netloc}"))
    refused = [ask(own, path) for path in ["/", "/main.js", wrong + "/", url.path[:-2] + "/"]]
    refused += [ask(own, start + "/api/act", body) for start in ["", "/", wrong]]
    origins = ["http://evil.example", "null", "http://127.0.0.1:1", f"http://{url.netloc}.example"]
    refused += [ask(own, act, body, Origin=origin) for origin in origins]
    refused += [
        ask(own, act, body, Host=host) for host in [f"evil.example:{url.port}", "127.0.0.1"]
    ]
    assert {response.status for response in refused} == {403}
    assert "default-src 'none'" in ask(own, url.path).headers["Content-Security-Policy"]
    assert ask(own, url.path + "..%2fconfig.toml").status == 404
    assert f"127.0.0.1:{url.port}" in run("ss", "-Hltn", f"sport = {url.port}")


def test_a_bad_or_broken_upload_leaves_nothing(device, tmp_path):
    own = device().serve()
    outside = tmp_path / "outside"
    for path, size, cause in [
        ("../x", 1, "not a plain relative path"),
        (str(outside), 1, "not a plain relative path"),
        ("x", 2, "cut off"),
        ("x", 1 << 60, "256 GiB"),
    ]:
        body = json.dumps({"entries": [{"path": path, "size": size}]}).encode() + b"\nx"
        answer = json.load(ask(own, urlsplit(own.url).path + "api/send", body))
        assert cause in answer["error"]["message"]
    assert not own.staged() and not outside.exists()


@pytest.mark.parametrize("choice", ["Stop relaying", "Go on relaying"])
def test_a_relay_asks_before_its_first_link(seed, device, browser, tmp_path, choice):
    relay, file = device(), tmp_path / "report"
    file.write_text("x")
    relay.start("node", "--join", seed)
    page = Page(browser, relay.serve())
    page.press("Send")
    page.drop(file)
    page.press("Make a link")
    page.shows("Stop relaying, to stay hidden")
    page.picture("listing")
    page.press(choice)
    page.link()
    assert bool(relay.run("status")["published_addresses"]) == (choice == "Go on relaying")
