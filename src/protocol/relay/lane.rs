//! The client lane: who this relay is a guard for.
//!
//! A *client* is a peer that greets, which endpoints do and relays never do for anyone else. So no
//! stranger can borrow an honest relay's place here. Clients' cells, connections and read budgets are
//! counted apart from relayed ones, and by place rather than by address. Else a link's holder could
//! load a guard through each suspect's relay in turn, and see when the link stalls.
//!
//! Up to half of the places are held by *tokens*, which readmit a squad that has been here before.
//! The rest are contested: by the work of a stamp, and then against the most crowded site.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Duration;

use libp2p::PeerId;

use super::fair_budget::FairBudget;
use crate::protocol::proto::{Greeting, TokensRecord, tokens_record};
use crate::protocol::stamp::{Challenge, MAX_WORK};
use crate::protocol::time::{DAY, Now, Tick};
use crate::protocol::transport::{Connections, LANE_PLACES, LanePlace, NetCommand, Prefix, Scale};

const MAX_TOKENS: usize = LANE_PLACES / 2;
/// A token is honoured once its client has stayed this long, and only this many of one site's.
const PROBATION: Duration = Duration::from_secs(10 * 60);
const TOKENS_PER_SITE: usize = 2;
const TOKEN_LIFE_IN_DAYS: u64 = 30;
/// A squad's further devices contest a place each.
const DEVICES_PER_TOKEN: usize = 4;
pub(crate) const LANE_STAMP_LIFE_IN_DAYS: u64 = 7;

type TokenHash = [u8; 32];

pub(super) struct Lane {
    me: PeerId,
    clients: BTreeMap<PeerId, LanePlace>,
    places: BTreeMap<LanePlace, Holder>,
    tokens: BTreeMap<TokenHash, Token>,
    has_unsaved_tokens: bool,
    last_given: LanePlace,
    stamp_checks: FairBudget,
}

#[derive(Clone, Copy, PartialEq)]
struct Token {
    /// Where it was earned.
    site: Option<Prefix>,
    last_day: u64,
}

#[derive(Clone, Copy)]
struct Holder {
    /// Set once the place is held by that token, and cannot be contested.
    token: Option<TokenHash>,
    site: Option<Prefix>,
    work: u32,
    arrived: Tick,
}

/// What came of a greeting.
#[derive(Debug, PartialEq)]
pub(super) enum Admission {
    /// The peer has this place from now on, in which its last holder may have left cells.
    Given(LanePlace),
    /// The peer, or its squad, had a place already.
    Kept,
    /// A stamp of this work would buy a place.
    Refused(u32),
}

/// What a client's stamp for a guard must meet.
pub(crate) fn lane_challenge(guard: &PeerId, client: &PeerId, day: u64) -> Challenge {
    Challenge::new(
        "spores/1 lane stamp",
        &[&guard.to_bytes(), &client.to_bytes(), &day.to_be_bytes()],
    )
}

impl Lane {
    pub fn new(me: PeerId, record: TokensRecord) -> Self {
        let read = |token: tokens_record::Token| {
            let ip =
                <[u8; 16]>::try_from(token.site).ok().map(|ip| Ipv6Addr::from(ip).to_canonical());
            let site = ip.map(|ip| Prefix::of(ip, Scale::Site));
            Some((token.hash.try_into().ok()?, Token { site, last_day: token.day }))
        };
        Self {
            me,
            clients: BTreeMap::new(),
            places: BTreeMap::new(),
            tokens: record.tokens.into_iter().filter_map(read).take(MAX_TOKENS).collect(),
            has_unsaved_tokens: false,
            last_given: LanePlace(0),
            stamp_checks: FairBudget::for_stamps(),
        }
    }

    pub fn place_of(&self, peer: &PeerId) -> Option<LanePlace> {
        self.clients.get(peer).copied()
    }

    pub fn on_greeting(
        &mut self,
        now: Now,
        peer: PeerId,
        site: Option<Prefix>,
        greeting: &Greeting,
        connections: &mut Connections,
    ) -> Admission {
        let token = (!greeting.token.is_empty()).then(|| blake3::hash(&greeting.token).into());
        if let Some(place) = self.place_of(&peer) {
            if let Some(token) = token {
                self.honour(now, place, token);
            }
            return Admission::Kept;
        }
        let token = token.filter(|token| self.tokens.contains_key(token));
        let squads_place = token.and_then(|token| self.place_held_by(token));
        if let Some(place) = squads_place
            && self.clients_in(place).count() < DEVICES_PER_TOKEN
        {
            self.seat(peer, place, connections);
            return Admission::Kept;
        }
        let token = token.filter(|_| squads_place.is_none());
        let mut newcomer = Holder { token, site, work: 0, arrived: now.tick };
        if self.places.len() >= LANE_PLACES {
            if token.is_none() {
                newcomer.work = self.checked_work(now, &peer, site, greeting);
            }
            match self.loser_to(newcomer) {
                Ok(place) => self.vacate(place, connections),
                Err(price) => return Admission::Refused(price),
            }
        }
        let place = self.next_free_place();
        self.places.insert(place, newcomer);
        self.seat(peer, place, connections);
        if let Some(token) = token {
            self.honour(now, place, token);
        }
        Admission::Given(place)
    }

    pub fn on_disconnected(&mut self, peer: &PeerId, connections: &mut Connections) {
        let Some(place) = self.clients.remove(peer) else { return };
        connections.command(NetCommand::Client(*peer, None));
        if self.clients_in(place).next().is_none() {
            self.places.remove(&place);
        }
    }

    /// Call once a round, if the clock is sound.
    pub fn review(&mut self, now: Now) {
        let Self { tokens, places, has_unsaved_tokens, .. } = self;
        tokens.retain(|token, Token { last_day, .. }| {
            let stays = last_day.abs_diff(now.unix() / DAY) <= TOKEN_LIFE_IN_DAYS
                || places.values().any(|holder| holder.token == Some(*token));
            *has_unsaved_tokens |= !stays;
            stays
        });
    }

    /// `None` if the tokens are as they were last taken.
    pub fn take_record(&mut self) -> Option<TokensRecord> {
        let write = |(hash, token): (&TokenHash, &Token)| tokens_record::Token {
            hash: hash.to_vec(),
            day: token.last_day,
            site: token.site.map(|site| site.to_bytes().to_vec()).unwrap_or_default(),
        };
        let has_changed = std::mem::take(&mut self.has_unsaved_tokens);
        has_changed.then(|| TokensRecord { tokens: self.tokens.iter().map(write).collect() })
    }

    /// Notes the use of a token, and lets it hold the place if it has earned one.
    fn honour(&mut self, now: Now, place: LanePlace, token: TokenHash) {
        let Some(&holder) = self.places.get(&place) else { return };
        if holder.token.is_some_and(|held| held != token) {
            return;
        }
        let is_neighbour = |other: &&Token| other.site == holder.site;
        let has_earned_it = || {
            self.tokens.len() < MAX_TOKENS
                && now.since(holder.arrived) >= PROBATION
                && self.tokens.values().filter(is_neighbour).count() < TOKENS_PER_SITE
        };
        if !self.tokens.contains_key(&token) && !has_earned_it() {
            return;
        }
        let site = self.tokens.get(&token).map_or(holder.site, |known| known.site);
        let used = Token { site, last_day: now.unix() / DAY };
        self.has_unsaved_tokens |= self.tokens.insert(token, used) != Some(used);
        if self.place_held_by(token).is_none() {
            self.places.insert(place, Holder { token: Some(token), ..holder });
        }
    }

    fn checked_work(
        &mut self,
        now: Now,
        peer: &PeerId,
        site: Option<Prefix>,
        greeting: &Greeting,
    ) -> u32 {
        let Some(stamp) = greeting.stamp else { return 0 };
        let is_sound = greeting.day.abs_diff(now.unix() / DAY) <= LANE_STAMP_LIFE_IN_DAYS
            && self.stamp_checks.take(now, site)
            && lane_challenge(&self.me, peer, greeting.day).is_met_by(stamp);
        if is_sound { stamp.work } else { 0 }
    }

    /// The place that a newcomer to a full lane wins, or else the work that would win one.
    fn loser_to(&self, newcomer: Holder) -> Result<LanePlace, u32> {
        let contested = || self.places.iter().filter(|(_, holder)| holder.token.is_none());
        let mut crowds = BTreeMap::from([(newcomer.site, 1)]);
        for (_, holder) in contested() {
            *crowds.entry(holder.site).or_default() += 1;
        }
        let strength = |holder: &Holder| (holder.work, Reverse(crowds[&holder.site]));
        let weakest = contested().min_by_key(|(_, h)| (strength(h), Reverse(h.arrived)));
        let (place, weakest) = weakest.ok_or(MAX_WORK)?;
        match newcomer.token.is_some() || strength(&newcomer) > strength(weakest) {
            true => Ok(*place),
            false => Err(MAX_WORK.min(weakest.work + 1)),
        }
    }

    /// Places are given in turn, so the cells of a client that has just left have time to go on.
    fn next_free_place(&mut self) -> LanePlace {
        loop {
            self.last_given = LanePlace((self.last_given.0 + 1) % LANE_PLACES);
            if !self.places.contains_key(&self.last_given) {
                return self.last_given;
            }
        }
    }

    fn seat(&mut self, peer: PeerId, place: LanePlace, connections: &mut Connections) {
        self.clients.insert(peer, place);
        connections.command(NetCommand::Client(peer, Some(place)));
        // Cells may be waiting for it.
        connections.wake(&peer);
    }

    /// Its clients are hung up on, or they would go on sending cells as strangers.
    fn vacate(&mut self, place: LanePlace, connections: &mut Connections) {
        for peer in Vec::from_iter(self.clients_in(place)) {
            self.on_disconnected(&peer, connections);
            connections.hang_up(peer);
        }
    }

    fn place_held_by(&self, token: TokenHash) -> Option<LanePlace> {
        self.places.iter().find(|(_, holder)| holder.token == Some(token)).map(|(place, _)| *place)
    }

    fn clients_in(&self, place: LanePlace) -> impl Iterator<Item = PeerId> {
        self.clients.iter().filter(move |(_, held)| **held == place).map(|(peer, _)| *peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::{Rng, test_rng};
    use crate::protocol::identity::Keys;

    struct Guard {
        lane: Lane,
        connections: Connections,
        rng: Rng,
        now: Now,
    }

    impl Guard {
        fn new() -> Self {
            let (now, mut rng) = (Now::test(0), test_rng(1));
            let lane = Lane::new(Keys::generate(now, &mut rng).peer(), TokensRecord::default());
            Self { lane, connections: Connections::new(Default::default(), 0), rng, now }
        }

        fn stranger(&mut self) -> PeerId {
            Keys::generate(self.now, &mut self.rng).peer()
        }

        fn greet(&mut self, peer: PeerId, site: u8, token: &[u8], work: u32) -> Admission {
            let day = self.now.unix() / DAY;
            let challenge = lane_challenge(&self.lane.me, &peer, day);
            let stamp = (work > 0).then(|| challenge.solve(work, &mut self.rng));
            let site = Some(Prefix::of([11, site, 0, 1].into(), Scale::Site));
            let greeting = Greeting { token: token.into(), stamp, day };
            self.lane.on_greeting(self.now, peer, site, &greeting, &mut self.connections)
        }

        fn flood(&mut self, site: u8, work: u32) {
            for _ in 0..LANE_PLACES {
                let peer = self.stranger();
                self.greet(peer, site, b"", work);
            }
        }
    }

    #[test]
    fn a_full_lane_drops_the_most_crowded_site_and_a_stamp_buys_a_place_within_it() {
        let mut guard = Guard::new();
        let [early, late, neighbour] = [(); 3].map(|()| guard.stranger());
        guard.greet(early, 1, b"", 0);
        guard.flood(9, 0);
        assert!(matches!(guard.greet(late, 2, b"", 0), Admission::Given(_)));
        assert_eq!(guard.greet(neighbour, 9, b"", 0), Admission::Refused(1));
        assert!(matches!(guard.greet(neighbour, 9, b"", 1), Admission::Given(_)));
        assert!([early, late].iter().all(|peer| guard.lane.place_of(peer).is_some()));
        assert_eq!(guard.lane.clients.len(), LANE_PLACES);
    }

    #[test]
    fn a_token_readmits_a_squad_whatever_others_pay_until_it_lapses() {
        let mut guard = Guard::new();
        let [laptop, phone] = [(); 2].map(|()| guard.stranger());
        for millis in [0, PROBATION.as_millis() as u64] {
            guard.now = Now::test(millis);
            guard.greet(laptop, 1, b"ours", 0);
        }
        guard.lane = Lane::new(guard.lane.me, guard.lane.take_record().unwrap());
        guard.flood(9, 0);
        for second in 1..=4 {
            guard.now = Now::test(1000 * (1000 + second));
            guard.flood(9, 1);
        }
        assert_eq!(guard.greet(phone, 2, b"theirs", 0), Admission::Refused(2));
        assert!(matches!(guard.greet(phone, 2, b"ours", 0), Admission::Given(_)));
        assert_eq!(guard.greet(laptop, 1, b"ours", 0), Admission::Kept);
        assert_eq!(guard.lane.place_of(&laptop), guard.lane.place_of(&phone));

        for peer in [laptop, phone] {
            guard.lane.on_disconnected(&peer, &mut guard.connections);
        }
        guard.now = Now::test((TOKEN_LIFE_IN_DAYS + 2) * DAY * 1000);
        guard.lane.review(guard.now);
        guard.flood(9, 1);
        assert_eq!(guard.greet(laptop, 1, b"ours", 0), Admission::Refused(2));
    }

    #[test]
    fn a_site_earns_two_tokens_however_often_it_comes_back() {
        let mut guard = Guard::new();
        for turn in 0..5_u8 {
            let peer = guard.stranger();
            for step in [0, 1] {
                guard.now = Now::test(PROBATION.as_millis() as u64 * u64::from(turn + step));
                guard.greet(peer, 9, &[turn], 0);
            }
            guard.lane.on_disconnected(&peer, &mut guard.connections);
        }
        assert_eq!(guard.lane.take_record().unwrap().tokens.len(), TOKENS_PER_SITE);
    }
}
