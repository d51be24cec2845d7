"""The first minute in the page: each of the three ways, with no terminal."""

import re
from pathlib import Path

from selenium.webdriver.common.keys import Keys

from browser import Page, chromium
from kubo import start_dht
from nodes import MIB, next_line, random_file, sha256, wait_until

SOURCE = Path(__file__).parents[2] / "src"


def open_page(swarm, host, **settings):
    device = swarm.device(host, join=[], **settings)
    device.url = next_line(device.spawn("ui", "--out", device.home / "out"))["url"]
    launcher = device.home / "chromium"
    launcher.write_text(f'#!/bin/sh\nexec ip netns exec {host.space.name} chromium "$@"\n')
    launcher.chmod(0o700)
    return Page(swarm.enter_context(chromium(launcher)), device)


def take(page, file):
    page.shows("On offer")
    page.press("Accept")
    page.shows("Saved as")
    assert sha256(page.device.home / "out" / file.name) == sha256(file)


def test_by_the_public_swarm_and_by_an_invitation_in_a_picture(real_swarm):
    swarm, dht = real_swarm, start_dht(real_swarm)
    entry = {"bootstrap": dht[0].tcp}
    relays = swarm.servers(6, swarm_name="public", join=[], **entry)
    wait_until("all are announced", lambda: all(node.status("announced") for node in relays))
    alice, bob = (open_page(swarm, swarm.internet.home(), **entry) for _ in range(2))
    alice.shows("How is this device to reach others")
    alice.picture("choice")
    file = random_file(swarm.folder, MIB)
    alice.press("Send")
    alice.drop(file)
    alice.press("Make a link")
    alice.shows("Choose one, and it goes on")
    alice.picture("choice-on-the-way")
    alice.press("Find the swarm")
    link = alice.link()
    alice.press("Swarm")
    alice.press("Invite others")
    alice.shows("sporeswarm1")
    alice.picture("invitation")

    # Each goes into the wrong box first.
    bob.fill("address", link + Keys.ENTER)
    bob.shows("This link offers files")
    assert bob.find("#link").get_attribute("value") == link and bob.find("#link").is_displayed()
    bob.picture("moved")
    bob.press("See what is offered")
    bob.shows("Choose one, and it goes on")
    bob.find("#address-picture").send_keys(str(alice.photograph("#swarm-invitation .qr")))
    bob.shows('This leads into the swarm named "public"')
    bob.picture("invited")
    bob.press("Join")
    take(bob, file)


def test_nearby_by_a_picture_and_only_when_it_is_ticked(swarm):
    alice, bob = (open_page(swarm, host) for host in swarm.internet.room(2))
    file = random_file(swarm.folder, MIB)
    alice.press("Use nearby")
    alice.drop(file)
    alice.press("Make a link")
    alice.shows("Nearby: straight across this network, and not anonymous")
    alice.picture("nearby-link")
    bob.press("Receive")
    bob.find("#link-picture").send_keys(str(alice.photograph("#transfers .qr")))
    bob.shows("from a device nearby, which is not anonymous")
    bob.press("See what is offered")
    bob.shows("tick “Nearby”")
    bob.picture("nearby-unticked")
    assert not bob.device.status("transfers")
    bob.find("#receive-nearby").send_keys(Keys.SPACE)
    bob.press("See what is offered")
    take(bob, file)


def test_a_swarm_on_a_lan_is_joined_and_served_from_the_page(swarm):
    *hosts, own = swarm.internet.room(2)
    first = swarm.node(hosts[0], local=True)
    page = open_page(swarm, own)
    invitation = first.run("swarm", "invite")["text"]
    page.fill("address", invitation[:-1])
    page.shows("mistyped")
    page.fill("address", invitation + Keys.ENTER)
    page.shows("Only 1 of the 4 relays")
    page.press("Swarm")
    page.press("Relay for others")
    first.wait_for_relays(1)

    messages = [
        re.sub(r"\\\n\s*", "", text)
        for path in [*SOURCE.glob("protocol/**/*.rs"), *SOURCE.glob("daemon/service/*.rs")]
        for text in re.findall(
            r'(?s)"((?:[^"\\]|\\.)*)"', re.sub(r"(?m)^\s*//.*", "", path.read_text())
        )
        if "`spores " in text
    ]
    script = (
        "const [all, done] = arguments; import('./words.js').then((m) => done(all.map(m.remark)))"
    )
    shown = page.front().execute_async_script(script, messages)
    assert len(shown) > 15 and not [text for text in shown if re.search(r"`spores|--[a-z]", text)]
