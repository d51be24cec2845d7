//! What the fuzzers and the property tests give their bytes to. It is no part of the library.
//!
//! Each target also wraps its input in whatever checksum, signature or cipher guards the parser,
//! as a hostile peer would, so that the parser itself is reached.
#![allow(clippy::unwrap_used, missing_docs)]

mod local;
#[cfg(test)]
mod tests;

use std::path::Component;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use rand::SeedableRng;
use sha1::Sha1;
use sha2::{Digest, Sha256};

pub use local::*;
#[cfg(test)]
pub(crate) use tests::{manifest_of_size, names, seeded};

pub use crate::net::fuzz::wire;
use crate::protocol::crypto::{PrivateKey, Rng, Secret};
use crate::protocol::dht::{DhtRecord, Signer};
use crate::protocol::endpoint::custody::Consignment;
use crate::protocol::endpoint::squad::{Invitation, Squad, SquadContext};
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Manifest, Summary, Ticket, armour};
use crate::protocol::endpoint::transfer::{chunk_span, chunks_in, read_reply, span_len};
use crate::protocol::identity::{Availability, Descriptor, Keys};
use crate::protocol::node::{Node, SwarmInvitation};
use crate::protocol::onion::{Cell, Peeled, Peeler, Route};
use crate::protocol::proto::{self, Shape};
use crate::protocol::relay::DhtProxy;
use crate::protocol::time::Now;
use crate::protocol::transport::{AddressPolicy, Connections, DhtEvent, Face, NetEvent, QueryId};
use crate::store::{Layout, Rules};

const NOW: Now = Now { tick: Duration::ZERO, wall: Duration::from_secs(1_800_000_000) };

fn rng() -> Rng {
    Rng::seed_from_u64(1)
}

fn node() -> Node {
    Node::start(crate::daemon::Settings::default().core(), &Default::default(), rng(), NOW).unwrap()
}

/// The input as a DHT record, as the terms and the content of a signed one, and as a request to a
/// proxy.
pub fn dht(input: &[u8]) {
    let (rng, whole) = (&mut rng(), Bytes::copy_from_slice(input));
    let signer = Signer::shared(&Secret::random(rng));
    let (terms, body) = input.split_first_chunk::<16>().unwrap_or((&[0; 16], input));
    let [sequence, expires] = [0, 1].map(|half| u64::from_be_bytes(terms.as_chunks().0[half]));
    let content = proto::link_content::Kind::Body(body[..body.len().min(4000)].into());
    let signed = signer.sign(NOW, sequence, expires, content.clone(), rng);
    assert!(signer.locator.open(&signed) == Some(content));

    let (mut node, mut proxy) = (node(), DhtProxy::default());
    let connections = &mut Connections::new(AddressPolicy::default(), 0);
    proxy.take(NOW, None, whole.clone(), connections);
    for value in [whole, [&signed.encoded[..], input].concat().into(), signed.encoded] {
        let record = DhtRecord::verify(value.clone());
        record.iter().for_each(|record| drop(signer.locator.open(record)));
        let (sender, key) = (node.peer(), record.map_or(signed.key, |record| record.key));
        proxy.on_found(NOW, QueryId(1), value.clone());
        node.handle_net(NOW, Face::Device, NetEvent::Dht(DhtEvent::Offered { sender, key, value }));
    }
    proxy.on_done(NOW, QueryId(1));
    proxy.advance(NOW, connections);
}

/// The input as a layer's instruction, as a tail, and as a packet.
pub fn cell(input: &[u8]) {
    let rng = &mut rng();
    let (keys, secret) = (Keys::generate(NOW, rng), Secret::random(rng));
    let entry = keys.published().0.seal_secret("spores/1 envelope", &secret, rng);
    let padded = [&(input.len() as u32).to_be_bytes(), input].concat();
    let sealed_instruction = secret.derive("spores/1 route key").seal(&padded, &[], rng);
    let member =
        proto::Member { peer: keys.peer().to_bytes(), addresses: vec![], entry: entry.into() };
    let tail = proto::Tail {
        first: Some(proto::MemberList { members: vec![member] }),
        hops: vec![proto::Hop {
            cell_key: secret.derive("spores/1 cell key").expose().into(),
            sealed_instruction,
        }],
        public_key: keys.published().0.as_bytes().into(),
        id: vec![0; 16],
    };
    if let Some(cell) = Route::from_tail(tail).and_then(|route| route.cell(&(), rng)) {
        let size = cell.clone().into_bytes().len();
        match Peeler::unkeyed().peel(&keys, &entry, cell) {
            Peeled::Refused | Peeled::Declined => panic!("the cell was sound"),
            Peeled::Forward(_, next) => assert_eq!(next.into_bytes().len(), size),
            Peeled::Deliver(arrival) => assert!(arrival.open(NOW, [&keys.squad]).is_none()),
            Peeled::Perform(request) => drop(request.open()),
            Peeled::Dropped => {}
        }
    }
    if let Some(cell) = Cell::parse(Bytes::copy_from_slice(input)) {
        assert!(matches!(Peeler::unkeyed().peel(&keys, &entry, cell), Peeled::Refused));
    }
    Route::parse_tail(input).into_iter().for_each(|tail| use_tail(tail, &keys));
    let connections = &mut Connections::new(AddressPolicy::default(), 0);
    DhtProxy::default().take(NOW, None, Bytes::copy_from_slice(input), connections);
    Consignment::parse(keys.peer(), 0, Bytes::copy_from_slice(input));
}

/// The input as a ticket's text, and as its body.
pub fn ticket(input: &[u8]) {
    for text in
        [crate::protocol::text::decode(input), armour::wrap(&input[..input.len().min(0xffff)])]
    {
        if let Ok(ticket) = Ticket::parse(&text) {
            assert_eq!(Ticket::parse(&ticket.to_text()).unwrap().hash(), ticket.hash());
            ticket.check_time(NOW).ok();
            ticket.summary().map(|summary| summary.room() + summary.pieces()).ok();
            use_tail(ticket.tail, &Keys::generate(NOW, &mut rng()));
        }
        if let Ok(link) = Link::parse(&text) {
            assert!(Link::parse(&link.to_text()) == Ok(link));
        }
        if let Ok(Some(found)) = SwarmInvitation::find(&text) {
            assert_eq!(SwarmInvitation::find(&found.to_text()).unwrap(), Some(found));
        }
        read_reply(&text).ok();
        Invitation::parse(&text).map(|invitation| invitation.to_text()).ok();
    }
}

/// The input as a whole manifest, and as its list of entries.
pub fn manifest(input: &[u8]) {
    let whole = Bytes::copy_from_slice(input);
    let entries = proto::Manifest::decode(whole.clone()).unwrap_or_default().entries;
    for manifest in [parse_as_told(whole.clone(), &entries), around(whole)].into_iter().flatten() {
        let chunks = chunks_in(manifest.summary.size);
        for chunk in (0..chunks).step_by(chunks as usize / 4 + 1) {
            let covered: usize = manifest.parts(chunk).map(|part| part.in_chunk.len()).sum();
            assert_eq!(covered, span_len(&chunk_span(chunk, manifest.summary.size)));
        }
        for rules in [Rules::default(), Rules { is_strict: true, folds: true }] {
            check_layout(&manifest, rules);
        }
    }
}

/// The input as a signed descriptor, and as the body of one.
pub fn descriptor(input: &[u8]) {
    let keys = Keys::generate(NOW, &mut rng());
    let identity = keys.identity().public().to_bytes().to_vec();
    // Of a field that comes twice, the last counts.
    let body =
        [input, &proto::Descriptor { identity, ..Default::default() }.encode_to_vec()].concat();
    let signed =
        proto::SignedDescriptor { signature: keys.sign(b"spores/1 descriptor", &body), body };
    for signed in [signed].into_iter().chain(proto::SignedDescriptor::decode(input)) {
        if let Some(descriptor) = Descriptor::verify(signed) {
            descriptor.is_current(NOW);
            let addresses = AddressPolicy::default().publishable(&descriptor.contact.addresses);
            assert!(addresses.len() <= descriptor.contact.addresses.len());
            assert!(descriptor.availability.next_day <= 100);
        }
    }
}

/// The input as a `Sync`, whose acts and notes a member of a squad of two then signs.
pub fn squad_log(input: &[u8]) {
    let Ok(mut sync) = proto::Sync::decode(input) else { return };
    let rng = &mut rng();
    let [own, sibling] = [(); 2].map(|()| Keys::generate(NOW, rng));
    let (mut acts, author) = (Vec::<proto::Signed>::new(), sibling.peer().to_bytes());
    let admit = |keys: &Keys| {
        let seal_key = keys.seal_key().public().as_bytes().to_vec();
        let admission =
            proto::Admission { device: keys.peer().to_bytes(), seal_key, name: "n".into() };
        proto::Act { change: Some(proto::act::Change::Admit(admission)), ..Default::default() }
    };
    let given = sync.acts.iter().take(4).filter_map(|act| proto::Act::decode(&act.body[..]).ok());
    for act in [admit(&sibling), admit(&own)].into_iter().chain(given) {
        let parents =
            Vec::from_iter(acts.last().map(|last| blake3::hash(&last.body).as_bytes().into()));
        let body = proto::Act { author: author.clone(), parents, ..act }.encode_to_vec();
        acts.push(proto::Signed { signature: sibling.sign(b"spores/1 squad act", &body), body });
    }
    let record = proto::SquadRecord { acts: acts.drain(..2).collect(), ..Default::default() };
    sync.acts.extend(acts);
    for signed in sync.notes.iter_mut().take(4) {
        signed
            .body
            .extend(proto::Note { author: author.clone(), ..Default::default() }.encode_to_vec());
        signed.signature = sibling.sign(b"spores/1 squad note", &signed.body);
    }
    let connections = &mut Connections::new(AddressPolicy::default(), 0);
    let context = &mut SquadContext { now: NOW, rng, keys: &own, connections };
    let mut squad = Squad::new(record, context);
    assert!(squad.is_sibling(&sibling.peer()));
    squad.on_sync(context, &sibling.peer(), sync);
    let (round, uptime) = (Duration::from_secs(86_400), Default::default());
    squad.review_presence(NOW, &uptime, round);
    let method = crate::protocol::availability::Method::Mixture;
    crate::protocol::availability::predict(&uptime, &squad.uptime(), method, round, NOW);
    for event in squad.take_events() {
        if let crate::protocol::endpoint::squad::SquadEvent::Guards(record) = event {
            use crate::protocol::endpoint::router::{GuardConfig, Sample};
            Sample::new(
                GuardConfig { count: 2, limit: 20 },
                Default::default(),
                Default::default(),
                0,
                NOW,
            )
            .merge(NOW, record);
        }
    }
    squad.advance(context);
}

/// Any tail that parses can be put behind two layers, and carries a cell.
fn use_tail(tail: Route, keys: &Keys) {
    let (rng, half) = (&mut rng(), Availability { next_round: 50, next_day: 50 });
    let layer = vec![Descriptor::issue(keys, vec![], half, 0)];
    let payload = PrivateKey::random(rng).public().as_bytes().to_vec();
    tail.behind(&[layer.clone(), layer], rng).cell(&payload, rng).unwrap();
}

/// A manifest with these entries, and all else to match.
fn around(entries: Bytes) -> Option<Manifest> {
    let size = each_entry(&entries).try_fold(0_u64, |sum, entry| sum.checked_add(entry.size))?;
    let chunk_count = Some(chunks_in(size)).filter(|count| *count <= 20_000)?;
    let chunk_hashes = Bytes::from(vec![0; 20 * chunk_count as usize]);
    let manifest = proto::Manifest {
        id: Bytes::new(),
        size,
        chunk_size: CHUNK_LEN as u32,
        chunk_count,
        hash: Sha1::digest(&chunk_hashes).to_vec().into(),
        chunk_hashes,
        entries: entries.clone(),
    };
    parse_as_told(manifest.encode_to_vec().into(), &entries)
}

fn parse_as_told(encoded: Bytes, entries: &Bytes) -> Option<Manifest> {
    let first = each_entry(entries).next()?;
    let summary = proto::Summary {
        name: String::from_utf8_lossy(&first.name).into(),
        size: proto::Manifest::decode(encoded.clone()).ok()?.size,
        manifest_size: encoded.len() as u64,
        manifest_sha256: Sha256::digest(&encoded).to_vec(),
        shape: 0,
        entries: each_entry(entries).count() as u64,
    };
    [Shape::File, Shape::Folder, Shape::Several].into_iter().find_map(|shape| {
        let summary =
            Summary::from_proto(proto::Summary { shape: shape.into(), ..summary.clone() });
        Manifest::parse(encoded.clone(), &summary.ok()?).ok()
    })
}

fn each_entry(entries: &Bytes) -> impl Iterator<Item = proto::Entry> + use<> {
    let mut rest = entries.clone();
    std::iter::from_fn(move || {
        (!rest.is_empty()).then(|| proto::Entry::decode_length_delimited(&mut rest).ok())?
    })
}

/// Every entry gets a path of its own, made of plain names that fit.
fn check_layout(manifest: &Manifest, rules: Rules) {
    let layout = Layout::new(manifest.clone(), rules, false);
    let mut paths = std::collections::BTreeSet::new();
    for (index, entry) in manifest.entries() {
        let path = layout.path(index);
        let is_plain = |part| matches!(part, Component::Normal(name) if name.len() <= 255);
        assert_eq!(
            path.components().filter(|part| is_plain(*part)).count(),
            entry.depth as usize + 1
        );
        let text = path.to_str().unwrap();
        assert!(
            !text.starts_with(['.', '/']) && !text.contains(crate::protocol::text::is_deceptive),
            "{text:?}"
        );
        assert!(paths.insert(rules.identity(text)), "{text:?}");
    }
}
