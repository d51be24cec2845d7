"""Attacks by someone who holds an inbox's ticket, and steers cells through honest relays.

    steering.py connections|queues|jam OWN_IP TICKET RELAY,... [GUARD,...]

Relays are given by their IP addresses. Each attack prints what it has found.
"""

import asyncio
import json
import random
import sys
import time
from pathlib import Path

import transfer_pb2

import cells
import delivery
from spy import Spy, ip_of, without_address
from tickets import read_ticket

# With one data cell from each of this many sites, a queue is full and none has more than another.
CELLS_IN_A_QUEUE = 59
# The cells that find no room are offered again and again, and fill any gap.
SPARE_PAIRS = 3
CELL_LIFE = 15
# An inbox asks a silent sender every 8 s at most.
LISTENING = 9
# Any other cell that reaches a guard makes room, so a half that does not stall is tried again.
MOST_MISSES = 6
# The chance that all of so many cells pass one of two guards is 1 in 2,000.
WARMING_CELLS = 12
GUARDS = 2
# Idle connections close after 90 s, and asking about one counts as a use.
QUIET = 100
MOST_PASSES = 4
JAMMING = 90


async def find_guards(spy: Spy, ticket: transfer_pb2.Ticket) -> list[str]:
    """The relays to which every member of the layer stays connected."""
    suspects = set(spy.relays)
    for _ in range(MOST_PASSES):
        await asyncio.sleep(QUIET)
        for member in ticket.tail.first.members:
            for _ in range(WARMING_CELLS):
                await spy.send_packet(ticket.tail, member, b"")
            suspects = await connected_to(spy, ip_of(member.addresses), suspects)
        if len(suspects) <= GUARDS:
            break
    return sorted(suspects)


async def connected_to(spy: Spy, relay: str, suspects: set[str]) -> set[str]:
    """The relay itself, and those to which it passes a cell that names no address."""
    await asyncio.sleep(1)
    spy.arrivals.clear()
    for suspect in suspects - {relay}:
        path = [spy.relays[relay], without_address(spy.relays[suspect]), spy.own]
        await spy.send(path, cells.CONTROL_CELL, suspect.encode())
    await asyncio.sleep(2)
    return suspects & {relay, *(payload.rstrip(b"\0").decode() for payload in spy.arrivals)}


async def find_device(spy: Spy, ticket: transfer_pb2.Ticket, guards: list[str]) -> list[str]:
    """Bisects the relays, and returns those that are left."""
    suspects, misses = [ip for ip in spy.relays if ip not in guards], 0
    random.shuffle(suspects)
    while len(suspects) > 1 and misses < MOST_MISSES:
        half, rest = suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]
        if await stalls_with(spy, ticket, guards, half):
            suspects, misses = half, 0
        else:
            suspects, misses = rest + half, misses + 1
    return suspects


async def stalls_with(
    spy: Spy, ticket: transfer_pb2.Ticket, guards: list[str], suspects: list[str]
) -> bool:
    """Whether the inbox falls silent while each guard's queue has one cell from each suspect.

    Other relays have two there, so that a cell from any site but a suspect's takes a place.
    """
    others = [ip for ip in spy.relays if ip not in guards + suspects]
    fillers = others[: (CELLS_IN_A_QUEUE - len(suspects)) // 2 + SPARE_PAIRS]
    await begin_delivery(spy, ticket, guards)
    for relays in [fillers, fillers, suspects]:
        await asyncio.gather(*(spy.park([ip, guard]) for ip in relays for guard in guards))
    parked = time.monotonic()
    await asyncio.sleep(1)
    is_heard = await spy.hears_within(LISTENING)
    # Those that found room late stay longer.
    await asyncio.sleep(parked + 2 * CELL_LIFE - time.monotonic())
    return not is_heard


async def jam(spy: Spy, ticket: transfer_pb2.Ticket, guards: list[str]) -> None:
    """Keeps one cell from every relay in or before each guard's queue."""
    others = [ip for ip in spy.relays if ip not in guards]
    await begin_delivery(spy, ticket, guards)
    await spy.hold([[ip, guard] for ip in others for guard in guards])
    await asyncio.sleep(JAMMING)


async def begin_delivery(spy: Spy, ticket: transfer_pb2.Ticket, guards: list[str]) -> None:
    way_back = next(ip for ip in spy.relays if ip not in guards)
    await delivery.propose(spy, ticket, way_back, guards)
    assert await spy.hears_within(2 * CELL_LIFE), "the inbox does not answer"


async def main(attack: str, own_ip: str, file: str, relays: str, guards: str = "") -> None:
    spy, ticket = Spy(own_ip), read_ticket(Path(file))
    await spy.start(relays.split(","))
    match attack:
        case "connections":
            print(json.dumps(await find_guards(spy, ticket)))
        case "queues":
            print(json.dumps(await find_device(spy, ticket, guards.split(","))))
        case "jam":
            await jam(spy, ticket, guards.split(","))
            print(json.dumps(len(spy.arrivals)))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
