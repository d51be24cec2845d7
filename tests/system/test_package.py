"""The Debian package, and the library's examples."""

from pathlib import Path

from internet import run
from nodes import BINARY, EXAMPLES, MIB, random_file, sha256

ROOT = Path(__file__).parents[2]


def test_the_package_has_a_working_binary_with_its_manual(tmp_path):
    package = run("env", f"BINARY={BINARY}", ROOT / "packaging/deb", tmp_path).strip()
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, tmp_path)
    usr = tmp_path / "usr"
    assert "/usr/bin/spores node" in (usr / "lib/systemd/user/spores.service").read_text()
    assert r"limit\-rate" in run("zcat", usr / "share/man/man1/spores-send.1.gz")
    completion = f"""source {usr}/share/bash-completion/completions/spores
        COMP_WORDS=(spores rec) COMP_CWORD=1; _spores spores rec spores; echo $COMPREPLY"""
    assert run("bash", "-c", completion) == "receive\n"
    assert run(usr / "bin/spores", "--version") == run(BINARY, "--version")


def test_the_examples_carry_a_file(swarm):
    swarm.servers(8)[0].wait_for_relays(7)
    file, out = random_file(swarm.folder, MIB), swarm.folder / "out"

    def start(name, path):
        device = swarm.device(swarm.internet.home())
        return swarm.spawn(device.host, EXAMPLES / name, device.home, swarm.seed, path)

    sender, receiver = start("send", file), start("receive", out)
    receiver.communicate(sender.stdout.readline(), timeout=240)
    assert (receiver.returncode, sender.wait(240)) == (0, 0)
    assert sha256(out / file.name) == sha256(file)


def test_the_example_of_contacts_greets_both_ways(swarm):
    swarm.servers(8)[0].wait_for_relays(7)

    def start(task, name, *card):
        device = swarm.device(swarm.internet.home())
        arguments = [device.home, swarm.seed, task, name, device.home / "in", *card]
        return swarm.spawn(device.host, EXAMPLES / "contact", *arguments)

    first = start("invite", "ben")
    second = start("add", "ann", first.stdout.readline())
    assert [one.stdout.readline() for one in [first, second]] == ['"hello"\n'] * 2
