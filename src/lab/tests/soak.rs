//! The soak: one transfer for each seed, under a random mix of mishaps that may overlap, judged by a
//! simple model. `SOAK=0..20000` chooses the seeds, and a single one is told step by step. Any change
//! to the core changes what a seed plays, so what one finds becomes a story in `mishaps.rs`.

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::Mutex;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::*;
use crate::lab::lines::Line;
use crate::protocol::endpoint::transfer::Direction;
use crate::protocol::error::ErrorKind;
use crate::protocol::time::DAY;

const SHORT_RUN: Range<u64> = 0..400;
/// A transfer that stands still for this long must say why.
const STANDSTILL: Duration = Duration::from_secs(120);
/// Once all is mended, it must end within this time.
const HANG: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mishap {
    /// After a few more writes or messages.
    Crash,
    /// The same, and what was not synced is lost.
    PowerCut,
    /// The records are not written, and then the device crashes.
    StuckStore,
    FullDisk,
    DiskAway,
    Sleep,
    ClockJump,
    SlowLine,
    /// The receiver gives its command again.
    Repeat,
    Cancel,
    ChangedFile,
}

struct Run {
    network: Network,
    original: Vec<u8>,
    upload: TransferId,
    /// What Bob is given, unless he has an inbox.
    ticket: Option<Ticket>,
    /// From when his command has returned.
    download: Option<TransferId>,
    /// The errors that the mishaps excuse.
    excused: Vec<ErrorKind>,
    /// For each end: its progress, and since when it has stood there while the device ran.
    standing: [(u64, Duration); 2],
    has_completed: bool,
    /// A clock has leapt by as much as the history lasts.
    may_forget: bool,
}

#[test]
fn no_mix_of_mishaps_gives_a_wrong_byte_a_loss_or_a_hang() {
    let chosen = std::env::var("SOAK").ok().map(|text| {
        let (start, end) = text.split_once("..").expect("SOAK is a range, as in 0..20000");
        start.parse().unwrap()..end.parse().unwrap()
    });
    let seeds = Vec::from_iter(chosen.unwrap_or(SHORT_RUN));
    let (queue, results) = (Mutex::new(seeds.iter()), Mutex::new(Vec::new()));
    let work = || {
        while let Some(&seed) = { queue.lock().unwrap().next() } {
            let result = catch_unwind(|| play(seed, seeds.len() == 1))
                .inspect_err(|_| eprintln!("seed {seed} failed"));
            results.lock().unwrap().push((seed, result.ok()));
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get())
            .for_each(|_| _ = scope.spawn(work));
    });
    let results = results.into_inner().unwrap();
    let with = |wanted| Vec::from_iter(results.iter().filter(|r| r.1 == wanted).map(|r| r.0));
    println!("{} of {} files arrived", with(Some(true)).len(), seeds.len());
    assert_eq!(with(None), [0; 0], "these seeds failed");
    assert!(with(Some(true)).len() >= seeds.len() * 3 / 4);
}

/// True if the file arrived.
fn play(seed: u64, is_told: bool) -> bool {
    let mut run = if seed.is_multiple_of(10) { Run::upgraded(seed) } else { Run::new(seed) };
    let rng = &mut run.network.rng;
    let conditions = Conditions {
        latency: Duration::from_millis(rng.random_range(5..100)),
        loss: rng.random_range(0.0..0.05),
        duplication: rng.random_range(0.0..0.1),
        ..Conditions::default()
    };
    run.network.conditions = conditions;
    for (pause, mishap, device, begins) in run.draw_mishaps() {
        run.pass(pause, |_| false);
        if is_told {
            let states = run.statuses().map(|status| status.map(|status| status.state));
            println!("after {pause:?}, {states:?}: {mishap:?} at {device}, begins: {begins}");
        }
        if begins { run.strike(mishap, device) } else { run.mend(mishap, device) }
    }
    run.judge()
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut network = swarm_with_unlisted_ends(seed, 7, &[]);
        for (end, chance) in [(BOB, 0.25), (ALICE, 0.1)] {
            if network.rng.random_bool(chance) {
                let sibling = network.add(Config { unlisted: true, ..config(&[]) });
                network.pair(&[end, sibling]);
            }
        }
        let most = [2000, CHUNK_LEN, 3 * CHUNK_LEN][network.rng.random_range(0..3)];
        let size = network.rng.random_range(0..most);
        let (upload, ticket) = match network.rng.random_range(0..3) {
            0 => {
                let inbox = network.open_inbox(BOB, OfferOptions::ticket_only());
                (network.deliver(ALICE, &inbox, size), None)
            }
            kind => {
                let source = network.source(ALICE, size);
                let options = OfferOptions { by_link: kind == 1, ..OfferOptions::default() };
                let mut ticket =
                    network.issue(ALICE, |node, now| node.offer(now, source.clone(), options));
                if options.by_link {
                    let link = network.await_link(ALICE, network.id_of(&ticket));
                    ticket = network.look_up(BOB, &link).unwrap();
                }
                (network.id_of(&ticket), Some(ticket))
            }
        };
        Self::of(network, upload, ticket, None)
    }

    /// Every device has just been upgraded, in the middle of the transfer.
    fn upgraded(seed: u64) -> Self {
        let (network, story) = fixtures::released_swarm(seed, tempfile::tempdir().unwrap().path());
        Self::of(network, story.upload, Some(story.ticket), Some(story.download))
    }

    fn of(
        network: Network,
        upload: TransferId,
        ticket: Option<Ticket>,
        download: Option<TransferId>,
    ) -> Self {
        let original = network.devices[ALICE].files[Path::new(SOURCE)].clone();
        let (excused, standing) = (Vec::new(), [(0, network.now().tick); 2]);
        let mut run = Self {
            network,
            original,
            upload,
            ticket,
            download,
            excused,
            standing,
            has_completed: false,
            may_forget: false,
        };
        run.accept();
        run
    }

    /// Each step has the pause before it, the device, and whether the mishap begins or is mended.
    fn draw_mishaps(&mut self) -> Vec<(Duration, Mishap, usize, bool)> {
        use Mishap::*;
        let weights =
            [(Crash, 8), (PowerCut, 5), (StuckStore, 5), (FullDisk, 3), (DiskAway, 6), (Sleep, 4)];
        let rarer = [(ClockJump, 4), (SlowLine, 3), (Repeat, 3), (Cancel, 1), (ChangedFile, 1)];
        let (weights, count) = ([&weights[..], &rarer].concat(), self.network.devices.len());
        let (rng, mut steps, mut start) = (&mut self.network.rng, Vec::new(), 0);
        for _ in 0..rng.random_range(1..=6) {
            let mishap = weights.choose_weighted(rng, |(_, weight)| *weight).unwrap().0;
            let device =
                [ALICE, BOB, ALICE, BOB, rng.random_range(0..count)][rng.random_range(0..5)];
            let longest = [1000, 5000, 5000, 30_000, 200_000][rng.random_range(0..5)];
            start += rng.random_range(0..700);
            let end = start + rng.random_range(1..longest);
            steps.extend([(start, mishap, device, true), (end, mishap, device, false)]);
        }
        steps.sort_by_key(|step| step.0);
        let mut last = 0;
        let mut pause = |at: u64| Duration::from_millis(at - std::mem::replace(&mut last, at));
        steps
            .into_iter()
            .map(|(at, mishap, device, begins)| (pause(at), mishap, device, begins))
            .collect()
    }

    fn strike(&mut self, mishap: Mishap, index: usize) {
        let Network { devices, rng, .. } = &mut self.network;
        let device = &mut devices[index];
        match mishap {
            Mishap::Crash | Mishap::PowerCut => device.steps_left = Some(rng.random_range(1..12)),
            Mishap::StuckStore => device.store_is_stuck = true,
            Mishap::FullDisk => device.disk_is_full = true,
            Mishap::DiskAway => device.disk_is_away = true,
            Mishap::Sleep if device.power == Power::On => {
                self.network.set_power(index, Power::Frozen)
            }
            Mishap::ClockJump => {
                let reach = [600, DAY, 3 * DAY, 400 * DAY][rng.random_range(0..4)] as i64;
                device.clock_lead = rng.random_range(-reach..reach);
                self.may_forget |= device.clock_lead.unsigned_abs() >= 3 * DAY;
                // Past a week an end may rightly take it to have expired. An inbox refuses a delivery
                // whose dates disagree with its own clock.
                if device.clock_lead > 6 * DAY as i64 || self.ticket.is_none() {
                    self.excused.extend([ErrorKind::Expired, ErrorKind::Cancelled]);
                }
            }
            Mishap::SlowLine => {
                let (rate, queue) = (rng.random_range(32_000..250_000), Duration::from_millis(200));
                device.line = Some(Line { rate, round_trip: Duration::ZERO, queue, loss: 0.0 });
            }
            Mishap::Repeat => self.accept(),
            Mishap::Cancel if devices[ALICE].power == Power::On => {
                self.network.with_node(ALICE, |node, now| node.cancel(now, self.upload));
                self.excused.push(ErrorKind::Cancelled);
            }
            Mishap::ChangedFile => {
                let file = devices[ALICE].files.get_mut(Path::new(SOURCE)).unwrap();
                file.last_mut().into_iter().for_each(|byte| *byte ^= 1);
                self.excused.push(ErrorKind::SourceChanged);
            }
            Mishap::Sleep | Mishap::Cancel => {}
        }
    }

    /// A line stays slow, and a file changed.
    fn mend(&mut self, mishap: Mishap, index: usize) {
        let Network { devices, rng, .. } = &mut self.network;
        let device = &mut devices[index];
        match mishap {
            Mishap::Crash | Mishap::PowerCut | Mishap::StuckStore => {
                let unsynced =
                    device.files.iter_mut().filter(|(path, _)| path.ends_with("partial"));
                for (_, file) in unsynced.filter(|_| mishap == Mishap::PowerCut) {
                    file.truncate(rng.random_range(0..=file.len()));
                }
                [Power::Off, Power::On].into_iter().for_each(|p| self.network.set_power(index, p));
            }
            Mishap::FullDisk => device.disk_is_full = false,
            Mishap::DiskAway => device.disk_is_away = false,
            Mishap::Sleep => self.network.set_power(index, Power::On),
            Mishap::ClockJump => device.clock_lead = 0,
            Mishap::Repeat => self.accept(),
            Mishap::SlowLine | Mishap::Cancel | Mishap::ChangedFile => {}
        }
    }

    /// A command that is given again finds its own transfer, or is refused. Once that has ended and
    /// its ticket is forgotten, it begins another, which its user gives up.
    fn accept(&mut self) {
        let is_on = self.network.devices[BOB].power == Power::On;
        let Some(ticket) = self.ticket.as_ref().filter(|_| is_on) else { return };
        let [_, bob] = self.statuses();
        // After a failure it is a new attempt, by which the ticket may be used.
        let has_failed = bob.as_ref().is_some_and(|status| status.error.is_some());
        self.excused.extend(has_failed.then_some(ErrorKind::TicketUsed));
        let result =
            self.network.with_node(BOB, |node, now| node.accept(now, ticket, "/out".into()));
        match (self.download, result) {
            (None, result) => self.download = Some(result.unwrap()),
            (Some(first), Ok(second)) if second != first => {
                assert!(bob.is_none_or(|status| status.state.has_ended()));
                self.network.with_node(BOB, |node, now| node.cancel(now, second));
            }
            _ => {}
        }
    }

    /// Alice's, and Bob's once he has one. That either is listed is part of the model.
    fn statuses(&self) -> [Option<TransferStatus>; 2] {
        let transfers = self.network.devices[BOB].node.endpoint().transfers();
        let delivery = transfers.iter().find(|transfer| transfer.direction == Direction::Receive);
        let ids = [(ALICE, Some(self.upload)), (BOB, self.download.or(delivery.map(|t| t.id)))];
        ids.map(|(end, id)| {
            let device = &self.network.devices[end];
            let status = device.node.transfer_status(device.local(self.network.now()), id?);
            assert!(
                status.is_ok() || self.may_forget || self.excused.contains(&ErrorKind::Expired),
                "{end} has lost it"
            );
            status.ok()
        })
    }

    fn copies(&self) -> Vec<&Vec<u8>> {
        let files = self.network.devices[BOB].files.iter();
        files.filter(|(path, _)| path.ends_with("report")).map(|(_, copy)| copy).collect()
    }

    /// Lets time pass, and holds what the ends say against the model.
    fn pass(&mut self, time: Duration, is_done: impl Fn(&Self) -> bool) -> bool {
        let (end, mut step) = (self.network.now().tick + time, Duration::from_millis(50));
        while !is_done(self) && self.network.now().tick < end {
            self.network.run_for(step.min(end - self.network.now().tick));
            step = (step * 5 / 4).min(seconds(10));
            let now = self.network.now().tick;
            for ((end, status), standing) in [ALICE, BOB].into_iter().zip(self.statuses()).zip(0..)
            {
                let standing = &mut self.standing[standing];
                let Some(status) = status else {
                    *standing = (0, now);
                    continue;
                };
                let progress = status.bytes_done + status.bytes_held;
                let is_explained = status.note.is_some() || status.state.has_ended();
                if is_explained
                    || standing.0 != progress
                    || self.network.devices[end].power != Power::On
                {
                    *standing = (progress, now);
                }
                assert!(now - standing.1 < STANDSTILL, "it stands still in silence: {status:?}");
                self.has_completed |= status.state == TransferState::Complete;
            }
            assert!(!self.has_completed || self.copies().len() == 1, "complete, with no copy");
        }
        is_done(self)
    }

    fn judge(mut self) -> bool {
        let has_ended =
            |status: &Option<TransferStatus>| status.as_ref().is_none_or(|s| s.state.has_ended());
        let has_failed = |run: &Self| {
            let [alice, bob] = run.statuses();
            alice.is_none() || [alice, bob].iter().flatten().any(|status| status.error.is_some())
        };
        let is_over = |run: &Self| run.statuses().iter().all(has_ended);
        assert!(self.pass(HANG, |run| is_over(run) || has_failed(run)), "{:?}", self.statuses());
        // An end that failed and then crashed has no keys left to say so with. The other would expire;
        // its user cancels instead.
        if !self.pass(seconds(30), is_over) {
            let (statuses, ends) = (self.statuses(), [ALICE, BOB]);
            for (end, status) in ends.into_iter().zip(statuses).filter(|(_, s)| !has_ended(s)) {
                let id = TransferId::from_text(&status.unwrap().id).unwrap();
                self.network.with_node(end, |node, now| node.cancel(now, id));
            }
            assert!(!self.excused.is_empty());
            self.excused.push(ErrorKind::Cancelled);
        }
        for error in self.statuses().into_iter().flatten().filter_map(|status| status.error) {
            assert!(self.excused.contains(&error.kind()), "{error:?}");
        }
        let is_tidy = |run: &Self| run.network.devices[BOB].files.len() == run.copies().len();
        assert!(self.pass(seconds(60), is_tidy), "partial data is left");
        for (index, device) in self.network.devices.iter().enumerate() {
            let is_chosen = |path: &Path| match index {
                ALICE => path == SOURCE,
                _ => index == BOB && path.starts_with("/out"),
            };
            assert!(device.files.keys().all(|path| is_chosen(path)), "{index} wrote elsewhere");
        }
        assert!(
            self.copies().len() <= 1 && self.copies().iter().all(|copy| **copy == self.original)
        );
        self.has_completed
    }
}
