"""Someone with one address and no relay, who sends cells through honest relays and back."""

import asyncio
import os
import time
from collections.abc import Iterable

import onion_pb2
import sampling_pb2
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from multiaddr import Multiaddr

import cells
from wire import Peer, Stream, framed

RELAY = "/spores/por/1.0.0"
SAMPLING = "/spores/rps/1.0.0"
PORT = 4001
ACCEPTED = onion_pb2.RelayResponse(verdict=onion_pb2.VERDICT_ACCEPTED).SerializeToString()

Descriptor = sampling_pb2.Descriptor


def ip_of(addresses: Iterable[bytes]) -> str:
    return str(Multiaddr(next(iter(addresses))).value_for_protocol("ip4"))


def describe(peer: Peer, onion_key: X25519PrivateKey, ip: str, port: int) -> Descriptor:
    now = time.time()
    return Descriptor(
        identity=peer.identity.public_key().public_bytes_raw(),
        onion_key=onion_key.public_key().public_bytes_raw(),
        onion_key_until=int(now) + 86_400,
        addresses=[Multiaddr(f"/ip4/{ip}/tcp/{port}").to_bytes()],
        issued_ms=int(1000 * now),
        expires=int(now) + 86_400,
    )


def without_address(relay: Descriptor) -> Descriptor:
    return Descriptor(identity=relay.identity, onion_key=relay.onion_key)


async def read_for_ever(stream: Stream) -> None:
    while True:
        await stream.write(framed(b""))
        await asyncio.sleep(0.2)


class Spy:
    def __init__(self, ip: str) -> None:
        self.ip = ip
        self.peer = Peer({RELAY: self.on_cells})
        self.onion_key = X25519PrivateKey.generate()
        self.own = describe(self.peer, self.onion_key, ip, PORT)
        # By IP address.
        self.relays: dict[str, Descriptor] = {}
        # The payloads of the cells that have come.
        self.arrivals: list[bytes] = []

    async def start(self, relays: list[str]) -> None:
        """Relays are public, and each gives its descriptor to whoever asks."""
        await self.peer.listen(self.ip, PORT)
        greeting = sampling_pb2.Swap(wanted=0).SerializeToString()
        for ip in relays:
            answer = await self.peer.ask((ip, PORT), SAMPLING, greeting)
            self.relays[ip] = cells.verify(sampling_pb2.Swap.FromString(answer).own)

    async def on_cells(self, stream: Stream) -> None:
        while True:
            request = onion_pb2.RelayRequest.FromString(await stream.read_frame())
            peeled = cells.peel(self.onion_key.private_bytes_raw(), request.entry, request.cell)
            self.arrivals.append(peeled.cell[cells.HEADER + cells.ROUTE_AREA :])
            await stream.write(framed(ACCEPTED))

    async def offer(self, member: onion_pb2.Member, cell: bytes) -> None:
        request = onion_pb2.RelayRequest(entry=member.entry, cell=cell).SerializeToString()
        await self.peer.ask((ip_of(member.addresses), PORT), RELAY, request)

    async def send(self, path: list[Descriptor], size: int, label: bytes = b"") -> None:
        """Sends a cell along a path. Its payload begins with the label."""
        layers = [cells.Layer([relay]) for relay in path]
        following = [*layers[1:], layers[-1]]
        hops = [layer.forwarding_to(after) for layer, after in zip(layers, following, strict=True)]
        payload = label.ljust(size - cells.HEADER - cells.ROUTE_AREA, b"\0")
        await self.offer(layers[0].members.members[0], cells.build(hops, payload))

    async def send_packet(self, tail: onion_pb2.Tail, via: onion_pb2.Member, packet: bytes) -> None:
        """Sends a control cell to a tail's owner, through one member of its first layer."""
        room = cells.CONTROL_CELL - cells.HEADER - cells.ROUTE_AREA - 48
        payload = cells.box(tail.public_key, b"spores/1 payload", cells.pad(packet, room))
        await self.offer(via, cells.build(list(tail.hops), payload))

    async def park(self, path: list[str]) -> None:
        """Leaves a data cell in the queue of the last relay, for a device that does not exist."""
        nobody = Descriptor(identity=os.urandom(32), onion_key=self.own.onion_key)
        await self.send([*(self.relays[ip] for ip in path), nobody], cells.DATA_CELL)

    async def hold(self, paths: list[list[str]]) -> None:
        """Leaves a data cell in the queue of each path's last relay for two minutes.

        They are for a second identity, which seems to be reading them all that time.
        """
        reader = Peer({RELAY: read_for_ever})
        await reader.listen(self.ip, PORT + 1)
        last = describe(reader, self.onion_key, self.ip, PORT + 1)
        routes = [[*(self.relays[ip] for ip in path), last] for path in paths]
        await asyncio.gather(*(self.send(route, cells.DATA_CELL) for route in routes))

    async def hears_within(self, seconds: float) -> bool:
        heard, end = len(self.arrivals), time.monotonic() + seconds
        while len(self.arrivals) == heard and time.monotonic() < end:
            await asyncio.sleep(0.05)
        return len(self.arrivals) > heard
