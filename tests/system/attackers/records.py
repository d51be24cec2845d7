"""A flood of DHT records from one address, under many identities.

    records.py RECORDS IDENTITIES RELAY,...

Every relay is given every record. It prints how many puts were acknowledged.
"""

import asyncio
import json
import os
import sys
import time
from contextlib import suppress

import links_pb2
import squad_pb2
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from libp2p.kad_dht.pb import kademlia_pb2

import cells
from spy import PORT
from wire import HUNG_UP, Peer

KADEMLIA = "/spores/kad/1.0.0"
LIFE = 16 * 86_400


def new_put() -> bytes:
    key = Ed25519PrivateKey.generate()
    public_key = key.public_key().public_bytes_raw()
    body = links_pb2.LinkRecord(
        public_key=public_key, sequence=1, expires=int(time.time()) + LIFE, sealed=os.urandom(64)
    ).SerializeToString()
    signed = squad_pb2.Signed(body=body, signature=key.sign(b"spores/1 link record" + body))
    place = cells.derive(public_key, "spores/1 record key")[:16]
    record = kademlia_pb2.Record(key=place, value=signed.SerializeToString())
    put = kademlia_pb2.Message(type=kademlia_pb2.Message.PUT_VALUE, key=place, record=record)
    return put.SerializeToString()


async def put_all(peer: Peer, relay: str, puts: list[bytes]) -> int:
    done = 0
    with suppress(*HUNG_UP):
        for put in puts:
            await peer.ask((relay, PORT), KADEMLIA, put)
            done += 1
    return done


async def main(records: str, identities: str, relays: str) -> None:
    puts, count, done = [new_put() for _ in range(int(records))], int(identities), 0
    for number in range(count):
        peer = Peer()
        all_puts = (put_all(peer, relay, puts[number::count]) for relay in relays.split(","))
        done += sum(await asyncio.gather(*all_puts))
        peer.hang_up()
    print(json.dumps(done))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
