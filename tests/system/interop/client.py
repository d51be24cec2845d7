"""A SPORES peer on py-libp2p, which shares no code with the Rust one.

    client.py tour noise|tls|quic OWN_IP NODE [DECOY...]
    client.py request NODE FILE

`tour` pings, identifies and swaps with NODE, sends cells through its swarm and back, and prints
what it saw. Each DECOY is an address that it names as its own before the true one.
`request` writes a RelayRequest that NODE will accept.
"""

import json
import os
import sys
import time
from pathlib import Path

import onion_pb2
import sampling_pb2
import trio
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from libp2p import new_host
from libp2p.abc import INetStream, ISecureTransport
from libp2p.crypto import ed25519, x25519
from libp2p.custom_types import TProtocol
from libp2p.host.exceptions import StreamFailure
from libp2p.host.ping import PingService
from libp2p.identity.identify.pb.identify_pb2 import Identify
from libp2p.network.stream.exceptions import StreamError
from libp2p.peer.id import ID
from libp2p.peer.peerinfo import info_from_p2p_addr
from libp2p.security.noise.transport import Transport as Noise
from libp2p.security.tls.transport import TLSTransport
from libp2p.utils.varint import encode_varint_prefixed, read_varint_prefixed_bytes
from multiaddr import Multiaddr

import cells

RELAY = TProtocol("/spores/por/1.0.0")
SAMPLING = TProtocol("/spores/rps/1.0.0")
IDENTIFY = TProtocol("/ipfs/id/1.0.0")
# A node sends its request along with the protocol's name. Having refused the name, py-libp2p
# reads the request as another, and crashes if that is not UTF-8.
UNSERVED = [TProtocol("/spores/kad/1.0.0"), TProtocol("/libp2p/autonat/1.0.0")]
PRIVATE = [TProtocol(f"/meshsub/1.{minor}.0") for minor in range(4)] + [
    TProtocol("/floodsub/1.0.0"),
    TProtocol("/spores/squad/1.0.0"),
]
PATIENCE = 60


async def read_frame(stream: INetStream) -> bytes:
    """An empty frame only says that the other side is still reading."""
    while not (frame := await read_varint_prefixed_bytes(stream)):
        pass
    return frame


class Client:
    def __init__(self, channel: str, own_ip: str, node: str) -> None:
        self.identity, self.onion_key = Ed25519PrivateKey.generate(), X25519PrivateKey.generate()
        keys = ed25519.create_new_key_pair(self.identity.private_bytes_raw())
        security: dict[TProtocol, ISecureTransport] = (
            {TProtocol("/noise"): Noise(keys, x25519.create_new_key_pair().private_key)}
            if channel == "noise"
            else {TProtocol("/tls/1.0.0"): TLSTransport(keys)}
        )
        port = "udp/4001/quic-v1" if channel == "quic" else "tcp/4001"
        self.address = Multiaddr(f"/ip4/{own_ip}/{port}")
        self.host = new_host(key_pair=keys, sec_opt=security, enable_quic=channel == "quic")
        self.node = info_from_p2p_addr(Multiaddr(node))
        self.arrivals, self.arrived = trio.open_memory_channel[bytes](8)
        self.private_protocols: list[str] = []
        self.host.set_stream_handler(RELAY, self.on_cell)
        self.host.set_stream_handler(SAMPLING, self.on_swap)
        for protocol in UNSERVED:
            self.host.set_stream_handler(protocol, self.on_unserved_stream)
        for protocol in PRIVATE:
            self.host.set_stream_handler(protocol, self.on_private_stream)

    def descriptor(self, decoys: list[str] | None = None) -> sampling_pb2.Descriptor:
        now = int(time.time())
        return sampling_pb2.Descriptor(
            identity=self.identity.public_key().public_bytes_raw(),
            onion_key=self.onion_key.public_key().public_bytes_raw(),
            onion_key_until=now + 3600,
            addresses=[Multiaddr(a).to_bytes() for a in [*(decoys or []), self.address]],
            issued_ms=1000 * now,
            expires=now + 3600,
        )

    def own_swap(self, wanted: int) -> bytes:
        own = cells.sign(self.identity, self.descriptor())
        return sampling_pb2.Swap(own=own, wanted=wanted).SerializeToString()

    async def ask(self, protocol: TProtocol, request: bytes) -> bytes:
        stream = await self.host.new_stream(self.node.peer_id, [protocol])
        await stream.write(encode_varint_prefixed(request))
        response = await read_frame(stream)
        await stream.close()
        return response

    async def identify(self) -> Identify:
        """Empty if it fails, as it often does over QUIC: see docs/protocol.md."""
        try:
            stream = await self.host.new_stream(self.node.peer_id, [IDENTIFY])
            return Identify.FromString(await read_frame(stream))
        except (StreamFailure, StreamError):
            return Identify()

    async def swap(self, request: bytes) -> list[sampling_pb2.Descriptor]:
        """The node's own descriptor comes first."""
        answer = sampling_pb2.Swap.FromString(await self.ask(SAMPLING, request))
        return [cells.verify(signed) for signed in [answer.own, *answer.others]]

    async def relay(self, request: onion_pb2.RelayRequest) -> str:
        response = await self.ask(RELAY, request.SerializeToString())
        return onion_pb2.Verdict.Name(onion_pb2.RelayResponse.FromString(response).verdict)

    async def on_swap(self, stream: INetStream) -> None:
        await read_frame(stream)
        await stream.write(encode_varint_prefixed(self.own_swap(0)))
        await stream.close()

    async def on_cell(self, stream: INetStream) -> None:
        request = onion_pb2.RelayRequest.FromString(await read_frame(stream))
        peeled = cells.peel(self.onion_key.private_bytes_raw(), request.entry, request.cell)
        accepted = onion_pb2.RelayResponse(verdict=onion_pb2.VERDICT_ACCEPTED)
        await stream.write(encode_varint_prefixed(accepted.SerializeToString()))
        await stream.close()
        await self.arrivals.send(peeled.cell[cells.HEADER + cells.ROUTE_AREA :])

    async def on_unserved_stream(self, stream: INetStream) -> None:
        await stream.reset()

    async def on_private_stream(self, stream: INetStream) -> None:
        self.private_protocols.append(str(stream.get_protocol()))

    async def try_private_protocols(self) -> None:
        for protocol in PRIVATE:
            try:
                await self.host.new_stream(self.node.peer_id, [protocol])
            except StreamFailure:
                continue
            self.private_protocols.append(protocol)


def through(layers: list[list[sampling_pb2.Descriptor]], payload: bytes) -> onion_pb2.RelayRequest:
    """The last layer is told to forward to itself, since only a squad can make a Deliver."""
    sealed = [cells.Layer(devices) for devices in layers]
    following = [*sealed[1:], sealed[-1]]
    hops = [layer.forwarding_to(after) for layer, after in zip(sealed, following, strict=True)]
    entry = sealed[0].members.members[0].entry
    return onion_pb2.RelayRequest(entry=entry, cell=cells.build(hops, payload))


def random_payload(cell_size: int) -> bytes:
    return os.urandom(cell_size - cells.HEADER - cells.ROUTE_AREA)


async def tour(client: Client, decoys: list[str]) -> None:
    pings = await PingService(client.host).ping(client.node.peer_id, 3)
    identity = await client.identify()
    node, *others = await client.swap(client.own_swap(12))
    others = [other for other in others if other.next_day > 0]
    await client.try_private_protocols()

    # A device that is not there, at the decoys: the relay may try it before or after this one.
    absent = client.descriptor(decoys)
    absent.identity = Ed25519PrivateKey.generate().public_key().public_bytes_raw()
    last = [client.descriptor(), absent] if decoys else [client.descriptor()]
    returned = []
    for size in [cells.CONTROL_CELL] * 24 if decoys else [cells.CONTROL_CELL, cells.DATA_CELL]:
        payload = random_payload(size)
        request = through([layer for layer in [[node], others, last] if layer], payload)
        if await client.relay(request) == "VERDICT_ACCEPTED":
            returned += [size] if await client.arrived.receive() == payload else []
    request.cell = request.cell[:-1] + bytes([request.cell[-1] ^ 1])
    seen = {
        "pings": len(pings),
        "agent": identity.agent_version,
        "protocols": list(identity.protocols),
        "signed_by": [ID(cells.peer_id(device)).to_base58() for device in [node, *others]],
        "cells_returned": returned,
        "changed_cell": await client.relay(request),
        "private_protocols": client.private_protocols,
    }
    print(json.dumps(seen))


async def write_request(client: Client, file: Path) -> None:
    (node,) = await client.swap(sampling_pb2.Swap(wanted=0).SerializeToString())
    request = through([[node], [client.descriptor()]], random_payload(cells.CONTROL_CELL))
    file.write_bytes(request.SerializeToString())


async def main() -> None:
    match sys.argv[1:]:
        case ["tour", "noise" | "tls" | "quic" as channel, own_ip, node, *decoys]:
            client = Client(channel, own_ip, node)
            work = tour(client, decoys)
        case ["request", node, file]:
            client = Client("noise", "127.0.0.1", node)
            work = write_request(client, Path(file))
        case _:
            sys.exit(__doc__)
    with trio.fail_after(PATIENCE):
        async with client.host.run([client.address]):
            await client.host.connect(client.node)
            await work


if __name__ == "__main__":
    trio.run(main)
