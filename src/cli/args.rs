//! The command line's grammar and help.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, value_parser};
use libp2p::Multiaddr;

use super::values::{parse_assignment, parse_life, parse_rate, parse_round, parse_seconds};
use super::values::{parse_share, parse_size, typed_path};
use crate::daemon::parse_address;
use crate::protocol::endpoint::transfers::MAX_RECEIVERS;
use crate::protocol::relay::sampling::SwarmName;

/// Anonymous file transfer between everyday devices, with no server.
#[derive(Parser)]
#[command(name = "spores", version, after_help = "To see it work, with no set-up: spores demo")]
pub(super) struct Arguments {
    /// The folder with this device's keys and settings [default: the platform's data folder]
    #[arg(long, global = true, env = "SPORES_HOME", value_name = "DIR", display_order = 100, value_parser = typed_path())]
    pub home: Option<PathBuf>,
    /// Print one JSON object a line, and never ask anything
    #[arg(long, global = true, display_order = 101)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Send a file across a swarm on this machine while its devices go off and on
    Demo(DemoArguments),
    /// Open the web page, and start a node if none is running
    #[cfg(feature = "ui")]
    Ui(UiArguments),
    /// Run this device's node in the foreground
    Node(NodeArguments),
    /// Remember a swarm, and report whether it answers
    Join(JoinArguments),
    /// Bring others into this device's swarm
    #[command(subcommand)]
    Swarm(SwarmCommand),
    /// Offer files and print the link to hand to their receiver, or deliver them to an inbox or a contact
    Send(SendArguments),
    /// Take what a link or ticket offers
    Receive(ReceiveArguments),
    /// Open a drop box, and print the link by which anyone can deliver to it; or list what has come
    Inbox(InboxArguments),
    /// Answer a delivery whose sender allows it
    Answer(AnswerArguments),
    /// People with whom you exchange files again and again, by name
    #[command(subcommand)]
    Contact(ContactCommand),
    /// Take in a reply that was carried by hand
    Import {
        /// The file that `receive --reply` wrote, or - for standard input
        #[arg(value_name = "FILE", allow_hyphen_values = true, value_parser = typed_path())]
        source: PathBuf,
    },
    /// Pair your own devices, so that they hold transfers for each other
    #[command(subcommand)]
    Squad(SquadCommand),
    /// The relays that see this device's address
    #[command(subcommand)]
    Guards(GuardsCommand),
    /// Show the node, its swarm and its transfers
    Status {
        /// Print nothing, and fail unless a node runs and is connected to another
        #[arg(long)]
        check: bool,
    },
    /// Check the clock, permissions, disk, ports and swarm, and say how to mend what is wrong
    Doctor,
    /// Wait for a transfer to end
    Wait {
        /// The transfer's id, or the start of it
        id: String,
        /// Give up after this long, with exit status 3; the transfer goes on
        #[arg(long, value_name = "SECS", value_parser = parse_seconds)]
        timeout: Option<Duration>,
    },
    /// End a transfer, and erase its keys and partial data
    Cancel {
        /// The transfer's id, or the start of it
        id: String,
    },
    /// Have this device's node start whenever you log in to its desktop, or no longer
    Autostart {
        #[arg(value_parser = ["on", "off"])]
        state: String,
        /// Have that node publish no descriptor and relay nothing
        #[arg(long)]
        unlisted: bool,
    },
    /// Encrypt what this device stores. Commands then ask for the passphrase, or read the file that
    /// SPORES_PASSPHRASE_FILE names
    #[command(subcommand)]
    Passphrase(PassphraseCommand),
    /// What this device remembers of transfers that have ended
    #[command(subcommand)]
    History(HistoryCommand),
    /// Erase this device's keys and all that it stores. Received files stay
    Wipe {
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Run an experiment on the protocol, and write its data and plots
    #[cfg(feature = "lab")]
    Lab(Box<super::lab::LabArguments>),
    /// Print the script by which a shell completes these commands
    Completions { shell: clap_complete::Shell },
    /// Write the man pages, for a package
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

impl Command {
    /// Whether it may talk to other people's devices. `doctor` has its own words for that.
    pub fn joins_in(&self) -> bool {
        match self {
            #[cfg(feature = "lab")]
            Self::Lab(_) => false,
            Self::Demo(_) | Self::Status { .. } | Self::Swarm(_) | Self::Doctor => false,
            Self::Completions { .. } | Self::Manual { .. } => false,
            Self::Contact(ContactCommand::List) | Self::Passphrase(_) | Self::Autostart { .. } => {
                false
            }
            _ => true,
        }
    }

    /// Whether it holds a user's secrets.
    pub fn uses_home(&self) -> bool {
        match self {
            #[cfg(feature = "lab")]
            Self::Lab(_) => false,
            Self::Demo(_) | Self::Completions { .. } | Self::Manual { .. } => false,
            _ => true,
        }
    }
}

#[derive(Args)]
pub(super) struct UiArguments {
    /// The port on 127.0.0.1 [default: any that is free]
    #[arg(long, value_name = "N")]
    pub port: Option<u16>,
    /// The folder that the page suggests for what is received [default: your downloads folder]
    #[arg(long, value_name = "DIR", value_parser = typed_path())]
    pub out: Option<PathBuf>,
    /// Only print the address, and start no browser
    #[arg(long)]
    pub no_open: bool,
    /// The swarm is on a private network or on this machine
    #[arg(long)]
    pub local: bool,
}

#[derive(Args)]
pub(super) struct JoinArguments {
    /// An invitation, a file that holds one, - for standard input, or the address of any node in the
    /// swarm [default: ask]
    #[arg(value_name = "SOURCE", value_parser = typed_path())]
    pub sources: Vec<PathBuf>,
    /// Find the swarm of this name through the IPFS DHT, whose nodes see who asks
    #[arg(long, value_name = "NAME", num_args = 0..=1, default_missing_value = SwarmName::PUBLIC, value_parser = SwarmName::parse)]
    pub public: Option<SwarmName>,
    /// The swarm is on a private network or on this machine
    #[arg(long)]
    pub local: bool,
}

#[derive(Subcommand)]
pub(super) enum SwarmCommand {
    /// Print an invitation to this swarm, and its QR code
    Invite {
        /// Give addresses, even if the swarm has a name: for someone who uses a proxy
        #[arg(long)]
        addresses: bool,
    },
}

#[derive(Subcommand)]
pub(super) enum ContactCommand {
    /// Print a card for one person. It needs no network, and serves both directions for good
    Invite(ContactArguments),
    /// Take someone's card. It needs no network either
    Add {
        #[command(flatten)]
        contact: ContactArguments,
        /// A file that holds the card, or - for standard input [default: ask for it]
        #[arg(allow_hyphen_values = true, value_parser = typed_path())]
        source: Option<PathBuf>,
    },
    /// Show each contact, with its safety words
    List,
    /// End a contact's link for good. What they have sent stays
    Remove { name: String },
}

#[derive(Args)]
pub(super) struct ContactArguments {
    /// What you call them. Only this device knows it
    pub name: String,
    /// Each delivery of theirs lands in a new folder under this one
    #[arg(long, value_name = "DIR", default_value = ".", value_parser = typed_path())]
    pub out: PathBuf,
}

#[derive(Subcommand)]
pub(super) enum InboxCommand {
    /// Show what has come, by contact or conversation and newest first, and mark it as read
    List {
        /// Only conversations that have something new
        #[arg(long)]
        new: bool,
    },
}

#[derive(Subcommand)]
pub(super) enum PassphraseCommand {
    /// Encrypt this home, or change its passphrase. One that is lost cannot be recovered
    Set {
        /// The file that holds the new passphrase, or - for standard input [default: ask; for a home
        /// that has none, the file that SPORES_PASSPHRASE_FILE names]
        #[arg(long, value_name = "FILE", value_parser = typed_path())]
        new: Option<PathBuf>,
    },
    /// Decrypt this home for good
    Remove,
}

#[derive(Subcommand)]
pub(super) enum HistoryCommand {
    /// Forget the transfers that have ended, the list of what has come, and so how to answer strangers.
    /// The files stay
    Clear,
}

#[derive(Subcommand)]
pub(super) enum GuardsCommand {
    /// Give up the squad's guards and draw new ones. Do it only on a network that you trust: each
    /// new guard is another chance for an attacker
    Reset,
}

#[derive(Subcommand)]
pub(super) enum SquadCommand {
    /// Make an invitation for another of your devices. It works once, within an hour
    Invite(InviteArguments),
    /// Join the squad that made an invitation
    Join {
        /// A file that holds the link or invitation, or - for standard input [default: ask for it]
        #[arg(allow_hyphen_values = true, value_parser = typed_path())]
        source: Option<PathBuf>,
        /// What the others call this device [default: the machine's name]
        #[arg(long)]
        name: Option<String>,
        /// The swarm is on a private network or on this machine
        #[arg(long)]
        local: bool,
    },
    /// Show each device, when it was online and what it predicts
    List,
    /// Remove a device for good, and change the squad's key
    Remove {
        /// Its name, or its peer id
        device: String,
    },
    /// Take this device out of its squad
    Leave,
}

#[derive(Args)]
pub(super) struct InviteArguments {
    /// Write the whole invitation to this new file instead, for a device that has no swarm yet
    #[arg(long, value_name = "FILE", value_parser = typed_path())]
    pub ticket: Option<PathBuf>,
    /// Admit the first device that presents it, without asking
    #[arg(long, short)]
    pub yes: bool,
    /// What the others call this device, if this founds the squad [default: the machine's name]
    #[arg(long)]
    pub name: Option<String>,
}

#[derive(Args)]
pub(super) struct NodeArguments {
    /// Listen here [default: TCP and QUIC on every interface, on ports that are then kept]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub listen: Vec<Multiaddr>,
    /// Join the swarm that a node at this address belongs to, and remember it
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    pub join: Vec<Multiaddr>,
    /// Join the swarm of this name through the IPFS DHT, and announce this device there
    #[arg(long, value_name = "NAME", num_args = 0..=1, default_missing_value = SwarmName::PUBLIC, value_parser = SwarmName::parse)]
    pub public: Option<SwarmName>,
    /// Admit loopback and private addresses, for a LAN or a test
    #[arg(long)]
    pub local: bool,
    /// Publish no descriptor and relay nothing
    #[arg(long)]
    pub unlisted: bool,
    /// Relay again, after you chose to stop
    #[arg(long, conflicts_with = "unlisted")]
    pub relay: bool,
    /// Change any setting, as in --set theta=0.01
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_assignment)]
    pub set: Vec<(String, String)>,
}

#[derive(Args)]
pub(super) struct SendArguments {
    #[command(flatten)]
    pub what: ContentArguments,
    /// Deliver to the contact @NAME, or to the inbox whose link or ticket is in this file (- is standard input)
    #[arg(long, value_name = "SOURCE", conflicts_with_all = ["ticket", "expires"], allow_hyphen_values = true, value_parser = typed_path())]
    pub to: Option<PathBuf>,
    /// Let the inbox's owner answer, for 90 days. They can then tell when this device is online
    #[arg(long, requires = "to")]
    pub answers: bool,
    /// Each answer lands in a new folder under this one [default: this folder]
    #[arg(long, value_name = "DIR", requires = "answers", value_parser = typed_path())]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    pub options: OfferArguments,
    /// Let up to this many take it. They learn nothing of each other
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with_all = ["to", "nearby"], value_parser = value_parser!(u32).range(1..=i64::from(MAX_RECEIVERS)))]
    pub receivers: u32,
    /// Send straight to a device on this network, with no swarm. It is not anonymous
    #[arg(long, conflicts_with_all = ["to", "ticket"])]
    pub nearby: bool,
}

#[derive(Args)]
pub(super) struct AnswerArguments {
    /// The delivery's id, or the start of it, as `spores inbox list` shows it
    pub id: String,
    #[command(flatten)]
    pub what: ContentArguments,
}

#[derive(Args)]
pub(super) struct ContentArguments {
    /// Files and folders, which must stay as they are until received; - is standard input
    #[arg(value_name = "PATH", required_unless_present = "text", value_parser = typed_path())]
    pub paths: Vec<PathBuf>,
    /// Send a note instead. With -, or with no text, it is read from standard input
    #[arg(long, conflicts_with = "paths", num_args = 0..=1, default_missing_value = "-")]
    pub text: Option<String>,
    /// The name that standard input gets at the receiver
    #[arg(long, default_value = "stdin")]
    pub name: PathBuf,
    /// Send each file's time and executable bit too. They say something about you
    #[arg(long)]
    pub keep_attributes: bool,
    /// Send no more than this each second to each receiver, as in 2MiB
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    pub limit_rate: Option<u64>,
    /// Return once the running node has the job
    #[arg(long)]
    pub detach: bool,
}

#[derive(Args)]
pub(super) struct OfferArguments {
    /// Make no link, and write a self-contained ticket to this new file, or to standard output for -
    #[arg(long, value_name = "FILE", value_parser = typed_path())]
    pub ticket: Option<PathBuf>,
    /// How long it is good for, as in 12h or 1y. A ticket lasts a week at most
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = parse_life)]
    pub expires: Duration,
}

#[derive(Args)]
pub(super) struct ReceiveArguments {
    /// A file that holds the link or ticket, or - for standard input [default: ask for it]
    #[arg(allow_hyphen_values = true, value_parser = typed_path())]
    pub source: Option<PathBuf>,
    /// The folder to receive into, where nothing is overwritten, or - for standard output
    /// [default: this folder; a note is only shown]
    #[arg(long, value_name = "DIR", value_parser = typed_path())]
    pub out: Option<PathBuf>,
    /// Receive straight from a device on this network, with no swarm. It is not anonymous
    #[arg(long, conflicts_with = "reply")]
    pub nearby: bool,
    /// Accept without asking
    #[arg(long, short)]
    pub yes: bool,
    /// Write the reply to this new file, to carry by hand to `spores import`, instead of sending it
    #[arg(long, value_name = "FILE", value_parser = typed_path())]
    pub reply: Option<PathBuf>,
    /// Return once the running node has the job
    #[arg(long)]
    pub detach: bool,
}

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(super) struct InboxArguments {
    #[command(subcommand)]
    pub command: Option<InboxCommand>,
    /// Each delivery lands in a new folder under this one
    #[arg(long, value_name = "DIR", default_value = ".", value_parser = typed_path())]
    pub out: PathBuf,
    #[command(flatten)]
    pub options: OfferArguments,
    /// Take no more than this in all
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = parse_size)]
    pub quota: u64,
    /// Return once the running node has the job
    #[arg(long)]
    pub detach: bool,
}

#[derive(Args)]
pub(super) struct DemoArguments {
    /// The file or folder to send [default: 16 MiB of random bytes]
    #[arg(value_parser = typed_path())]
    pub path: Option<PathBuf>,
    /// Keep the copy in this folder
    #[arg(long, value_name = "DIR", value_parser = typed_path())]
    pub out: Option<PathBuf>,
    /// People in the swarm, Alice and Bob among them
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u16).range(2..=100))]
    pub users: u16,
    /// Devices for each person
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..=12))]
    pub devices: u16,
    /// The chance that a relay is on in any round
    #[arg(long, value_name = "MU", default_value_t = 0.7, value_parser = parse_share)]
    pub availability: f64,
    /// How often relays are switched
    #[arg(long, value_name = "SECS", default_value = "1", value_parser = parse_round)]
    pub round: Duration,
    /// Fixes which relays go off and when; keys and routes stay random
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}
