"""Attacks on real processes. Each is run on the first release too, where it must succeed."""

import sys
from collections import Counter

import pytest
from base58 import b58encode
from cryptography.exceptions import InvalidTag

import cells
import marker
from nodes import next_line, random_file
from released import NEW, RELEASES
from tickets import first_layer

OLD = RELEASES[1].binary
VERSIONS = pytest.mark.parametrize("binary", [OLD, NEW], ids=["release", "present"])


def start(swarm, binary, count):
    relays = swarm.servers(count, binary)
    for relay in relays:
        relay.wait_for_relays(count - 1)
    return relays, random_file(swarm.folder, 1)


def members(maker, file):
    return {b58encode(m.peer).decode(): m for m in first_layer(maker.offer(file)[1]).members}


def is_marked_for(entry, relay):
    try:
        cells.open_box(marker.mark(relay.peer), cells.ENVELOPE_LABEL, entry)
    except InvalidTag:
        return False
    return True


@VERSIONS
def test_a_marking_relay_does_no_better_than_a_guess(swarm, binary):
    relays, file = start(swarm, binary, 20)
    host = swarm.internet.server()
    addresses = [relay.address for relay in relays]
    cheat = next_line(
        swarm.spawn(host, sys.executable, marker.__file__, host.public_ip, *addresses)
    )
    listed = named = 0
    for maker in relays * 6:
        if member := members(maker, file).get(cheat["peer_id"]):
            suspects = [relay for relay in relays if is_marked_for(member.entry, relay)]
            listed += bool(suspects)
            named += suspects == [maker]
    print(f"it named the maker of {named} of the {listed} tickets that had a mark; a guess gets 5%")
    assert listed >= 15
    # A guess passes a quarter once in some thousand runs.
    assert named > listed / 2 if binary == OLD else named <= 1 + listed / 4


@VERSIONS
def test_sixty_tickets_list_their_makers_relay_like_any_other(swarm, binary):
    relays, file = start(swarm, binary, 36)
    maker = relays[-1]
    counts = Counter(peer for _ in range(60) for peer in members(maker, file))
    others = sorted(counts[relay.peer] for relay in relays[:-1])
    print(f"the maker is in {counts[maker.peer]} tickets, the others in {others}")
    if binary == OLD:
        assert counts[maker.peer] == 0 and others[0] == 0
    else:
        # A fair share is 16.7, give or take 3.5.
        assert all(2 <= count <= 34 for count in [counts[maker.peer], *others])
        assert maker.status("guards_used") == 2
