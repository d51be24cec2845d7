"""A client on py-libp2p against Rust nodes."""

import hashlib
import json
import sys
from pathlib import Path

import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from sampling_pb2 import Descriptor

import cells

CLIENT = Path(cells.__file__).with_name("client.py")
VECTORS = Path(__file__).parent.parent / "vectors"


@pytest.mark.parametrize("channel", ["noise", "tls"])
def test_the_client_is_served_and_its_cells_cross_two_relays(swarm, channel):
    relays = swarm.servers(3)
    # One of them is in a squad, so it has gossip to keep from the client.
    sibling = swarm.node(swarm.internet.server(), unlisted=True)
    relays[0].run("squad", "invite", "--yes", "--ticket", swarm.folder / "invitation")
    sibling.run("squad", "join", swarm.folder / "invitation")
    relays[0].wait_for_relays(2)

    host = swarm.internet.server()
    arguments = ["tour", channel, host.public_ip, relays[0].address]
    seen = json.loads(host.space.run(sys.executable, CLIENT, *arguments))
    assert seen["pings"] == 3
    assert seen["agent"] == "spores"
    assert {"/spores/por/1.0.0", "/spores/rps/1.0.0"} <= set(seen["protocols"])
    assert set(seen["signed_by"]) == {relay.peer for relay in relays}
    assert seen["cells_returned"] == [cells.CONTROL_CELL, cells.DATA_CELL]
    assert sum(relay.status("relayed_bytes") for relay in relays) == 2 * sum(seen["cells_returned"])
    assert seen["changed_cell"] == "VERDICT_REFUSED"
    assert not [name for name in seen["protocols"] if "meshsub" in name or "squad" in name]
    assert seen["private_protocols"] == []
    assert relays[0].status("relays_known") == 3, "it took the client's descriptor"


def test_the_client_peels_the_published_vector():
    vector = json.loads((VECTORS / "cell.json").read_text())
    cell, entry = (VECTORS / "cell.bin").read_bytes(), bytes.fromhex(vector["entry"])
    for hop in vector["hops"]:
        peeled = cells.peel(bytes.fromhex(hop["onion_private_key"]), entry, cell)
        assert hashlib.sha256(peeled.cell).hexdigest() == hop["peeled_sha256"]
        cell, entry = peeled.cell, b"".join(m.entry for m in peeled.instruction.forward.members[:1])
    key, boxed = peeled.instruction.deliver.private_key, cell[cells.HEADER + cells.ROUTE_AREA :]
    payload = bytes.fromhex(vector["payload"])
    assert cells.open_box(key, b"spores/1 payload", boxed)[4:].startswith(payload)


def test_the_client_refuses_a_changed_descriptor():
    key = Ed25519PrivateKey.generate()
    signed = cells.sign(key, Descriptor(identity=key.public_key().public_bytes_raw(), next_day=1))
    assert cells.verify(signed).next_day == 1
    signed.body = signed.body[:-1] + b"\x02"
    with pytest.raises(InvalidSignature):
        cells.verify(signed)
