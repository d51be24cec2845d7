"""A small internet of network namespaces, with home routers and no way out."""

import itertools
import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PUBLIC_RANGE = "198.18.0.0/15"
# Servers are in 198.18.0.0/16 and home routers in this, each in a /24 of its own.
ROUTERS = "198.19.0.0/16"
# For programs that take the range above for private. No route leads out to this one either.
REAL_ROUTERS = "11.128.0.0/9"

# Without the drop on input, a peer's early packet changes the port's mapping and no punch works.
ROUTER_RULES = """
table ip home {
  counter to_routers {}
  chain ports { type nat hook prerouting priority dstnat; }
  chain out { type nat hook postrouting priority srcnat; oifname "wan" masquerade %s; }
  chain in {
    type filter hook input priority filter
    ct state established,related accept
    iifname "wan" drop
  }
  chain through {
    type filter hook forward priority filter; policy drop
    iifname "lan" ip daddr %s counter name to_routers
    iifname "lan" accept
    ct state established,related accept
    ct status dnat accept
  }
}
"""

FIREWALL_RULES = """
table ip wall {
  chain in { type filter hook input priority filter; iifname "wan" ct state new drop; }
}
"""

OUTPUT_HOOK = "type filter hook output priority filter"

numbers = itertools.count(1)


def run(*command: str | Path, text: str | None = None) -> str:
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, f"{done.returncode}, {command}: {done.stdout}{done.stderr}"
    return done.stdout


class Namespace:
    def __init__(self) -> None:
        self.name = f"n{next(numbers)}"
        run("ip", "netns", "add", self.name)
        self.ip("link set lo up")

    def command(self, *command: str | Path) -> list[str | Path]:
        return ["ip", "netns", "exec", self.name, *command]

    def run(self, *command: str | Path, text: str | None = None) -> str:
        return run(*self.command(*command), text=text)

    def ip(self, *lines: str) -> None:
        run("ip", "-netns", self.name, "-batch", "-", text="\n".join(lines))

    def nft(self, rules: str) -> None:
        self.run("nft", "--file", "-", text=rules)

    def count_output(self, **matches: str) -> None:
        """Counts the packets that leave by anything but loopback, under each name."""
        counters = "".join(f"counter {name} {{}}\n" for name in matches)
        rules = "".join(f'oifname != "lo" {m} counter name {name}\n' for name, m in matches.items())
        self.nft(f"table inet tally {{\n{counters}chain out {{\n{OUTPUT_HOOK}\n{rules}}}\n}}")

    def counted(self, name: str) -> Any:
        listing = json.loads(self.run("nft", "--json", "list", "counters"))["nftables"]
        return next(c["counter"] for c in listing[1:] if c["counter"]["name"] == name)

    def use_name_server(self, ip: str) -> None:
        folder = Path("/etc/netns", self.name)
        folder.mkdir()
        (folder / "resolv.conf").write_text(f"nameserver {ip}\n")


@dataclass
class Host:
    space: Namespace
    public_ip: str
    router: Namespace | None = None

    def bytes_received(self) -> int:
        return int(self.space.run("cat", "/sys/class/net/wan/statistics/rx_bytes"))

    def bytes_sent_to_routers(self) -> int:
        """Only a punched hole lets anything through another home's router."""
        assert self.router
        return int(self.router.counted("to_routers")["bytes"])

    def forward_port(self, outer: int, inner: int) -> None:
        assert self.router
        target = f"{lan_of(self.router)}.2:{inner}"
        self.router.nft(f'add rule ip home ports iifname "wan" tcp dport {outer} dnat to {target}')


def lan_of(router: Namespace) -> str:
    number = int(router.name[1:])
    return f"10.{number // 256}.{number % 256}"


class Internet:
    def __init__(self, looks_real: bool = False) -> None:
        self.looks_real = looks_real
        self.core = Namespace()
        self.core.ip("link add bridge0 type bridge", "link set bridge0 up")
        self.sites = itertools.count(1)

    def new_ip(self, is_router: bool) -> str:
        site = next(self.sites)
        if self.looks_real:
            return f"11.{128 * is_router + site}.0.1"
        return f"198.{18 + is_router}.{site}.1"

    def server(self) -> Host:
        space, ip = Namespace(), self.new_ip(False)
        self.plug_in(space, ip)
        return Host(space, ip)

    def add_address(self, server: Host) -> str:
        """Gives a server a second address, in another range."""
        ip = self.new_ip(False)
        server.space.ip(f"address add {ip}/32 dev wan")
        return ip

    def firewalled_server(self) -> Host:
        host = self.server()
        host.space.nft(FIREWALL_RULES)
        return host

    def home(self, is_symmetric: bool = False) -> Host:
        space, router, ip = Namespace(), Namespace(), self.new_ip(True)
        self.plug_in(router, ip)
        lan = lan_of(router)
        router.ip(
            f"link add lan type veth peer name wan netns {space.name}",
            f"address add {lan}.1/24 dev lan",
            "link set lan up",
        )
        space.ip(
            f"address add {lan}.2/24 dev wan", "link set wan up", f"route add default via {lan}.1"
        )
        router.run("tee", "/proc/sys/net/ipv4/ip_forward", text="1")
        routers = REAL_ROUTERS if self.looks_real else ROUTERS
        router.nft(ROUTER_RULES % ("fully-random" if is_symmetric else "", routers))
        return Host(space, ip, router)

    def room(self, count: int) -> list[Host]:
        """Devices on one LAN, behind a router."""
        first = self.home()
        assert first.router
        router, lan, hosts = first.router, lan_of(first.router), [first]
        router.ip(
            "address flush dev lan",
            "link set lan down",
            "link set lan name port",
            "link add lan type bridge",
            "link set port master lan up",
            f"address add {lan}.1/24 dev lan",
            "link set lan up",
        )
        for number in range(3, count + 2):
            space = Namespace()
            router.ip(
                f"link add {space.name} type veth peer name wan netns {space.name}",
                f"link set {space.name} master lan up",
            )
            space.ip(f"address add {lan}.{number}/24 dev wan", "link set wan up")
            space.ip(f"route add default via {lan}.1")
            hosts.append(Host(space, first.public_ip, router))
        return hosts

    def renumber(self, home: Host) -> None:
        """As a provider does: the device behind the router is told nothing."""
        assert home.router
        old, home.public_ip = home.public_ip, f"198.19.{next(self.sites)}.1"
        home.router.ip(f"address del {old}/15 dev wan", f"address add {home.public_ip}/15 dev wan")

    def plug_in(self, space: Namespace, ip: str) -> None:
        self.core.ip(
            f"link add {space.name} type veth peer name wan netns {space.name}",
            f"link set {space.name} master bridge0 up",
        )
        space.ip(f"address add {ip}/{8 if self.looks_real else 15} dev wan", "link set wan up")
