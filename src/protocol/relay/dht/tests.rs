//! What the DHT's nodes take, and how much they do for others.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use super::proxy::DhtProxy;
use super::store::{DhtStore, MAX_RECORDS, Offer, UNSTAMPED_STAY};
use crate::protocol::crypto::{Rng, Secret, test_rng};
use crate::protocol::dht::{DhtRecord, Locator, MAX_RECORD_LEN, Signer};
use crate::protocol::identity::test_devices;
use crate::protocol::proto::{self, link_content::Kind};
use crate::protocol::stamp::Challenge;
use crate::protocol::time::{DAY, Now};
use crate::protocol::transport::{
    AddressPolicy, Connections, DhtCommand, DhtKey, NetCommand, Prefix, Scale,
};

struct Scene {
    dht_store: DhtStore,
    connections: Connections,
    rng: Rng,
    now: Now,
}

impl Scene {
    fn new() -> Self {
        let mut connections = Connections::new(AddressPolicy::default(), 0);
        let dht_store = DhtStore::new(Vec::new(), Now::test(0), &mut connections);
        Self { dht_store, connections, rng: test_rng(1), now: Now::test(0) }
    }

    fn sign(&mut self, signer: &Signer, sequence: u64) -> DhtRecord {
        signer.sign(Now::test(0), sequence, u64::MAX, Kind::Body(vec![7; 100]), &mut self.rng)
    }

    /// A record of a new key, with a stamp of this work unless that is 0.
    fn fresh(&mut self, work: u32) -> DhtRecord {
        let signer = Signer::shared(&Secret::random(&mut self.rng));
        let stamp =
            |challenge: Challenge, rng: &mut Rng| (work > 0).then(|| challenge.solve(work, rng));
        signer.sign_stamped(self.now, 0, u64::MAX, Kind::Ended(0), stamp, &mut self.rng)
    }

    fn offer(&mut self, key: DhtKey, value: Bytes) -> bool {
        let offer = Offer { site: None, key, value, is_near: true };
        self.dht_store.offer(self.now, offer, &mut self.connections, &mut self.rng)
    }

    fn takes(&mut self, record: DhtRecord) -> bool {
        self.offer(record.key, record.encoded)
    }

    /// Offers new records, slowly enough for their stamps to be checked. Returns those that are taken.
    fn flood(&mut self, count: usize, work: u32) -> Vec<DhtKey> {
        let mut taken = Vec::new();
        for _ in 0..count {
            self.now = Now::simulated(self.now.tick + Duration::from_millis(20));
            let record = self.fresh(work);
            taken.extend(self.takes(record.clone()).then_some(record.key));
        }
        taken
    }

    fn erased(&mut self) -> Vec<DhtKey> {
        let changes = self.dht_store.take_changes().into_iter();
        changes.filter(|(_, kept)| kept.is_none()).map(|(key, _)| key).collect()
    }
}

#[test]
fn a_forged_older_or_oversized_record_is_refused() {
    let mut scene = Scene::new();
    let signer = Signer::shared(&Secret::random(&mut scene.rng));
    let [first, second, rival, third] = [1, 2, 2, 3].map(|sequence| scene.sign(&signer, sequence));
    assert!(scene.takes(second) && !scene.takes(first) && !scene.takes(rival));
    for place in
        (0..third.encoded.len()).filter(|place| place % 97 == 0 || !(60..8280).contains(place))
    {
        let mut forged = third.encoded.to_vec();
        forged[place] ^= 1;
        assert!(!scene.offer(third.key, forged.into()), "byte {place}");
    }
    // A field that is not signed, and that a reader would skip.
    let padded = |total: usize| {
        let filler = proto::LinkRecord {
            sealed: vec![0; total - third.encoded.len() - 2],
            ..Default::default()
        };
        Bytes::from([&third.encoded[..], &filler.encode_to_vec()].concat())
    };
    assert!(!scene.offer(third.key, padded(MAX_RECORD_LEN + 1)));
    assert!(scene.offer(third.key, padded(MAX_RECORD_LEN)));
}

#[test]
fn a_record_is_kept_only_while_it_is_current() {
    let (mut scene, day) = (Scene::new(), |days: u64| Now::test(days * DAY * 1000));
    let signer = Signer::shared(&Secret::random(&mut scene.rng));
    let mut sign = |now, until| signer.sign(now, 0, until, Kind::Ended(0), &mut scene.rng);
    let [expired, lasting, sound] =
        [sign(day(0), 3600), sign(day(1), u64::MAX), sign(day(0), u64::MAX)];
    assert!(!scene.takes(expired) && !scene.takes(lasting) && scene.takes(sound));
    while scene.connections.poll_command().is_some() {}
    let mut after = |days| {
        scene.dht_store.review(day(days), &mut scene.connections, &mut scene.rng);
        let Some(NetCommand::Dht(command)) = scene.connections.poll_command() else { panic!() };
        command
    };
    assert!(matches!(after(16), DhtCommand::Put { .. }));
    assert!(matches!(after(17), DhtCommand::Keep { value: None, .. }));
}

#[test]
fn a_holder_of_the_link_can_read_its_record_but_not_replace_it() {
    let (mut scene, cipher) = (Scene::new(), Secret::random(&mut test_rng(2)));
    let seed = Secret::random(&mut scene.rng);
    let locator = Locator { key: Signer::key_for(&seed), cipher };
    let record = scene.sign(&Signer::new(&seed, locator.clone()), 0);
    assert!(locator.open(&record).is_some() && scene.takes(record.clone()));

    // With a key of their own, or with the owner's key and signature around their own content.
    let own = scene.sign(&Signer::new(&locator.cipher, locator.clone()), 9);
    let [real, fake] = [&record, &own].map(|r| proto::Signed::decode(&r.encoded[..]).unwrap());
    let [real_body, fake_body] =
        [&real, &fake].map(|s| proto::LinkRecord::decode(&s.body[..]).unwrap());
    let body = proto::LinkRecord { public_key: real_body.public_key, ..fake_body }.encode_to_vec();
    for signature in [real.signature, fake.signature] {
        assert!(!scene.offer(
            locator.key,
            proto::Signed { body: body.clone(), signature }.encode_to_vec().into()
        ));
    }
    assert!(!scene.offer(locator.key, own.encoded.clone()) && locator.open(&own).is_none());
}

#[test]
fn stamps_contest_half_of_a_full_store_and_never_the_older_half() {
    let mut scene = Scene::new();
    let mut first = scene.flood(MAX_RECORDS + 10, 0);
    assert_eq!(first.len(), MAX_RECORDS);
    assert_eq!(scene.flood(MAX_RECORDS, 1).len(), MAX_RECORDS / 2);
    first[MAX_RECORDS / 2..].sort();
    assert_eq!(scene.erased(), first[MAX_RECORDS / 2..]);
    assert_eq!([0, 1, 2].map(|work| scene.flood(3, work).len()), [0, 0, 3]);
}

#[test]
fn a_stamp_that_does_not_hold_buys_nothing() {
    let mut scene = Scene::new();
    scene.flood(MAX_RECORDS, 0);
    let borrowed = scene.fresh(8).stamp;
    let signer = Signer::shared(&Secret::random(&mut scene.rng));
    let record = signer.sign_stamped(
        scene.now,
        0,
        u64::MAX,
        Kind::Ended(0),
        |_, _| borrowed,
        &mut scene.rng,
    );
    assert!(!scene.takes(record));
}

#[test]
fn a_record_with_no_stamp_gets_in_again_soon_after_a_flood_of_such() {
    let mut scene = Scene::new();
    scene.flood(MAX_RECORDS, 0);
    scene.now = Now::simulated(scene.now.tick + Duration::from_secs(UNSTAMPED_STAY));
    assert_eq!(scene.flood(MAX_RECORDS, 0).len(), MAX_RECORDS / 2);
}

#[test]
fn a_key_that_is_far_away_is_refused() {
    let mut scene = Scene::new();
    let DhtRecord { key, encoded: value, .. } = scene.fresh(1);
    let offer = Offer { site: None, key, value, is_near: false };
    assert!(!scene.dht_store.offer(scene.now, offer, &mut scene.connections, &mut scene.rng));
}

#[test]
fn one_caller_gets_a_share_of_the_errands_and_leaves_room_for_another() {
    let (mut scene, mut proxy) = (Scene::new(), DhtProxy::default());
    let way_back = crate::protocol::onion::Route::to_proxies(
        &[test_devices(1, 1).remove(0).1],
        &mut scene.rng,
    );
    let request = proto::DhtRequest {
        way_back: Some(way_back.to_tail()),
        task: Some(proto::dht_request::Task::Get(vec![0; 16])),
    };
    let mut taken = |millis, site: u8| {
        let site = Some(Prefix::of([11, site, 0, 1].into(), Scale::Site));
        let take = |_| {
            proxy.take(
                Now::test(millis),
                site,
                request.encode_to_vec().into(),
                &mut scene.connections,
            )
        };
        (0..100).filter_map(take).count()
    };
    assert_eq!([taken(0, 1), taken(1000, 1), taken(1000, 2), taken(100_000, 1)], [32, 0, 16, 32]);
}
