"""Many identities at a few addresses, which name only each other and want to be guards.

    crowd.py COUNT OWN_IP,... RELAY,... SEED,...

It prints a line once it has called every relay, and then floods the seeds until it is ended.
"""

import asyncio
import json
import random
import resource
import sys
from contextlib import suppress

import census_pb2
import sampling_pb2
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

import cells
from spy import PORT, SAMPLING, describe
from wire import HUNG_UP, Connection, Peer, Stream, framed, in_background

CENSUS = "/spores/census/1.0.0"
FIRST_CALLS_TO_EACH = 24
# As many names as a swap may hold, and how many swaps a caller is sent unasked.
NAMES = 12
PUSHES = 6
# The flood slows to this, so that the homes get their share of two cores.
LATER_PAUSE = 0.1
LIFE = 3600


class Sybil:
    def __init__(self, ip: str, port: int, crowd: list["Sybil"]) -> None:
        self.crowd = crowd
        self.peer = Peer({SAMPLING: self.on_swap, CENSUS: self.on_census})
        self.body = describe(self.peer, X25519PrivateKey.generate(), ip, port)
        self.body.next_day = self.body.next_round = 100
        self.body.can_name = self.body.has_lane = True
        self.own = cells.sign(self.peer.identity, self.body)

    def swap(self, count: int) -> sampling_pb2.Swap:
        friends = [friend.own for friend in random.sample(self.crowd, count)]
        return sampling_pb2.Swap(own=self.own, others=friends, wanted=0)

    async def on_swap(self, stream: Stream) -> None:
        request = sampling_pb2.Swap.FromString(await stream.read_frame())
        answer = self.swap(request.names or NAMES)
        answer.greeting_answer.is_admitted = request.HasField("greeting")
        await stream.write(framed(answer.SerializeToString()))
        if not request.HasField("own"):
            in_background(self.push(stream.connection))

    async def push(self, connection: Connection) -> None:
        """A caller with no descriptor is someone's home, and takes no calls but over this."""
        frames = [self.swap(NAMES).SerializeToString() for _ in range(PUSHES)]
        with suppress(*HUNG_UP):
            await asyncio.gather(*(connection.ask(SAMPLING, frame) for frame in frames))

    async def on_census(self, stream: Stream) -> None:
        await stream.read_frame()
        entries = [
            census_pb2.ListEntry(peer=cells.peer_id(body), addresses=body.addresses, has_lane=True)
            for body in [self.body, *(friend.body for friend in self.crowd if friend is not self)]
        ]
        issued = self.body.issued_ms // 1000
        body = census_pb2.RelayList(issued=issued, entries=entries).SerializeToString()
        signature = self.peer.identity.sign(b"spores/1 relay list" + body)
        signed = census_pb2.SignedList(body=body, signature=signature).SerializeToString()
        answer = census_pb2.CensusResponse(list=signed, is_answer=True)
        await stream.write(framed(answer.SerializeToString()))

    async def call(self, relay: str) -> None:
        with suppress(*HUNG_UP):
            await self.peer.ask((relay, PORT), SAMPLING, self.swap(NAMES).SerializeToString())
        self.peer.hang_up()


async def main(count: str, own_ips: str, relay_ips: str, seed_ips: str) -> None:
    ips, relays = own_ips.split(","), relay_ips.split(",")
    crowd: list[Sybil] = []
    for number in range(int(count)):
        ip, port = ips[number % len(ips)], PORT + number
        crowd.append(Sybil(ip, port, crowd))
        await crowd[-1].peer.listen(ip, port)
    for relay in relays:
        callers = random.sample(crowd, FIRST_CALLS_TO_EACH)
        await asyncio.gather(*(sybil.call(relay) for sybil in callers))
    print(json.dumps("flooded"), flush=True)
    for _ in range(int(LIFE / LATER_PAUSE)):
        await random.choice(crowd).call(random.choice(seed_ips.split(",")))
        await asyncio.sleep(LATER_PAUSE)


if __name__ == "__main__":
    # Every relay keeps connections to several identities.
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    asyncio.run(main(*sys.argv[1:]))
