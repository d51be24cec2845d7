"""The setting `proxy`, with Tor."""

import json
import subprocess
import sys
import time
from pathlib import Path

from nodes import MIB, PATIENCE, name_server, next_line, random_file, wait_until
from proxied import Proxy

# The kernel's own neighbour discovery is no one's traffic.
NOT_KERNEL = "meta l4proto != ipv6-icmp"


def test_a_device_sends_and_receives_through_tor_and_nothing_goes_past_it(real_swarm):
    swarm, exit_host = real_swarm, real_swarm.internet.server()
    relays = swarm.servers(8)
    names = name_server(swarm, f"--address=/seed.test/{relays[0].host.public_ip}")
    exit_host.space.use_name_server(names)
    ip, script = exit_host.public_ip, Path(__file__).with_name("tor_network.py")
    tor = swarm.spawn(exit_host, sys.executable, script, f"{ip}:9050")
    swarm.callback(tor.terminate)

    def switch_proxy(to):
        print(file=tor.stdin, flush=True)
        assert tor.stdout.readline().strip() == to

    assert tor.stdout.readline().strip() == "down"
    host = swarm.internet.home()
    host.space.use_name_server(names)
    to_proxy = f"ip daddr {ip} tcp dport 9050"
    host.space.count_output(total=NOT_KERNEL, proxied=to_proxy)
    settings = {"proxy": f"socks5://{ip}:9050", "port_mapping": True, "listen": "0.0.0.0:4001"}
    device = swarm.device(host, join=[], bootstrap="/dnsaddr/ipfs.test", **settings)
    assert "the proxy at" in device.fail("join", "seed.test:4001")["message"]

    switch_proxy("up")
    assert "cannot look up a /dnsaddr" in device.fail("join", "--public")["message"]
    wait_until("it has joined", lambda: not device.spawn("join", "seed.test:4001").wait())
    assert "proxy" in device.fail("send", "--text", "x", "--nearby")["message"]
    file, start = random_file(swarm.folder, 4 * MIB), time.monotonic()
    device.receive(relays[1].send(file)[1], file)
    print(f"4 MiB were received through Tor in {time.monotonic() - start:.0f} s")

    # The setting is forgotten, and the proxy goes in the middle of a transfer.
    (device.home / "config.toml").write_text("")
    device.start()
    assert not host.space.run("ss", "-Hlntu") and device.status("proxied")
    sender, link = device.send(file, "--limit-rate", "500kB")
    receiver = relays[2].spawn("receive", link, "--out", relays[2].home / "out", "--yes")
    wait_until("it moves", lambda: next_line(receiver).get("bytes_done"))
    switch_proxy("down")
    assert "the proxy at" in device.status("warning")
    assert "the proxy at" in device.fail("send", file)["message"]
    tries = host.space.counted("proxied")["packets"]
    wait_until("it keeps trying", lambda: host.space.counted("proxied")["packets"] > tries + 60)
    switch_proxy("up")
    for process in [receiver, sender]:
        last = process.communicate(timeout=PATIENCE)[0].splitlines()[-1]
        assert json.loads(last)["event"] == "complete"
    device.stop()
    counts = [host.space.counted(name)["packets"] for name in ["total", "proxied"]]
    print(f"of {counts[0]} packets, {counts[1]} went to the proxy")
    assert counts[0] == counts[1]

    # The filter does see a device that has no proxy.
    (device.home / "config.toml").write_text('proxy = "none"')
    device.run("join", "seed.test:4001")
    assert host.space.counted("total")["packets"] > host.space.counted("proxied")["packets"]


def test_each_identity_has_credentials_of_its_own(swarm):
    relays, proxy = swarm.servers(6), Proxy(swarm)
    device = swarm.device(proxy.host, proxy=proxy.address)
    file = random_file(swarm.folder, 1000)
    device.receive(relays[1].send(file)[1], file)
    # One identity asks the seed for its list, one fills the seats, and one is the visitor.
    counts = sorted(map(len, proxy.hosts_by_user().values()))
    assert counts == [1, device.status("guards_used"), len(relays), len(relays)]


def test_a_command_with_a_proxy_does_not_use_a_node_that_has_none(swarm):
    node = swarm.node(swarm.internet.server())
    command = ["env", "SPORES_PROXY=127.0.0.1:9050", *node.command("send", "--text", "x")]
    done = subprocess.run(node.host.space.command(*command), capture_output=True, timeout=PATIENCE)
    assert done.returncode == 2 and b"does not use the proxy" in done.stdout
    assert node.status("transfers") == []
