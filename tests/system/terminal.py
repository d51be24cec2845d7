"""A command at a terminal, with someone to answer it."""

import os
import pty
import re
import select
import subprocess
from collections.abc import Sequence
from pathlib import Path

from nodes import PATIENCE, Node


class Terminal:
    def __init__(
        self, node: Node, *arguments: str | Path, program: Sequence[str | Path] = ()
    ) -> None:
        self.keys, screen = pty.openpty()
        # `setsid` makes it the controlling terminal, where a passphrase is asked for.
        program = program or [node.binary, "--home", node.home]
        command = node.host.space.command("setsid", "--ctty", *program, *arguments)
        self.process = subprocess.Popen(command, stdin=screen, stdout=screen, stderr=screen)
        os.close(screen)
        node.swarm.callback(os.close, self.keys)
        node.swarm.enter_context(self.process)
        node.swarm.callback(self.process.kill)
        self.unread = ""

    def shows(self, pattern: str) -> str:
        """Waits for it, in what has come since the last time."""
        while not (found := re.search(pattern, self.unread)):
            assert self.read(), f"it ended without {pattern}: {self.unread}"
        self.unread = self.unread[found.end() :]
        return found[0]

    def rest(self) -> str:
        """Waits for the command's end."""
        while self.read():
            pass
        return self.unread

    def read(self) -> bool:
        assert select.select([self.keys], [], [], PATIENCE)[0], self.unread
        try:
            self.unread += os.read(self.keys, 1 << 16).decode(errors="replace")
        except OSError:
            return False
        return True

    def type(self, keys: str) -> None:
        os.write(self.keys, keys.encode())

    def answer(self, question: str, line: str) -> None:
        self.shows(question)
        self.type(f"{line}\n")
