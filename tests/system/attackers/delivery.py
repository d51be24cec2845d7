"""A delivery that is proposed to an inbox, and never made. The inbox then keeps asking for it."""

import hashlib
import os
import time

import onion_pb2
import transfer_pb2

import cells
from spy import Spy, ip_of

LABEL = b"spores/1 transfer"


async def propose(spy: Spy, ticket: transfer_pb2.Ticket, way_back: str, avoid: list[str]) -> None:
    """The inbox's questions come through the relay `way_back`, and the proposal avoids some."""
    terms = transfer_pb2.Terms.FromString(ticket.terms)
    reply_key, context = cells.HPKE.create_sender_context(
        cells.HPKE.kem.deserialize_public_key(terms.public_key),
        info=hashlib.sha256(ticket.terms).digest(),
        psk=terms.secret,
        psk_id=LABEL,
    )
    key = cells.derive(context.export(LABEL, 32), "spores/1 from replier")
    relay, own = cells.Layer([spy.relays[way_back]]), cells.Layer([spy.own])
    tail = onion_pb2.Tail(
        first=relay.members,
        hops=[relay.forwarding_to(own), own.forwarding_to(own)],
        public_key=spy.own.onion_key,
        id=os.urandom(16),
    )
    header = transfer_pb2.ParcelHeader(
        id=ticket.tail.id,
        tail=tail.SerializeToString(),
        tail_number=1,
        reply_key=reply_key,
        serial=1,
        held_key=os.urandom(32),
    ).SerializeToString()
    summary = transfer_pb2.Summary(
        name="file", size=1 << 20, manifest_size=200, manifest_sha256=os.urandom(32)
    )
    proposal = transfer_pb2.Proposal(summary=summary, expires=int(time.time()) + 3600)
    letter = transfer_pb2.Letter(serial=1, ask=True, proposal=proposal).SerializeToString()
    parcel = transfer_pb2.Parcel(header=header, sealed=cells.seal(key, letter, header))
    members = sorted(ticket.tail.first.members, key=lambda member: ip_of(member.addresses) in avoid)
    await spy.send_packet(ticket.tail, members[0], parcel.SerializeToString())
