"""JSON, exit statuses and the page's routes: each story is played by every binary.

A story takes note only of states that last, so that no fact depends on timing.
"""

import json
import re
import subprocess
from pathlib import Path

from nodes import MIB, PATIENCE, Swarm, Transfer, next_line, random_file, wait_until
from released import NEW, RELEASES, assert_kept

# Programs branch on the values of these fields.
WORDS = {"event", "code", "state", "direction", "reached", "level", "check", "mode", "model"}
TYPES = {bool: "a boolean", int: "an integer", float: "a float", str: "a string", list: "a list"}
TIMEOUT = ["--timeout", str(PATIENCE)]


def shape(path, value):
    yield f"{path} is there"
    if isinstance(value, dict):
        yield f"{path} is an object"
        for key, item in value.items():
            yield from shape(f"{path}.{re.sub('^[0-9a-f]{16,}$', 'ID', key)}", item)
            if key in WORDS and isinstance(item, str):
                yield f"{path}.{key} can be {item}"
    elif value is not None:
        yield f"{path} is {TYPES[type(value)]}"
        for item in value if isinstance(value, list) else []:
            yield from shape(f"{path}[]", item)


class Story:
    def __init__(self, swarm, binary):
        self.swarm, self.binary, self.facts = swarm, binary, set()

    def note(self, step, value):
        event = value.get("event", "") if isinstance(value, dict) else ""
        self.facts.update(shape(f"{step}: {event or 'answer'}", value))
        return value

    def note_once(self, step, look, is_so):
        seen = []
        try:
            wait_until(step, lambda: seen.append(look()) or is_so(seen[-1]))
        except AssertionError as error:
            error.add_note(f"last seen: {seen[-1:]}")
            raise
        return self.note(step, seen[-1])

    def run(self, step, node, *arguments, code=None, passing=("progress", "confirming")):
        """Returns the last line, which is an error if and only if a `code` is given."""
        command = node.host.space.command(*node.command(*arguments))
        done = subprocess.run(command, input="", capture_output=True, text=True, timeout=PATIENCE)
        lines = [json.loads(line) for line in done.stdout.splitlines()]
        assert lines and lines[-1].get("code") == code, f"{step}: {done}"
        self.facts.add(f"{step}: exits with {done.returncode}")
        for line in lines:
            if line.get("event") not in passing:
                self.note(step, line)
        return lines[-1]

    def fail(self, code, node, *arguments):
        self.run(f"{arguments[0]} that fails with {code}", node, *arguments, code=code)

    def follow(self, step, process, event):
        """Reads up to the first line of this event."""
        lines = (json.loads(line) for line in process.stdout)
        found = next((line for line in lines if line["event"] == event), None)
        assert found, f"{step}: there was no {event} event"
        return self.note(step, found)

    def interrupt(self, step, process):
        process.terminate()
        self.facts.add(f"{step}: exits with {process.wait(PATIENCE)} on SIGTERM")

    def lone_device(self, **settings):
        return self.swarm.device(self.swarm.internet.server(), self.binary, **settings)

    def people(self, count):
        relays = self.swarm.servers(6, self.binary)
        people = self.swarm.servers(count, self.binary, unlisted=True, round_seconds=1)
        nodes = [relays[0], *people]
        for node in nodes:
            node.wait_for_relays(len(relays) - 1)
            node.wait_to_be_reached("directly")
        # So small a swarm draws a warning, but only once it has been explored.
        wait_until("all have a warning", lambda: all("warning" in n.run("status") for n in nodes))
        return nodes

    def file(self, size=1000):
        return random_file(self.swarm.folder, size)

    def saved(self, text):
        path = self.file(0)
        path.write_text(text)
        return path


def compare(play, folder, *samples):
    facts = []
    for name, binary in enumerate([*(release.binary for release in RELEASES.values()), NEW]):
        (folder / str(name)).mkdir()
        with Swarm(folder / str(name)) as swarm:
            story = Story(swarm, binary)
            play(story)
            facts.append(story.facts)
    for released in facts[:-1]:
        assert_kept(released, facts[-1], *samples)


def alone(story):
    node, file = story.lone_device(), story.file()
    story.fail("usage", node, "send")
    story.fail("usage", node, "squad", "remove", "nobody")
    story.fail("bad_setting", node, "node", "--set", "theta=0")
    story.fail("bad_path", node, "send", node.home / "missing")
    story.fail("bad_ticket", node, "receive", story.saved("junk"))
    story.fail("unknown_transfer", node, "wait", "0")
    story.fail("no_swarm", node, "send", file)
    story.fail("no_node", node, "send", file, "--detach")
    story.fail("system", node, "doctor")
    story.fail("listen", node, "node", "--set", "metrics=198.18.255.1:1")
    story.run("status with no node", node, "status")
    story.fail("unreachable", node, "join", "--local", "/ip4/127.0.0.1/tcp/1")
    broken = story.lone_device()
    (broken.home / "state").touch()
    story.fail("store", broken, "node")

    for words in [["--version"], ["--no-such-flag"], ["manual", node.home], ["wait", "0"]]:
        done = subprocess.run([node.binary, "--home", node.home, *words], timeout=PATIENCE)
        story.facts.add(f"{words[0]} without --json: exits with {done.returncode}")

    node = story.lone_device(listen="/ip4/127.0.0.1/tcp/1")
    variable = "SPORES_LISTEN=/ip4/127.0.0.1/tcp/2"
    flags = [word for port in "34" for word in ["--listen", f"/ip4/127.0.0.1/tcp/{port}"]]
    for step, variables, words in [
        ("node", [], []),
        ("node with a variable", [variable], []),
        ("node with a variable and flags", [variable], [*flags, "--set=theta=1", "--set=log=off"]),
    ]:
        process = story.swarm.spawn(node.host, "env", *variables, *node.command("node", *words))
        addresses = story.follow(step, process, "ready")["addresses"]
        story.facts.add(f"{step}: listens at {sorted(a.split('/')[4] for a in addresses)}")
        story.fail("home_in_use", node, "node")
        story.interrupt(step, process)


def test_a_lone_device_answers_as_it_did(tmp_path):
    compare(
        alone,
        tmp_path,
        "send that fails with usage: exits with 2",
        "status with no node: answer.running is a boolean",
        "node with a variable: listens at ['2']",
    )


def transfers(story):
    relay, alice, bob = story.people(2)
    out = ["--out", bob.home / "out", "--yes"]
    story.run("status of a relay", relay, "status")
    story.note("metrics", relay.metrics())
    story.run("join", alice, "join", relay.address)
    story.run("doctor", alice, "doctor")

    folder = alice.home / "folder"
    folder.mkdir()
    (folder / "link").symlink_to(random_file(folder, 1000))
    (bob.home / "out/folder").mkdir(parents=True)
    offer = story.run("send", alice, "send", folder, "--detach")
    story.run("wait", alice, "wait", offer["id"], "--timeout", "0", code="timeout", passing=())
    waiting = alice.spawn("wait", offer["id"])
    next_line(waiting)
    story.interrupt("wait", waiting)
    story.follow("wait that is interrupted", waiting, "error")
    story.run("status with an offer", alice, "status")
    story.run("receive under another name", bob, "receive", story.saved(offer["link"]), *out)
    story.run("wait to the end", alice, "wait", offer["id"], *TIMEOUT)

    offer = story.run("send a note", alice, "send", "--text", "hi", "--ticket", "-", "--detach")
    story.run("receive a note", bob, "receive", story.saved(offer["ticket"]), "--yes")
    alice.run("wait", offer["id"], *TIMEOUT)
    story.run("cancel too late", alice, "cancel", offer["id"])

    _, ticket = alice.offer(file := story.file())
    file.write_text("changed")
    story.fail("source_changed", bob, "receive", ticket, *out)

    upload, ticket = alice.offer(story.file(16 * MIB), "--limit-rate", "256KiB")
    reply = story.run("reply", bob, "receive", ticket, "--reply", "-", "--detach", *out)["reply"]
    imported = alice.run("import", story.saved(reply))
    # Whether the receiver has answered yet is a matter of timing.
    story.note("import", {**imported, "state": None, "note": None})
    story.note_once("a transfer under way", lambda: alice.transfer(upload), is_moving)
    story.fail("ticket_used", relay, "receive", ticket, *out)
    story.run("cancel", alice, "cancel", upload)
    story.fail("cancelled", alice, "wait", upload)

    inbox = bob.spawn("inbox", "--out", bob.home / "in", "--quota", "1MiB")
    opened = story.follow("inbox", inbox, "started")
    link = story.saved(opened["link"])
    story.run("send to an inbox", alice, "send", story.file(), "--to", link)
    story.follow("inbox", inbox, "complete")
    story.fail("limit", alice, "send", story.file(2 * MIB), "--to", link)
    alice.run("send", story.file(MIB - 2000), "--to", link, "--limit-rate", "1kB", "--detach")
    wait_until("the delivery has begun", lambda: len(deliveries(bob)) == 2)
    story.run(
        "cancel a delivery",
        bob,
        "cancel",
        next(t["id"] for t in deliveries(bob) if "seconds" not in t),
    )
    story.follow("inbox", inbox, "ended")
    story.note_once("status after all that", lambda: bob.run("status"), has_only_an_inbox)


def is_moving(transfer):
    return transfer["state"] == "transferring"


def deliveries(node):
    return [transfer for transfer in node.status("transfers") if "inbox" in transfer]


def has_only_an_inbox(status):
    return [t["direction"] for t in status["transfers"] if "seconds" not in t] == ["inbox"]


def test_transfers_are_reported_as_they_were(tmp_path):
    compare(
        transfers,
        tmp_path,
        "wait: exits with 3",
        "wait: progress.bytes_held is an integer",
        "receive under another name: complete.renamed[].to is a string",
        "status after all that: answer.transfers[].state can be failed",
    )


def is_acquainted(squad):
    devices = squad["devices"]
    return len(devices) > 1 and all(None not in device.values() for device in devices)


def squads(story):
    _, desk, phone, tablet = story.people(3)
    invited = story.run("invite", desk, "squad", "invite", "--yes")
    story.run("join", phone, "squad", "join", story.saved(invited["link"]), "--name", "phone")
    story.note_once("list", lambda: desk.run("squad", "list"), is_acquainted)
    phone.stop()
    # With no node running, the command stays to see who joins.
    inviting = phone.spawn("squad", "invite", "--yes", "--ticket", "-")
    invited = story.follow("invite with no node", inviting, "invited")
    tablet.run("squad", "join", story.saved(invited["invitation"]), "--name", "tablet")
    story.follow("invite with no node", inviting, "paired")
    inviting.wait(PATIENCE)
    wait_until("all know each other", lambda: len(desk.status("squad")) == 3)
    story.run("remove", desk, "squad", "remove", "tablet")
    wait_until("the tablet knows that it is out", lambda: len(tablet.status("squad")) == 1)
    story.note("list when removed", {"warning": tablet.run("squad", "list")["warning"]})
    again = desk.run("squad", "invite", "--yes", "--ticket", "-")["invitation"]
    story.fail("squad", tablet, "squad", "join", story.saved(again))
    story.run("leave", desk, "squad", "leave")


def test_squads_are_reported_as_they_were(tmp_path):
    compare(squads, tmp_path, "list: answer.devices[].presence[] is a float")


class Page:
    def __init__(self, story, node):
        self.story, self.node = story, node
        process = node.spawn("ui", "--out", node.home / "out")
        self.url = story.follow("ui", process, "ready")["url"]

    def fetch(self, method, path, body=None):
        """Returns the status, the content type and the body."""
        flags = ["-sS", "--noproxy", "*", "-X", method, "-w", r"\n%{http_code}\n%{content_type}"]
        flags += ["--data-binary", "@-"] if body else []
        reply = self.node.host.space.run("curl", *flags, self.url + path, text=body)
        text, status, kind = reply.rsplit("\n", 2)
        return status, kind, text

    def post(self, path, request, content=""):
        status, kind, text = self.fetch("POST", path, f"{json.dumps(request)}\n{content}")
        assert (status, kind) == ("200", "application/json"), f"POST {path}"
        return json.loads(text)

    def ask(self, step, path, request, content=""):
        # An optional field that got another name would be ignored, whatever its value.
        for field, spoilt in spoil(request):
            self.story.note(f"{step} with a wrong {field}", self.post(path, spoilt, content))
        answer = self.story.note(step, self.post(path, request, content))
        assert "done" in answer, f"{step}: {answer}"
        return answer["done"]

    def act(self, action, **fields):
        return self.ask(f"api/act {action}", "api/act", {"action": action, **fields})

    def squad(self, name, /, **fields):
        request = {"action": "squad", "request": {name: fields} if fields else name}
        return self.ask(f"api/act squad {name}", "api/act", request)

    def peek(self, request):
        return self.post("api/act", {"action": "squad", "request": request})["done"]

    def send(self, step, **terms):
        listing = {"entries": [{"path": "note.txt", "size": 2}], **terms}
        return self.ask(f"api/send {step}", "api/send", listing, "hi")

    def look(self):
        return self.post("api/act", {"action": "overview"})["done"]

    def draft(self, field):
        return self.look()["drafts"][0][field]

    def overview(self, step, is_so):
        return self.story.note_once(f"api/act overview {step}", self.look, is_so)


def spoil(request):
    """Each field in turn with a value that fits none."""
    for key, value in request.items():
        yield key, {**request, key: -0.5}
        if isinstance(value, dict):
            yield from ((inner, {**request, key: spoilt}) for inner, spoilt in spoil(value))


def page(story):
    _, alice, bob, phone = story.people(3)
    sender, receiver, guest = Page(story, alice), Page(story, bob), Page(story, phone)
    pages = [release.source / "src/ui/page" for release in RELEASES.values()]
    files = {path.name for folder in pages for path in folder.iterdir()}
    for path in ["", *files]:
        status, kind, _ = sender.fetch("GET", path)
        if status == "200":
            story.facts.add(f"GET /{path} gives {kind}")
    story.facts.add(f"GET without the secret gives {sender.fetch('GET', '../')[0]}")

    stranger = Page(story, story.lone_device(join=[]))
    stranger.overview("with no swarm", lambda seen: is_known(seen["squad"]))
    draft = stranger.send("with no swarm")
    story.note_once("a draft that failed", lambda: stranger.draft("error"), bool)
    stranger.act("dismiss", draft=draft)
    (hermit,) = story.swarm.servers(1, story.binary, join=[])
    stranger.act("join", addresses=[hermit.address])
    stranger.send("with too few relays")
    wait_until("the draft waits", lambda: "waiting" in (stranger.draft("step") or {}))
    story.note("a draft that waits", stranger.look()["drafts"])

    sender.send("a note", is_note=True, rate_limit=MIB)
    seen = sender.overview("with an offer", lambda seen: not seen["drafts"])
    link = seen["status"]["transfers"][0]["link"]
    sender.act("qr_code", text=link)
    ticket = receiver.act("find_offer", link=link)["ticket"]
    download = receiver.act("accept", ticket=ticket, folder=str(bob.home / "out"))
    bob.run("wait", download, *TIMEOUT)
    assert receiver.act("read_note", id=download) == "hi"
    receiver.act("decline", ticket=alice.offer(story.file())[1].read_text())

    inbox = receiver.act("open_inbox", folder=str(bob.home / "in"), quota=MIB, days=1)
    sender.send("to an inbox", inbox=sender.act("find_inbox", link=bob.transfer(inbox)["link"]))
    wait_until("the delivery has begun", lambda: deliveries(bob))
    assert Path(bob.run("wait", deliveries(bob)[0]["id"], *TIMEOUT)["path"], "note.txt").exists()

    slow = Transfer(alice, bob, 16 * MIB, "--limit-rate", "256KiB")
    story.note_once("api/act overview of routes", lambda: sender.look()["routes"], bool)
    receiver.act("cancel", id=slow.download)

    invited = receiver.act("invite", name="desk")
    guest.act("join_squad", link=invited["link"], name="phone")
    wait_until("the guest has knocked", lambda: "confirming" in guest.peek("follow_join"))
    guest.squad("follow_join")
    receiver.squad("follow_invitation", invitation=invited["invitation"], decision=True)
    wait_until("the guest is in", lambda: "joined" in guest.peek("follow_join"))
    guest.squad("follow_join")
    story.note_once("api/act overview of a squad", lambda: receiver.look()["squad"], is_acquainted)
    receiver.squad("list")

    invitation = receiver.squad("invite", name="desk", approved=False)
    joining = alice.spawn("squad", "join", story.saved(invitation), "--name", "laptop")
    story.follow("squad join", joining, "confirming")
    receiver.peek({"follow_invitation": {"invitation": invitation, "decision": True}})
    story.follow("squad join", joining, "paired")
    receiver.squad("remove", device="laptop")
    guest.squad("leave")


def is_known(squad):
    return None not in [squad["devices"][0][key] for key in ["last_seen", "next_day"]]


def test_the_page_has_the_routes_that_it_had(tmp_path):
    compare(
        page,
        tmp_path,
        "GET /style.css gives text/css; charset=utf-8",
        "api/send a note with a wrong rate_limit: answer.error.code can be store",
        "api/act overview of routes: answer.ID[][][].is_guard is a boolean",
    )


def experiments(story):
    node = story.lone_device()
    few = ["--users=6", "--devices=1", "--availability=1"]
    story.run("demo", node, "demo", story.file(), *few, "--out", node.home / "out")
    small = [*few, "--history=2", "--transfers=1", "--size=1kB", "--theta=1"]
    small += ["--model=uni", "--mode=default", "--sizes=72", "--round=1"]
    # Not the testbed, which plays 45 rounds of real time.
    names = "transit attacks completion exposure presence scale throughput prediction"
    for name in names.split():
        written = story.run(f"lab {name}", node, "lab", name, *small, "--out", node.home / name)
        story.facts.update(f"lab {name}: writes {file}" for file in written["files"])


def test_the_demo_and_the_lab_report_as_they_did(tmp_path):
    compare(experiments, tmp_path, "demo: complete.most_bytes_held is an integer")
