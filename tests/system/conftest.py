import os
from pathlib import Path

import pytest

from internet import run
from nodes import Swarm
from released import RELEASES


@pytest.fixture(scope="session", autouse=True)
def sealed_off():
    if run("ip", "link", "show", "up") or os.getpid() != 1:
        pytest.exit("start these tests with tests/system/run, which seals them off", 1)
    for folder in ["/run/netns", "/etc/netns"]:
        Path(folder).mkdir(exist_ok=True)
        run("mount", "-t", "tmpfs", "tmpfs", folder)


@pytest.fixture
def swarm(tmp_path):
    with Swarm(tmp_path) as swarm:
        yield swarm


@pytest.fixture
def real_swarm(tmp_path):
    """At addresses that kubo and miniupnpd take for public."""
    with Swarm(tmp_path, looks_real=True) as swarm:
        yield swarm


@pytest.fixture(params=RELEASES, ids="release {}".format)
def release(request):
    return RELEASES[request.param]


@pytest.fixture(autouse=True)
def no_panic(capfd):
    """A panic in one of libp2p's tasks ends only a connection, and would go unnoticed."""
    yield
    assert "panicked at" not in capfd.readouterr().err
