"""A SOCKS5 proxy on loopback that takes any password, and notes who asks for which host.

    socks_proxy.py LOG REFUSED

A user that is named in the file REFUSED is cut off and turned away, as by a bad exit of Tor's.
"""

import select
import socket
import socketserver
import sys
from pathlib import Path

LOG, REFUSED = map(Path, sys.argv[1:])
CONNECTED, HOST_UNREACHABLE = 0, 4


def is_refused(user: str) -> bool:
    return REFUSED.exists() and user in REFUSED.read_text().split()


class Handler(socketserver.BaseRequestHandler):
    def take(self, count: int) -> bytes:
        return bytes(self.request.recv(count, socket.MSG_WAITALL))

    def reply(self, status: int) -> None:
        self.request.sendall(bytes([5, status, 0, 1, 0, 0, 0, 0, 0, 0]))

    def handle(self) -> None:
        self.take(self.take(2)[1])
        self.request.sendall(bytes([5, 2]))
        if not (start := self.take(2)):
            return
        user = self.take(start[1]).decode()
        self.take(self.take(1)[0])
        self.request.sendall(bytes([1, 0]))
        request = self.take(10)
        ip = socket.inet_ntoa(request[4:8])
        with LOG.open("a") as log:
            print(user, ip, file=log)
        if is_refused(user):
            self.reply(HOST_UNREACHABLE)
            return
        with socket.create_connection((ip, int.from_bytes(request[8:]))) as far:
            self.reply(CONNECTED)
            self.carry(user, self.request, far)

    def carry(self, user: str, near: socket.socket, far: socket.socket) -> None:
        while not is_refused(user):
            for source in select.select([near, far], [], [], 0.2)[0]:
                if not (data := source.recv(1 << 16)):
                    return
                (far if source is near else near).sendall(data)


class Server(socketserver.ThreadingTCPServer):
    request_queue_size = 128


Server(("127.0.0.1", 1080), Handler).serve_forever()
