"""A host with a SOCKS5 proxy on its loopback."""

import sys
from pathlib import Path

from nodes import Swarm, wait_until


class Proxy:
    address = "socks5://127.0.0.1:1080"

    def __init__(self, swarm: Swarm) -> None:
        self.host = swarm.internet.server()
        self.log, self.refused = swarm.folder / "proxy-log", swarm.folder / "refused"
        script = Path(__file__).with_name("socks_proxy.py")
        swarm.spawn(self.host, sys.executable, script, self.log, self.refused)
        wait_until("the proxy listens", lambda: self.host.space.run("ss", "-Hltn"))

    def hosts_by_user(self) -> dict[str, set[str]]:
        hosts: dict[str, set[str]] = {}
        for user, ip in map(str.split, self.log.read_text().splitlines()):
            hosts.setdefault(user, set()).add(ip)
        return hosts

    def refuse(self, user: str) -> None:
        self.refused.write_text(user)
