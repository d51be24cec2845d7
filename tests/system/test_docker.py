"""The swarm of docker/compose.yaml, whose network is internal."""

import json
import secrets
from pathlib import Path

import pytest

from internet import run
from nodes import BINARY, MIB, PATIENCE, random_file, sha256, wait_until

SWARM = Path(__file__).parent.parent.parent / "docker" / "swarm"


@pytest.fixture
def project(monkeypatch):
    name = f"spores-test-{secrets.token_hex(4)}"
    monkeypatch.setenv("COMPOSE_PROJECT_NAME", name)
    monkeypatch.setenv("IMAGE", name)
    yield name
    run(SWARM, "down")
    run("docker", "image", "rm", name)


def containers(project, service):
    labels = [f"project={project}", f"service={service}"]
    filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
    return run("docker", "ps", "--quiet", *filters).split()


def inspect(name):
    return json.loads(run("docker", "inspect", name))[0]


def spores(container, *arguments):
    output = run("docker", "exec", container, "spores", "--json", *arguments)
    return json.loads(output.splitlines()[-1])


def test_a_file_crosses_containers_that_are_stopped_and_cut_off(project, tmp_path):
    run(SWARM, "up", "14")
    (seed,), (alice, bob, *relays) = containers(project, "seed"), containers(project, "relay")
    network = f"{project}_swarm"
    assert inspect(network)["Internal"]
    assert inspect(alice)["Config"]["User"] == "10001:10001"
    for end in [alice, bob]:
        wait_until("all are known", lambda end=end: spores(end, "status")["relays_known"] == 14)

    file, ticket = random_file(tmp_path, 24 * MIB), tmp_path / "ticket"
    run("docker", "cp", file, f"{alice}:/data/file")
    flags = ["--ticket", "/data/ticket", "--limit-rate", "1MiB", "--detach"]
    upload = spores(alice, "send", "/data/file", *flags)["id"]
    run("docker", "cp", f"{alice}:/data/ticket", ticket)
    receive = ["spores", "receive", "-", "--out", "/data/out", "--yes", "--detach"]
    run("docker", "exec", "--interactive", bob, *receive, text=ticket.read_text())

    def bytes_done():
        return spores(bob, "status")["transfers"][0]["bytes_done"]

    wait_until("it is under way", lambda: bytes_done() > MIB)
    stopped = [seed, relays[0]]
    run("docker", "stop", *stopped)
    for container in [relays[1], bob]:
        run("docker", "network", "disconnect", network, container)
    assert bytes_done() < 24 * MIB
    run("docker", "network", "connect", network, bob)

    seconds = spores(alice, "wait", upload, "--timeout", str(PATIENCE))["seconds"]
    run("docker", "cp", f"{bob}:/data/out/file", tmp_path / "copy")
    assert sha256(tmp_path / "copy") == sha256(file)
    assert [inspect(container)["State"]["ExitCode"] for container in stopped] == [0, 0]
    wait_until("it is healthy", lambda: inspect(alice)["State"]["Health"]["Status"] == "healthy")
    print(f"24 MiB at 1 MiB/s in {seconds:.0f} s; the image has {inspect(project)['Size']} B")


def test_one_command_starts_a_relay_for_a_swarm_with_a_name(project, monkeypatch):
    monkeypatch.setenv("NETWORK", "none")
    monkeypatch.setenv("SPORES_BOOTSTRAP", "127.0.0.1:1")
    run(SWARM, "public")
    try:
        logs = ["sh", "-c", f"docker logs {project} 2>&1"]
        wait_until("it has asked", lambda: "entered at /ip4/127.0.0.1/tcp/1" in run(*logs))
        assert spores(project, "status")["swarm_name"] == "public"
    finally:
        run("docker", "rm", "--force", project)
        run("docker", "volume", "rm", project)


def test_the_testbed_plays_containers_and_removes_them(project, tmp_path):
    def leftovers():
        listings = [["ps", "--all"], ["network", "ls"]]
        return [run("docker", *what, "--quiet", "--filter=name=spores-lab-") for what in listings]

    run(SWARM, "image")
    before = leftovers()
    setting = "--users 8 --devices 2 --history 4 --transfers 4 --size 1MiB --round 1"
    flags = [*setting.split(), "--model", "uni", "--availability", "0.9", "--out", tmp_path]
    output = run(BINARY, "lab", "testbed", "--json", "--containers", project, *flags)
    rows = [row for row in map(json.loads, output.splitlines()) if row["event"] == "result"]
    assert [row["rig"] for row in rows] == ["containers", "simulator"]
    assert all(row["delivered"] > 0 and row["finished"] > 0 for row in rows)
    assert leftovers() == before
