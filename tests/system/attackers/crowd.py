"""Many identities at a few addresses, which name only each other and want to be guards.

    crowd.py COUNT OWN_IP,... RELAY,...

It prints a line once it has called every relay, and then goes on until it is ended.
"""

import asyncio
import json
import random
import sys
from contextlib import suppress

import census_pb2
import sampling_pb2
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

import cells
from spy import PORT, SAMPLING, describe
from wire import HUNG_UP, Peer, Stream, framed

CENSUS = "/spores/census/1.0.0"
FIRST_CALLS_TO_EACH = 8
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
        answer = self.swap(request.names or request.wanted)
        answer.greeting_answer.is_admitted = request.HasField("greeting")
        await stream.write(framed(answer.SerializeToString()))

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
            await self.peer.ask((relay, PORT), SAMPLING, self.swap(12).SerializeToString())
        self.peer.hang_up()


async def main(count: str, own_ips: str, relay_ips: str) -> None:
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
        await random.choice(crowd).call(random.choice(relays))
        await asyncio.sleep(LATER_PAUSE)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
