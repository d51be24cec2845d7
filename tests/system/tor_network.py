"""A private Tor network on this host, with a SOCKS port at the given address.

Each line on standard input stops that proxy or starts it again. It answers each with a line.
"""

import os
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from tor import start_network, unpack_tor


def main() -> None:
    unpack_tor(Path(os.environ["TOR"]))
    torrc = ["ExitPolicy accept *:4001"]
    with ExitStack() as stack:
        proxy = start_network(Namespace(relays=5, vote_after=30, torrc=torrc), stack)[0][-2]
        (proxy.dir / "torrc").write_text(proxy.read("torrc") + f"SocksPort {sys.argv[1]}\n")
        while True:
            proxy.proc.kill()
            proxy.proc.wait()
            print("down", flush=True)
            if not sys.stdin.readline():
                return
            (proxy.dir / "log").unlink()
            proxy.start(stack)
            proxy.wait_for("log", "Bootstrapped 100%")
            print("up", flush=True)
            sys.stdin.readline()


if __name__ == "__main__":
    main()
