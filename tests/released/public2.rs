//! Names the documented items that the second release added. It is compiled, and never run.

#![allow(dead_code)]

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;
use spores::{
    Contact, ContactState, Content, Conversation, Daemon, Delivery, DeviceStatus, Direction, Error,
    ErrorKind, Event, Guest, HandReply, Incoming, Invitation, Mail, Offer, OfferOptions, Settings,
    SquadStatus, Status, TransferStatus,
};

macro_rules! implement {
    ($($name:ty),+: $($bounds:tt)+) => {{
        fn implements<T: $($bounds)+ + 'static>() {}
        $(implements::<$name>();)+
    }};
}

/// A pointer is not coerced to another type, as a reference would be.
macro_rules! fields {
    ($name:ty { $($field:ident: $kind:ty),+ $(,)? }) => {
        let _ = |value: $name| { $(let _: *const $kind = &raw const value.$field;)+ };
    };
}

fn traits() {
    implement!(Content: Send + Unpin);
    implement!(Incoming, Invitation, Guest, Delivery, HandReply: Clone + Send + Sync + Unpin);
    implement!(Delivery, HandReply, OfferOptions: Serialize + DeserializeOwned);
    implement!(Guest: Debug);
    implement!(OfferOptions: Copy + Debug + Default + Send + Sync);
    implement!(Event, SquadStatus, DeviceStatus, Contact, Conversation, Mail, ContactState:
        Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + Unpin);
    implement!(ContactState: Copy + Eq);
}

fn functions(path: &Path, text: &str) {
    let _: fn(&Path, Settings, &str) -> Result<Daemon, Error> = Daemon::unlock;
    let _: [Content; 6] = [
        Content::paths([path]),
        Content::paths(vec![PathBuf::new()]),
        Content::text(text),
        Content::text(String::new()),
        Content::stream(path, std::io::empty()),
        Content::stream(text, std::io::stdin()),
    ];
    let _: fn(Content, u64) -> Content = Content::limit_rate;
    let _: fn(Content) -> Content = Content::keep_attributes;
    let _: fn() -> OfferOptions = OfferOptions::ticket_only;
    let _: fn(OfferOptions, Duration) -> OfferOptions = OfferOptions::lasting;
    let _: fn(OfferOptions, u32) -> OfferOptions = OfferOptions::receivers;
    let _: fn(&Delivery) -> &[(String, String)] = Delivery::left_out;
    let _: fn(&Mail) -> Option<String> = Mail::text;
}

fn events(node: &Daemon) -> impl Stream<Item = Event> + Send + Unpin + 'static {
    node.events()
}

fn gives<T>(_: impl Future<Output = Result<T, Error>> + Send) {}

fn transfers(node: &Daemon, text: &str, path: &Path, offer: &Incoming) {
    gives::<()>(node.join(text));
    gives::<Offer>(node.offer(Content::text(text), OfferOptions::default()));
    gives::<Incoming>(node.inspect(text));
    gives::<String>(node.accept(offer, path));
    gives::<HandReply>(node.accept_by_hand(offer, path));
    gives::<Vec<u8>>(node.accept_into(offer, Vec::new()));
    gives::<()>(node.decline(offer));
    gives::<String>(node.import(text));
    gives::<()>(node.clear_history());
}

fn people(node: &Daemon, text: &str, path: &Path, conversation: &Conversation) {
    gives::<Offer>(node.open_inbox(path, 0_u64, OfferOptions::default()));
    gives::<Delivery>(node.deliver(text, Content::text(text)));
    gives::<Contact>(node.invite_contact(text, path));
    gives::<Contact>(node.add_contact(text, text, path));
    gives::<Vec<Contact>>(node.contacts());
    gives::<()>(node.remove_contact(text));
    gives::<Delivery>(node.send_to_contact(text, Content::text(text)));
    gives::<Delivery>(node.deliver_with_answers(text, Content::text(text), path));
    gives::<Delivery>(node.answer(text, Content::text(text)));
    gives::<Vec<Conversation>>(node.conversations());
    gives::<()>(node.mark_read(conversation));
}

fn squads(node: &Daemon, text: &str, invitation: &Invitation) {
    gives::<SquadStatus>(node.squad());
    gives::<Invitation>(node.invite(Some(text)));
    gives::<Guest>(node.await_guest(invitation));
    gives::<()>(node.admit(invitation));
    gives::<()>(node.refuse(invitation));
    gives::<()>(node.join_squad(text, Some(text), |_: &str| {}));
    gives::<()>(node.remove_device(text));
    gives::<()>(node.leave_squad());
}

fn structs() {
    fields!(Offer { unpublished: bool });
    fields!(Delivery { id: String, answers: Option<String> });
    fields!(HandReply { id: String, text: String, offline: bool });
    fields!(Incoming { name: String, bytes: u64, entries: u64, is_text: bool });
    fields!(Invitation { link: Option<String>, text: String });
    fields!(Guest { name: String, peer_id: String, safety_words: String });
    fields!(SquadStatus { devices: Vec<DeviceStatus>, warning: Option<String> });
    fields!(Status {
        swarm_name: Option<String>,
        announced: bool,
        proxied: bool,
        guards_used: usize,
        warnings: Vec<String>,
    });
    fields!(TransferStatus {
        bytes_per_second: Option<u64>,
        seconds_left: Option<u64>,
        unpublished: bool,
        receivers: Option<u32>,
        offer: Option<String>,
        contact: Option<String>,
        answers: Option<String>,
        nearby: bool,
        forward_secret: Option<bool>,
        size_is_rounded: bool,
    });
    fields!(DeviceStatus {
        peer_id: String,
        name: Option<String>,
        is_this_device: bool,
        online: bool,
        in_step: bool,
        last_seen: Option<u64>,
        presence: Vec<f64>,
        next_round: Option<f64>,
        next_day: Option<f64>,
        open_transfers: usize,
        bytes_in_custody: u64,
    });
    fields!(Contact {
        name: String,
        id: String,
        state: ContactState,
        link: Option<String>,
        unpublished: bool,
        safety_words: Option<String>,
        folder: String,
        new: usize,
        note: Option<String>,
        warning: Option<String>,
    });
    fields!(Conversation {
        id: String,
        contact: Option<String>,
        inbox: String,
        can_answer: bool,
        deliveries: Vec<Mail>,
    });
    fields!(Mail {
        id: String,
        direction: Direction,
        time: u64,
        name: String,
        bytes: u64,
        entries: u64,
        is_text: bool,
        path: Option<String>,
        new: bool,
    });
}

fn enums() {
    let _ = [ErrorKind::UnknownContact, ErrorKind::Locked, ErrorKind::WrongPassphrase];
    let _ =
        [ContactState::Invited, ContactState::Added, ContactState::Connected, ContactState::Ended];
    let _: fn(Status) -> Event = Event::Swarm;
    let _: fn(SquadStatus) -> Event = Event::Squad;
    let _: fn(TransferStatus) -> Event = Event::Transfer;
}

fn main() {}
