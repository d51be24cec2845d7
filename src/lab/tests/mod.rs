//! Whole stories, on the real core. Times in here are simulated.

mod anonymity;
mod answers;
mod caps;
mod census;
mod cheats;
mod churn;
mod clocks;
mod contacts;
mod custody;
mod events;
mod fixtures;
mod forgetting;
mod guards;
mod inboxes;
mod interference;
mod layers;
mod lines;
mod links;
mod mishaps;
mod nearby;
mod offline;
mod owner;
mod prediction;
mod receivers;
mod regulars;
mod secrecy;
mod soak;
mod squads;
mod transfers;
mod unmask;

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use rand::Rng as _;

use owner::Tested;

use super::owner::Owned;
use super::{Conditions, Network, Power};
use crate::daemon::Settings;
use crate::protocol::endpoint::people::{Conversation, Recipient};
use crate::protocol::endpoint::squad::{Invitation, JoinProgress};
use crate::protocol::endpoint::transfer::Link;
use crate::protocol::endpoint::transfer::TransferStatus;
use crate::protocol::endpoint::transfer::{CHUNK_LEN, Manifest, Source, Ticket, TransferState};
use crate::protocol::endpoint::transfers::OfferOptions;
use crate::protocol::endpoint::{EndpointCommand, Routed};
use crate::protocol::error::Error;
use crate::protocol::node::{Config, Node, Query};
use crate::protocol::onion::TransferId;
use crate::protocol::time::Now;
use crate::protocol::transport::Face;

const ALICE: usize = 1;
const BOB: usize = 2;
/// The first device that is neither the seed nor an end.
const RELAYS: usize = 3;
const SOURCE: &str = "/files/report";
const COPY: &str = "/out/report";

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn config(changes: &[(&str, &str)]) -> Config {
    let mut settings = Settings::default();
    changes.iter().for_each(|(name, value)| settings.set(name, value).unwrap());
    settings.core()
}

/// A swarm whose devices have had time to find each other.
fn swarm(seed: u64, devices: usize, settings: &[(&str, &str)]) -> Network {
    let mut network = Network::new(seed, Conditions::default());
    for _ in 0..devices {
        network.add(config(settings));
    }
    network.run_for(seconds(10));
    network
}

/// A swarm in which Alice and Bob are never anyone's relays.
fn swarm_with_unlisted_ends(seed: u64, devices: usize, settings: &[(&str, &str)]) -> Network {
    let mut network = Network::new(seed, Conditions::default());
    for index in 0..devices {
        network.add(Config { unlisted: [ALICE, BOB].contains(&index), ..config(settings) });
    }
    network.run_for(seconds(10));
    network
}

struct Story {
    ticket: Ticket,
    upload: TransferId,
    download: TransferId,
}

impl Network {
    fn source(&mut self, sender: usize, size: usize) -> Source {
        let mut content = vec![0; size];
        self.rng.fill_bytes(&mut content);
        let manifest = Manifest::of("report", &content);
        self.devices[sender].files.insert(SOURCE.into(), content);
        Source { place: SOURCE.into(), manifest, rate_limit: None }
    }

    fn offer_source(&mut self, sender: usize, source: &Source) -> Ticket {
        self.issue(sender, |node, now| node.offer(now, source.clone(), OfferOptions::ticket_only()))
    }

    fn issue(
        &mut self,
        device: usize,
        work: impl Fn(&mut Node, Now) -> Result<Routed<Ticket>, Error>,
    ) -> Ticket {
        // Through its text, as a person would carry it.
        Ticket::parse(&self.once_routed(device, work).to_text()).unwrap()
    }

    fn once_routed<T>(
        &mut self,
        device: usize,
        work: impl Fn(&mut Node, Now) -> Result<Routed<T>, Error>,
    ) -> T {
        for _ in 0..600 {
            match self.with_node(device, &work).unwrap() {
                Ok(result) => return result,
                Err(_) => self.run_for(Duration::from_millis(100)),
            }
        }
        panic!("no route was found");
    }

    fn offer(&mut self, sender: usize, size: usize) -> Ticket {
        let source = self.source(sender, size);
        self.offer_source(sender, &source)
    }

    fn accept(&mut self, receiver: usize, ticket: &Ticket) -> TransferId {
        self.with_node(receiver, |node, now| node.accept(now, ticket, "/out".into())).unwrap()
    }

    /// The id that its maker has for a ticket's transfer, which must not have been forgotten.
    #[track_caller]
    fn id_of(&self, ticket: &Ticket) -> TransferId {
        let mut all = self.devices.iter().map(|device| device.node.endpoint().transfers());
        all.find_map(|transfers| transfers.id_of(ticket.tail.id())).unwrap()
    }

    fn cancel(&mut self, device: usize, ticket: &Ticket) {
        let id = self.id_of(ticket);
        self.with_node(device, |node, now| node.cancel(now, id));
    }

    fn answer(&mut self, ticket: Ticket) -> Story {
        Story { upload: self.id_of(&ticket), download: self.accept(BOB, &ticket), ticket }
    }

    /// Alice offers Bob so many chunks, and he accepts.
    fn begin(&mut self, chunks: usize) -> Story {
        let ticket = self.offer(ALICE, chunks * CHUNK_LEN);
        self.answer(ticket)
    }

    fn status(&self, device: usize, id: TransferId) -> TransferStatus {
        let device = &self.devices[device];
        device.node.transfer_status(device.local(self.now()), id).unwrap()
    }

    fn run_to_chunk(&mut self, story: &Story, chunks: usize) {
        let bytes = (chunks * CHUNK_LEN) as u64;
        let has_come =
            self.run_until(seconds(120), |net| net.status(BOB, story.download).bytes_done >= bytes);
        assert!(has_come, "{:?}", self.status(BOB, story.download));
    }

    fn run_to_end(&mut self, device: usize, id: TransferId) -> TransferStatus {
        let has_ended =
            self.run_until(seconds(600), |net| net.status(device, id).state.has_ended());
        assert!(has_ended, "{:?}", self.status(device, id));
        self.status(device, id)
    }

    /// Runs until Alice sees the end, by when Bob must have the very same bytes.
    fn finish(&mut self, story: &Story) -> Duration {
        let start = self.now().tick;
        assert_eq!(self.run_to_end(ALICE, story.upload).state, TransferState::Complete);
        assert!(
            self.devices[BOB].files[Path::new(COPY)]
                == self.devices[ALICE].files[Path::new(SOURCE)]
        );
        self.now().since(start)
    }

    /// The layers of relays from Alice to Bob, as device numbers.
    fn layers(&self, story: &Story) -> Vec<Vec<usize>> {
        let outward =
            self.devices[ALICE].node.endpoint().transfers().route(story.upload).unwrap().outward;
        let inward =
            self.devices[BOB].node.endpoint().transfers().route(story.download).unwrap().inward;
        let numbers = |layer: &Vec<_>| layer.iter().map(|peer| self.index_of(*peer)).collect();
        outward.iter().chain(&inward).map(numbers).collect()
    }

    fn invite(&mut self, host: usize, approved: bool) -> Invitation {
        let invitation =
            self.with_node(host, |node, now| node.invite(now, host.to_string(), approved));
        Invitation::parse(&invitation.unwrap().to_text()).unwrap()
    }

    /// Presents the invitation, and runs until there is an answer.
    fn present(&mut self, guest: usize, invitation: &Invitation) -> Result<JoinProgress, Error> {
        self.with_node(guest, |node, now| {
            node.join_squad(now, invitation.clone(), guest.to_string())
        })?;
        loop {
            self.run_for(seconds(1));
            let progress = self.with_node(guest, |node, now| node.joining(now))?;
            if progress != JoinProgress::Calling {
                return Ok(progress);
            }
        }
    }

    /// Makes a squad of these devices, each named by its number.
    fn pair(&mut self, devices: &[usize]) {
        for guest in &devices[1..] {
            let invitation = self.invite(devices[0], true);
            assert!(matches!(self.present(*guest, &invitation), Ok(JoinProgress::Joined { .. })));
        }
        self.run_for(seconds(10));
    }

    fn guards(&self, device: usize) -> BTreeSet<usize> {
        self.devices[device].guards().into_iter().map(|peer| self.index_of(peer)).collect()
    }

    fn members(&self, ticket: &Ticket) -> BTreeSet<usize> {
        ticket.tail.first().0.iter().map(|member| self.index_of(member.contact.peer)).collect()
    }

    fn open_inbox(&mut self, device: usize, options: OfferOptions) -> Ticket {
        self.issue(device, |node, now| node.open_inbox(now, "/out".into(), 1 << 30, options))
    }

    fn deliver(&mut self, sender: usize, inbox: &Ticket, size: usize) -> TransferId {
        let source = self.source(sender, size);
        self.with_node(sender, |node, now| node.deliver(now, inbox, source)).unwrap()
    }

    /// A reply to carry by hand, once the device has guards and names.
    fn reply_by_hand(&mut self, device: usize, ticket: &Ticket) -> (TransferId, String) {
        self.once_routed(device, |node, now| node.accept_by_hand(now, ticket, "/out".into()))
    }

    fn await_link(&mut self, device: usize, id: TransferId) -> Link {
        let link = |network: &Self| network.devices[device].node.endpoint().links().link(id);
        assert!(self.run_until(seconds(120), |network| link(network).is_some()));
        Link::parse(&link(self).unwrap()).unwrap()
    }

    fn look_up(&mut self, device: usize, link: &Link) -> Result<Ticket, Error> {
        loop {
            if let Some(text) = self.with_node(device, |node, now| node.look_up(now, link))? {
                return Ok(Ticket::parse(&text).unwrap());
            }
            self.run_for(Duration::from_millis(200));
        }
    }

    /// A source that no later one overwrites, and its content.
    fn letter(&mut self, sender: usize, size: usize) -> (Source, Vec<u8>) {
        let (source, files) = (self.source(sender, size), &mut self.devices[sender].files);
        let (place, content) =
            (format!("/files/{}", files.len()), files[Path::new(SOURCE)].clone());
        files.insert(place.clone().into(), content.clone());
        (Source { place: place.as_str().into(), ..source }, content)
    }

    fn write(&mut self, sender: usize, to: Recipient, size: usize) -> (TransferId, Vec<u8>) {
        let (source, content) = self.letter(sender, size);
        (self.with_node(sender, |node, now| node.write(now, to, source)).unwrap(), content)
    }

    fn copies(&self, device: usize, content: &[u8]) -> usize {
        let whole = self.devices[device].files.iter().filter(|(path, _)| path.ends_with("report"));
        whole.filter(|(path, copy)| path.starts_with("/out") && *copy == content).count()
    }

    #[track_caller]
    fn await_copy(&mut self, device: usize, content: &[u8], limit: u64) {
        assert!(self.run_until(seconds(limit), |net| net.copies(device, content) == 1));
        self.run_for(seconds(2));
    }

    fn conversations(&self, device: usize) -> Vec<Conversation> {
        self.devices[device].node.ask(self.now(), Query::Conversations).unwrap()
    }

    fn relayed_bytes(&self) -> u64 {
        self.devices.iter().map(|device| device.node.status(self.now()).relayed_bytes).sum()
    }

    fn switch_off_relays(&mut self, devices: &[usize], power: Power) {
        let relays = devices.iter().filter(|device| ![ALICE, BOB].contains(device));
        relays.for_each(|relay| self.set_power(*relay, power));
    }
}
