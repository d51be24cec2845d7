"""Just enough of libp2p for an attacker: TCP, multistream-select, Noise XX and yamux.

py-libp2p is too slow for hundreds of identities and for data cells, and hides the stream's timing.
"""

import asyncio
import struct
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from libp2p.security.noise.pb.noise_pb2 import NoiseHandshakePayload
from noise.connection import Keypair, NoiseConnection

import cells

MULTISTREAM = b"/multistream/1.0.0\n"
PING = "/ipfs/ping/1.0.0"
LONGEST_NOISE_TEXT = 65535 - 16
YAMUX_HEADER = struct.Struct(">BBHII")
DATA, WINDOW_UPDATE, YAMUX_PING = 0, 1, 2
SYN, ACK, FIN, RST = 1, 2, 4, 8
FIRST_WINDOW = 256 << 10
# How a peer's going away shows.
HUNG_UP = (OSError, EOFError)

Handler = Callable[["Stream"], Awaitable[None]]
running: set[asyncio.Task[None]] = set()


def in_background(work: Coroutine[object, object, None]) -> None:
    async def until_hung_up() -> None:
        with suppress(*HUNG_UP):
            await work

    task = asyncio.create_task(until_hung_up())
    running.add(task)
    task.add_done_callback(running.discard)


def framed(message: bytes) -> bytes:
    prefix, length = b"", len(message)
    while length >= 128:
        prefix += bytes([length & 127 | 128])
        length >>= 7
    return prefix + bytes([length]) + message


class Channel:
    """Bytes in both directions, with libp2p's frames on top."""

    def __init__(self, reader: asyncio.StreamReader) -> None:
        self.reader = reader

    async def write(self, data: bytes) -> None:
        raise NotImplementedError

    async def read_frame(self) -> bytes:
        """An empty frame only says that the other side is still reading."""
        length = shift = 0
        while True:
            (byte,) = await self.reader.readexactly(1)
            length |= (byte & 127) << shift
            shift = shift + 7 if byte >= 128 else 0
            if length and not shift:
                return await self.reader.readexactly(length)

    async def propose(self, protocol: str) -> None:
        name = f"{protocol}\n".encode()
        await self.write(framed(MULTISTREAM) + framed(name))
        if [await self.read_frame(), await self.read_frame()] != [MULTISTREAM, name]:
            raise ConnectionError(f"the peer does not speak {protocol}")

    async def agree(self, protocols: list[str]) -> str:
        await self.read_frame()
        await self.write(framed(MULTISTREAM))
        while True:
            name = await self.read_frame()
            for protocol in protocols:
                if name == f"{protocol}\n".encode():
                    await self.write(framed(name))
                    return protocol
            await self.write(framed(b"na\n"))


class Socket(Channel):
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        super().__init__(reader)
        self.writer = writer

    async def write(self, data: bytes) -> None:
        self.writer.write(data)

    def send_record(self, record: bytes) -> None:
        if not self.writer.is_closing():
            self.writer.write(len(record).to_bytes(2) + record)

    async def read_record(self) -> bytes:
        return await self.reader.readexactly(int.from_bytes(await self.reader.readexactly(2)))


class Connection(Channel):
    """A secured connection, which carries yamux streams once it has been started."""

    def __init__(self, socket: Socket, is_dialler: bool, handlers: dict[str, Handler]) -> None:
        super().__init__(asyncio.StreamReader())
        self.socket, self.is_dialler, self.handlers = socket, is_dialler, handlers
        self.noise = NoiseConnection.from_name(b"Noise_XX_25519_ChaChaPoly_SHA256")
        self.streams: dict[int, Stream] = {}
        self.next_stream = 1 if is_dialler else 2
        self.is_open = True

    async def start(self, identity: Ed25519PrivateKey) -> None:
        await (self.socket.propose("/noise") if self.is_dialler else self.socket.agree(["/noise"]))
        await self.shake_hands(identity)
        in_background(self.decrypt())
        await (self.propose("/yamux/1.0.0") if self.is_dialler else self.agree(["/yamux/1.0.0"]))
        in_background(self.demultiplex())

    async def shake_hands(self, identity: Ed25519PrivateKey) -> None:
        """The other side's identity is not checked: nobody deceives the attacker here."""
        static = X25519PrivateKey.generate()
        signed = b"noise-libp2p-static-key:" + static.public_key().public_bytes_raw()
        payload = NoiseHandshakePayload(
            identity_key=cells.PEER_ID_PREFIX[2:] + identity.public_key().public_bytes_raw(),
            identity_sig=identity.sign(signed),
        ).SerializeToString()
        if self.is_dialler:
            self.noise.set_as_initiator()
        else:
            self.noise.set_as_responder()
        self.noise.set_keypair_from_private_bytes(Keypair.STATIC, static.private_bytes_raw())
        self.noise.start_handshake()
        for turn, text in enumerate([b"", payload, payload]):
            if (turn % 2 == 0) == self.is_dialler:
                self.socket.send_record(bytes(self.noise.write_message(text)))
            else:
                self.noise.read_message(await self.socket.read_record())

    async def decrypt(self) -> None:
        try:
            while True:
                self.reader.feed_data(self.noise.decrypt(await self.socket.read_record()))
        finally:
            self.reader.feed_eof()

    async def write(self, data: bytes) -> None:
        self.send(data)

    def send(self, data: bytes) -> None:
        for start in range(0, len(data), LONGEST_NOISE_TEXT):
            self.socket.send_record(self.noise.encrypt(data[start : start + LONGEST_NOISE_TEXT]))

    def send_yamux(self, kind: int, flags: int, stream: int, value: int, data: bytes = b"") -> None:
        self.send(YAMUX_HEADER.pack(0, kind, flags, stream, value) + data)

    async def demultiplex(self) -> None:
        try:
            while True:
                header = await self.reader.readexactly(YAMUX_HEADER.size)
                _, kind, flags, number, value = YAMUX_HEADER.unpack(header)
                data = await self.reader.readexactly(value) if kind == DATA else b""
                if kind == YAMUX_PING and flags & SYN:
                    self.send_yamux(YAMUX_PING, ACK, 0, value)
                elif number and flags & SYN:
                    self.streams[number] = Stream(self, number)
                    self.send_yamux(WINDOW_UPDATE, ACK, number, 0)
                    in_background(self.serve(self.streams[number]))
                if stream := self.streams.get(number):
                    stream.on_frame(flags, data, value if kind == WINDOW_UPDATE else 0)
        finally:
            self.close()

    async def serve(self, stream: "Stream") -> None:
        try:
            protocol = await stream.agree([PING, *self.handlers])
            while protocol == PING:
                await stream.write(await stream.reader.readexactly(32))
            await self.handlers[protocol](stream)
        finally:
            stream.close()

    async def ask(self, protocol: str, request: bytes) -> bytes:
        stream = self.streams[self.next_stream] = Stream(self, self.next_stream)
        self.next_stream += 2
        self.send_yamux(WINDOW_UPDATE, SYN, stream.number, 0)
        if not self.is_open:
            stream.end()
        try:
            await stream.propose(protocol)
            await stream.write(framed(request))
            return await stream.read_frame()
        finally:
            stream.close()

    def close(self) -> None:
        self.is_open = False
        self.socket.writer.close()
        for stream in list(self.streams.values()):
            stream.end()


class Stream(Channel):
    def __init__(self, connection: Connection, number: int) -> None:
        super().__init__(asyncio.StreamReader(limit=1 << 20))
        self.connection, self.number = connection, number
        self.window, self.has_ended = FIRST_WINDOW, False
        self.has_changed = asyncio.Event()

    def on_frame(self, flags: int, data: bytes, credit: int) -> None:
        if data:
            self.reader.feed_data(data)
            self.connection.send_yamux(WINDOW_UPDATE, 0, self.number, len(data))
        self.window += credit
        self.has_changed.set()
        if flags & RST:
            self.end()
        elif flags & FIN:
            self.reader.feed_eof()

    async def write(self, data: bytes) -> None:
        while data:
            while not self.window and not self.has_ended:
                self.has_changed.clear()
                await self.has_changed.wait()
            if self.has_ended:
                raise ConnectionResetError
            length = min(len(data), self.window, LONGEST_NOISE_TEXT - YAMUX_HEADER.size)
            self.connection.send_yamux(DATA, 0, self.number, length, data[:length])
            self.window -= length
            data = data[length:]

    def close(self) -> None:
        if not self.has_ended:
            self.connection.send_yamux(WINDOW_UPDATE, FIN, self.number, 0)
        self.end()

    def end(self) -> None:
        self.has_ended = True
        self.connection.streams.pop(self.number, None)
        self.reader.feed_eof()
        self.has_changed.set()


class Peer:
    """One identity, which may dial and listen."""

    def __init__(self, handlers: dict[str, Handler] | None = None) -> None:
        self.identity = Ed25519PrivateKey.generate()
        self.handlers = handlers or {}
        self.dialled: dict[tuple[str, int], Connection] = {}
        self.locks: dict[tuple[str, int], asyncio.Lock] = {}

    async def listen(self, ip: str, port: int) -> None:
        def on_call(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            connection = Connection(Socket(reader, writer), False, self.handlers)
            in_background(connection.start(self.identity))

        self.server = await asyncio.start_server(on_call, ip, port)

    async def ask(self, address: tuple[str, int], protocol: str, request: bytes) -> bytes:
        async with self.locks.setdefault(address, asyncio.Lock()):
            if address not in self.dialled or not self.dialled[address].is_open:
                socket = Socket(*await asyncio.open_connection(*address))
                self.dialled[address] = Connection(socket, True, self.handlers)
                await self.dialled[address].start(self.identity)
        return await self.dialled[address].ask(protocol, request)

    def hang_up(self) -> None:
        for connection in self.dialled.values():
            connection.close()
