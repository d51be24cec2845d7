"""A relay that gives each caller an onion key of its own, to find it again in tickets.

    marker.py OWN_IP NODE...

It hands every NODE its mark, prints its own peer id, and then answers swaps for some minutes.
"""

import json
import sys
import time

import sampling_pb2
import trio
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from libp2p.abc import INetStream
from libp2p.peer.peerinfo import info_from_p2p_addr
from libp2p.utils.varint import encode_varint_prefixed
from multiaddr import Multiaddr

import cells
from client import RELAY, SAMPLING, Client, read_frame

LIFE = 240


def mark(caller: str) -> bytes:
    """The private onion key for the caller with this peer id."""
    return blake3(caller.encode()).digest()


class Marker(Client):
    def __init__(self, own_ip: str, node: str) -> None:
        super().__init__("noise", own_ip, node)
        self.issued_ms = 0
        self.host.set_stream_handler(RELAY, self.on_unserved_stream)

    def marked_swap(self, caller: str) -> bytes:
        body = self.descriptor()
        key = X25519PrivateKey.from_private_bytes(mark(caller)).public_key()
        # All marks have one date, so that gossip replaces none by another.
        body.onion_key, body.issued_ms, body.next_day = key.public_bytes_raw(), self.issued_ms, 50
        return sampling_pb2.Swap(own=cells.sign(self.identity, body), wanted=0).SerializeToString()

    async def on_swap(self, stream: INetStream) -> None:
        await read_frame(stream)
        caller = stream.muxed_conn.peer_id.to_base58()
        await stream.write(encode_varint_prefixed(self.marked_swap(caller)))
        await stream.close()

    async def hand_out_marks(self, nodes: list[str]) -> None:
        self.issued_ms = int(1000 * time.time())
        for node in nodes:
            self.node = info_from_p2p_addr(Multiaddr(node))
            await self.host.connect(self.node)
            await self.ask(SAMPLING, self.marked_swap(self.node.peer_id.to_base58()))


async def main(own_ip: str, *nodes: str) -> None:
    marker = Marker(own_ip, nodes[0])
    async with marker.host.run([marker.address]):
        # The second time all are connected, and it is over before gossip can overtake it.
        for _ in range(2):
            await marker.hand_out_marks(list(nodes))
        print(json.dumps({"peer_id": marker.host.get_id().to_base58()}), flush=True)
        await trio.sleep(LIFE)


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
