"""A command at a terminal, with someone to answer it."""

import os
import pty
import re
import select
import subprocess
from pathlib import Path

from nodes import PATIENCE, Node


class Terminal:
    def __init__(self, node: Node, *arguments: str | Path) -> None:
        self.keys, screen = pty.openpty()
        # `setsid` makes it the controlling terminal, where a passphrase is asked for.
        command = node.host.space.command(
            "setsid", "--ctty", node.binary, "--home", node.home, *arguments
        )
        self.process = subprocess.Popen(command, stdin=screen, stdout=screen, stderr=screen)
        os.close(screen)
        node.swarm.callback(os.close, self.keys)
        node.swarm.enter_context(self.process)
        node.swarm.callback(self.process.kill)
        self.unread = ""

    def shows(self, pattern: str) -> str:
        """Waits for it, in what has come since the last time."""
        while not (found := re.search(pattern, self.unread)):
            try:
                assert select.select([self.keys], [], [], PATIENCE)[0], self.unread
                self.unread += os.read(self.keys, 1 << 16).decode(errors="replace")
            except OSError as error:
                raise AssertionError(f"it ended without {pattern}: {self.unread}") from error
        self.unread = self.unread[found.end() :]
        return found[0]

    def answer(self, question: str, line: str) -> None:
        self.shows(question)
        os.write(self.keys, f"{line}\n".encode())
