"""go-libp2p, as kubo, on a host with no way out."""

import hashlib
import json
import os
import subprocess

from internet import Host, numbers
from nodes import Swarm, wait_until

SETTINGS = {
    "Bootstrap": [],
    "AutoTLS.Enabled": False,
    "Swarm.RelayService.Enabled": True,
    "Internal.Libp2pForceReachability": "public",
}


class Kubo:
    def __init__(
        self, swarm: Swarm, host: Host, algorithm: str = "ed25519", routing: str = "none"
    ) -> None:
        self.host = host
        folder = swarm.folder / f"kubo{next(numbers)}"
        self.command = ["env", "IPFS_TELEMETRY=off", f"IPFS_PATH={folder}", os.environ["KUBO"]]
        self.run("init", "--profile", "test,autoconf-off", "--algorithm", algorithm)
        start = f"/ip4/{host.public_ip}"
        self.tcp, self.quic = f"{start}/tcp/4001", f"{start}/udp/4001/quic-v1"
        addresses = [self.tcp, self.quic, f"{self.quic}/webtransport"]
        for name, value in {
            **SETTINGS,
            "Routing.Type": routing,
            "Addresses.Swarm": addresses,
        }.items():
            self.run("config", "--json", name, json.dumps(value))
        self.peer = self.run("config", "Identity.PeerID").strip()
        daemon: subprocess.Popen[str] = swarm.spawn(host, *self.command, "daemon")
        assert daemon.stdout and any("Daemon is ready" in line for line in daemon.stdout)

    def run(self, *arguments: str, text: str | None = None) -> str:
        return self.host.space.run(*self.command, *arguments, text=text)

    def provide(self, swarm_name: str) -> None:
        """A swarm's key is the hash of this block."""
        key = self.run("block", "put", text=f"spores/1 swarm {swarm_name}")
        self.run("routing", "provide", key.strip())

    def providers(self, swarm_name: str) -> set[str]:
        digest = hashlib.sha256(f"spores/1 swarm {swarm_name}".encode()).hexdigest()
        # A CID in base 16: version 1, raw bytes, SHA-256.
        key = f"f01551220{digest}"
        return set(self.run("routing", "findprovs", "-n", "999", key).split())


def start_dht(swarm: Swarm) -> list[Kubo]:
    """Three nodes. The first has an RSA key, as IPFS's bootstrap nodes do."""
    keys = ["rsa", "ed25519", "ed25519"]
    nodes = [Kubo(swarm, swarm.internet.server(), key, "dhtserver") for key in keys]
    for one, other in zip(nodes, nodes[1:] + nodes[:1], strict=True):
        one.run("swarm", "connect", f"{other.tcp}/p2p/{other.peer}")

    def has_met() -> bool:
        tables = [node.run("stats", "dht", "wan") for node in nodes]
        return all(sum(other.peer in table for other in nodes) == 2 for table in tables)

    wait_until("the DHT's nodes have met", has_met)
    return nodes
