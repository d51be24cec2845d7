"""What anybody who holds a ticket can read in it."""

import base64
from pathlib import Path

import onion_pb2
import transfer_pb2


def read_ticket(ticket: Path) -> transfer_pb2.Ticket:
    text = "".join(ticket.read_text().splitlines()[1:-1]).replace(" ", "").upper()
    packed = base64.b32decode(text + "=" * (-len(text) % 8))
    return transfer_pb2.Ticket.FromString(packed[3:-8])


def first_layer(ticket: Path) -> onion_pb2.MemberList:
    return read_ticket(ticket).tail.first
