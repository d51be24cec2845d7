"""The downloads for Linux, in containers that hold nothing else."""

import json
import os
import secrets
from pathlib import Path

import pytest

import foreign
from internet import run

pytestmark = pytest.mark.portable


def demo_in(root, program):
    image = f"spores-test-{secrets.token_hex(4)}"
    run("sh", "-c", f"tar -C {root} -c . | docker import - {image}")
    try:
        container = ["docker", "run", "--rm", "--network=none", "--tmpfs=/tmp", "--user=1000"]
        return json.loads(run(*container, image, program, "--json", "demo").splitlines()[-1])
    finally:
        run("docker", "image", "rm", image)


def test_each_has_a_checksum():
    dist = Path(os.environ["DIST"])
    checked = run("env", "-C", dist, "sha256sum", "--check", "SHA256SUMS").splitlines()
    assert len(checked) == len(list(dist.iterdir())) - 1 == 5


def test_the_archive_runs_the_demo(tmp_path):
    assert demo_in(foreign.unpack("linux-x86_64", tmp_path), "/spores")["event"] == "complete"


def test_the_package_runs_the_demo(tmp_path):
    (package,) = Path(os.environ["DIST"]).glob("*_amd64.deb")
    (tmp_path / "var/lib/dpkg").mkdir(parents=True)
    run("dpkg", f"--root={tmp_path}", f"--log={tmp_path}/log", "--install", package)
    tmp_path.chmod(0o755)
    assert demo_in(tmp_path, "/usr/bin/spores")["event"] == "complete"
