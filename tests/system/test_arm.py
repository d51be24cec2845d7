"""The download for ARM64, under an emulator, beside x86 nodes."""

import re

import pytest

import foreign
from nodes import MIB, Transfer

pytestmark = pytest.mark.portable


def test_it_carries_files_both_ways_with_the_processors_own_cryptography(swarm, monkeypatch):
    x86 = swarm.servers(8)[0]
    log = swarm.folder / "instructions"
    with monkeypatch.context() as logged:
        logged.setenv("QEMU_LOG", "in_asm")
        logged.setenv("QEMU_LOG_FILENAME", str(log))
        arm = swarm.node(swarm.internet.server(), foreign.arm(swarm.folder))
    for node in [x86, arm]:
        node.wait_for_relays(8)
    for ends in [(x86, arm), (arm, x86)]:
        Transfer(*ends, 4 * MIB).finish()
    assert set(re.findall(r"\b(aese|sha256h)\b", log.read_text())) == {"aese", "sha256h"}
