"""go-libp2p, as kubo, on a host with no way out."""

import json
import os
import subprocess

from internet import Host, numbers
from nodes import Swarm

SETTINGS = {
    "Bootstrap": [],
    "AutoTLS.Enabled": False,
    "Routing.Type": "none",
    "Swarm.RelayService.Enabled": True,
    "Internal.Libp2pForceReachability": "public",
}


class Kubo:
    def __init__(self, swarm: Swarm, host: Host, algorithm: str = "ed25519") -> None:
        self.host = host
        folder = swarm.folder / f"kubo{next(numbers)}"
        self.command = ["env", "IPFS_TELEMETRY=off", f"IPFS_PATH={folder}", os.environ["KUBO"]]
        self.run("init", "--profile", "test,autoconf-off", "--algorithm", algorithm)
        start = f"/ip4/{host.public_ip}"
        self.tcp, self.quic = f"{start}/tcp/4001", f"{start}/udp/4001/quic-v1"
        addresses = [self.tcp, self.quic, f"{self.quic}/webtransport"]
        for name, value in {**SETTINGS, "Addresses.Swarm": addresses}.items():
            self.run("config", "--json", name, json.dumps(value))
        self.peer = self.run("config", "Identity.PeerID").strip()
        daemon: subprocess.Popen[str] = swarm.spawn(host, *self.command, "daemon")
        assert daemon.stdout and any("Daemon is ready" in line for line in daemon.stdout)

    def run(self, *arguments: str) -> str:
        return self.host.space.run(*self.command, *arguments)
