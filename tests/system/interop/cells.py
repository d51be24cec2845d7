"""Descriptors, layers and cells, as docs/protocol.md defines them."""

import os
from dataclasses import dataclass

import onion_pb2
import sampling_pb2
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pyhpke import AEADId, CipherSuite, KDFId, KEMId

CONTROL_CELL = 24_576
DATA_CELL = 286_720
SLOT = 2_176
ROUTE_AREA = 5 * SLOT
HEADER = 32
TAG = 16
FORWARD_SIZE = 2_048
DESCRIPTOR_LABEL = b"spores/1 descriptor"
ENVELOPE_LABEL = b"spores/1 envelope"
# The identity multihash of a protobuf that holds an Ed25519 key.
PEER_ID_PREFIX = bytes.fromhex("002408011220")

HPKE = CipherSuite.new(KEMId.DHKEM_X25519_HKDF_SHA256, KDFId.HKDF_SHA256, AEADId.CHACHA20_POLY1305)


def derive(key: bytes, label: str) -> bytes:
    return blake3(key, derive_key_context=label).digest()


def mac(key: bytes, text: bytes, length: int = 32) -> bytes:
    return blake3(text, key=key).digest(length)


def gcm(key: bytes, text: bytes, context: bytes = b"") -> bytes:
    return AESGCM(key).encrypt(bytes(12), text, context)


def open_gcm(key: bytes, sealed: bytes) -> bytes:
    return AESGCM(key).decrypt(bytes(12), sealed, b"")


def message_key(key: bytes, nonce: bytes) -> bytes:
    return mac(key, b"spores/1 message" + nonce)


def seal(key: bytes, text: bytes, context: bytes = b"") -> bytes:
    nonce = os.urandom(24)
    return nonce + gcm(message_key(key, nonce), text, context)


def box(public_key: bytes, label: bytes, text: bytes) -> bytes:
    encapsulated, context = HPKE.create_sender_context(
        HPKE.kem.deserialize_public_key(public_key), info=label
    )
    return encapsulated + gcm(context.export(label, 32), text)


def open_box(private_key: bytes, label: bytes, boxed: bytes) -> bytes:
    context = HPKE.create_recipient_context(
        boxed[:32], HPKE.kem.deserialize_private_key(private_key), info=label
    )
    return open_gcm(context.export(label, 32), boxed[32:])


def pad(message: bytes, size: int) -> bytes:
    return len(message).to_bytes(4) + message + os.urandom(size - 4 - len(message))


def sign(key: Ed25519PrivateKey, body: sampling_pb2.Descriptor) -> sampling_pb2.SignedDescriptor:
    encoded = body.SerializeToString()
    signature = key.sign(DESCRIPTOR_LABEL + encoded)
    return sampling_pb2.SignedDescriptor(body=encoded, signature=signature)


def verify(signed: sampling_pb2.SignedDescriptor) -> sampling_pb2.Descriptor:
    """Raises InvalidSignature unless the device that it names has signed it."""
    body = sampling_pb2.Descriptor.FromString(signed.body)
    key = Ed25519PublicKey.from_public_bytes(body.identity)
    key.verify(signed.signature, DESCRIPTOR_LABEL + signed.body)
    return body


def peer_id(descriptor: sampling_pb2.Descriptor) -> bytes:
    return PEER_ID_PREFIX + descriptor.identity


class Layer:
    def __init__(self, devices: list[sampling_pb2.Descriptor]) -> None:
        secret = os.urandom(32)
        self.cell_key = derive(secret, "spores/1 cell key")
        self.route_key = derive(secret, "spores/1 route key")
        self.members = onion_pb2.MemberList(
            members=[
                onion_pb2.Member(
                    peer=peer_id(device),
                    addresses=device.addresses,
                    entry=box(device.onion_key, ENVELOPE_LABEL, secret),
                )
                for device in devices
            ]
        )

    def forwarding_to(self, following: "Layer") -> onion_pb2.Hop:
        instruction = onion_pb2.Instruction(forward=following.members).SerializeToString()
        sealed = seal(self.route_key, pad(instruction, FORWARD_SIZE))
        return onion_pb2.Hop(cell_key=self.cell_key, sealed_instruction=sealed)


def refill(cell_key: bytes, nonce: bytes) -> bytes:
    return mac(cell_key, b"spores/1 refill" + nonce, SLOT)


def build(hops: list[onion_pb2.Hop], payload: bytes) -> bytes:
    nonces = [os.urandom(16) for _ in hops]
    keys = [message_key(hop.cell_key, nonce) for hop, nonce in zip(hops, nonces, strict=True)]

    area = bytes(ROUTE_AREA)
    for hop, nonce, next_key in zip(hops, nonces, keys[1:], strict=False):
        area = gcm(next_key, area[SLOT:] + refill(hop.cell_key, nonce))[:-TAG]
    filler = area[ROUTE_AREA - SLOT * (len(hops) - 1) :]

    header, area = os.urandom(HEADER), os.urandom(ROUTE_AREA)
    for hop, nonce, key in reversed(list(zip(hops, nonces, keys, strict=True))):
        slot = header + len(hop.sealed_instruction).to_bytes(2) + hop.sealed_instruction
        area = (slot + os.urandom(SLOT - len(slot)) + area)[: ROUTE_AREA - len(filler)] + filler
        filler = b""
        sealed = gcm(key, area + payload)
        header, area, payload = nonce + sealed[-TAG:], sealed[:ROUTE_AREA], sealed[ROUTE_AREA:-TAG]
    return header + area + payload


@dataclass
class Peeled:
    instruction: onion_pb2.Instruction
    cell: bytes


def peel(onion_key: bytes, entry: bytes, cell: bytes) -> Peeled:
    """Raises InvalidTag unless the entry is for this key and the cell is intact."""
    secret = open_box(onion_key, ENVELOPE_LABEL, entry)
    cell_key, nonce, tag = derive(secret, "spores/1 cell key"), cell[:16], cell[16:HEADER]
    plain = open_gcm(message_key(cell_key, nonce), cell[HEADER:] + tag)
    sealed = plain[HEADER + 2 :][: int.from_bytes(plain[HEADER : HEADER + 2])]
    padded = open_gcm(message_key(derive(secret, "spores/1 route key"), sealed[:24]), sealed[24:])
    return Peeled(
        onion_pb2.Instruction.FromString(padded[4:][: int.from_bytes(padded[:4])]),
        plain[:HEADER] + plain[SLOT:ROUTE_AREA] + refill(cell_key, nonce) + plain[ROUTE_AREA:],
    )
