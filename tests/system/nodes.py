"""The real binary, on the hosts of an `Internet`."""

import hashlib
import json
import os
import re
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from internet import PUBLIC_RANGE, Host, Internet, numbers

BINARY = Path(os.environ["BINARY"]).resolve()
EXAMPLES = Path(os.environ["EXAMPLES"])
MIB = 1 << 20
# Only there so that a broken build fails instead of hanging.
PATIENCE = 240
LISTEN = "/ip4/0.0.0.0/tcp/4001,/ip4/0.0.0.0/udp/4001/quic-v1"


def wait_until(what: str, is_so: Callable[[], object]) -> float:
    """Returns the seconds that it took."""
    start = time.monotonic()
    while not is_so():
        assert time.monotonic() - start < PATIENCE, f"gave up waiting until {what}"
        time.sleep(0.2)
    return time.monotonic() - start


def sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def random_file(folder: Path, size: int) -> Path:
    path = folder / f"file{next(numbers)}"
    path.write_bytes(os.urandom(size))
    return path


class Swarm(ExitStack):
    """Whatever it starts ends with it."""

    def __init__(self, folder: Path, looks_real: bool = False) -> None:
        super().__init__()
        self.folder = folder
        self.internet = Internet(looks_real)
        self.seed: str | None = None

    def spawn(self, host: Host, *command: str | Path) -> subprocess.Popen[str]:
        process = subprocess.Popen(
            host.space.command(*command), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def device(self, host: Host, binary: Path = BINARY, /, **settings: object) -> "Node":
        """A home that knows the seed, with no node running."""
        joining = {"join": self.seed} if self.seed else {}
        return Node(self, host, binary, {"treat_as_public": PUBLIC_RANGE, **joining, **settings})

    def node(self, host: Host, binary: Path = BINARY, /, **settings: object) -> "Node":
        """The first is the seed."""
        usual = {"listen": LISTEN, "metrics": "127.0.0.1:9464"}
        node = self.device(host, binary, **{**usual, **settings})
        node.start()
        self.seed = self.seed or node.address
        return node

    def servers(self, count: int, binary: Path = BINARY, /, **settings: object) -> list["Node"]:
        return [self.node(self.internet.server(), binary, **settings) for _ in range(count)]


class Node:
    def __init__(self, swarm: Swarm, host: Host, binary: Path, settings: dict[str, object]) -> None:
        self.swarm, self.host, self.binary = swarm, host, binary
        self.home = swarm.folder / f"home{next(numbers)}"
        self.home.mkdir()
        lines = [f"{name} = {json.dumps(value)}\n" for name, value in settings.items()]
        (self.home / "config.toml").write_text("".join(lines))

    def command(self, *arguments: str | Path) -> list[str | Path]:
        return [self.binary, "--home", self.home, "--json", *arguments]

    def spawn(self, *arguments: str | Path) -> subprocess.Popen[str]:
        return self.swarm.spawn(self.host, *self.command(*arguments))

    def start(self) -> None:
        self.process = self.spawn("node")
        self.peer: str = next_line(self.process)["peer_id"]
        self.address = f"/ip4/{self.host.public_ip}/tcp/4001/p2p/{self.peer}"

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def stop(self) -> None:
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0

    def run(self, *arguments: str | Path) -> Any:
        """Returns the last line of a command that must succeed."""
        output = self.host.space.run(*self.command(*arguments))
        return json.loads(output.splitlines()[-1])

    def fail(self, *arguments: str | Path) -> Any:
        """Returns the last line of a command that must fail."""
        process = self.spawn(*arguments)
        output = process.communicate(timeout=PATIENCE)[0]
        assert process.returncode, output
        return json.loads(output.splitlines()[-1])

    def send(self, *arguments: str | Path) -> tuple[subprocess.Popen[str], Path]:
        """The command, which is still running, and a file that holds its link."""
        process, link = self.spawn("send", *arguments), self.swarm.folder / f"link{next(numbers)}"
        link.write_text(next_line(process)["link"])
        return process, link

    def receive(self, link: Path, file: Path, *flags: str) -> None:
        self.run("receive", link, "--out", self.home / "out", "--yes", *flags)
        assert sha256(self.home / "out" / file.name) == sha256(file)

    def status(self, field: str) -> Any:
        return self.run("status")[field]

    def transfer(self, wanted: str) -> Any:
        return next(t for t in self.status("transfers") if t["id"] == wanted)

    def wait_for_relays(self, count: int) -> float:
        return wait_until(f"{count} relays are known", lambda: self.status("relays_known") >= count)

    def wait_to_be_reached(self, how: str) -> float:
        return wait_until(f"a node is reached {how}", lambda: self.status("reached") == how)

    def circuit_relays(self) -> list[str]:
        return re.findall(r"/p2p/(\w+)/p2p-circuit", " ".join(self.status("published_addresses")))

    def metrics(self) -> dict[str, int]:
        text = self.host.space.run("curl", "-fsS", "--noproxy", "*", "127.0.0.1:9464/metrics")
        return {name: int(value) for name, value in re.findall(r"(?m)^spores_(\w+) (\d+)$", text)}

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().split()
        return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")

    def peak_memory(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])

    def offer(self, file: Path, *flags: str) -> tuple[str, Path]:
        ticket = self.swarm.folder / f"ticket{next(numbers)}"
        return self.run("send", file, "--ticket", ticket, "--detach", *flags)["id"], ticket


def name_server(swarm: Swarm, *records: str) -> str:
    host = swarm.internet.server()
    flags = ["--no-daemon", "--no-resolv", "--no-hosts", "--conf-file=/dev/null", "--local=/test/"]
    swarm.spawn(host, "dnsmasq", *flags, *records)
    wait_until("names are served", lambda: host.space.run("ss", "-Hlun"))
    return host.public_ip


def next_line(process: subprocess.Popen[str]) -> Any:
    assert process.stdout
    return json.loads(process.stdout.readline())


class Transfer:
    def __init__(self, sender: Node, receiver: Node, size: int, *flags: str) -> None:
        self.sender, self.receiver = sender, receiver
        self.file = random_file(sender.swarm.folder, size)
        self.upload, ticket = sender.offer(self.file, *flags)
        self.out = receiver.home / "out"
        self.download = receiver.run("receive", ticket, "--out", self.out, "-y", "--detach")["id"]

    def bytes_done(self) -> int:
        return int(self.receiver.transfer(self.download)["bytes_done"])

    def wait_for_bytes(self, count: int) -> float:
        return wait_until(f"{count} bytes have arrived", lambda: self.bytes_done() >= count)

    def finish(self) -> float:
        """Returns the seconds that the receiver counted."""
        self.sender.run("wait", self.upload, "--timeout", str(PATIENCE))
        assert sha256(self.out / self.file.name) == sha256(self.file)
        return float(self.receiver.run("wait", self.download)["seconds"])
