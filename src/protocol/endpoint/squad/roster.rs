//! Who is in the squad: a hash DAG of signed *acts*, or changes of membership, which every member
//! reads to the same result. Each act names the latest acts that its author knew by their hashes.
//!
//! A removed device can still sign acts that claim to come before its removal. So a removal also
//! voids every act of that device which is not among its ancestors, and all that rests on those. If
//! that voids a removal, nobody can tell the owner from a thief, and the squad is disputed.

use std::collections::{BTreeMap, BTreeSet};

use libp2p::PeerId;
use prost::Message;

use crate::protocol::crypto::{PublicKey, Rng, SealedSecret, Secret};
use crate::protocol::identity::{Keys, is_signed_by};
use crate::protocol::proto::{self, Signed, act::Change};

const SIGNATURE_LABEL: &[u8] = b"spores/1 squad act";
const KEY_LABEL: &str = "spores/1 squad key";
pub(crate) const MAX_DEVICES: usize = 12;
pub(crate) const MAX_NAME_LEN: usize = 64;
const MAX_ACT_LEN: usize = 3 * 1024;
/// Past these counts a squad admits nobody, takes no act but removals, and takes none at all.
const ACTS_FOR_ADMISSIONS: usize = 100;
const ACTS_FOR_ANY: usize = 128;
const ACTS_FOR_REMOVALS: usize = 160;

#[derive(Clone)]
pub(super) struct Member {
    pub name: String,
    seal_key: PublicKey,
}

#[derive(Clone, Default)]
pub(super) struct Roster {
    /// In topological order: parents before their children.
    acts: Vec<Act>,
    pub members: BTreeMap<PeerId, Member>,
    pub removed: BTreeSet<PeerId>,
    pub is_disputed: bool,
    /// The act whose key was sealed to exactly the present members.
    current: Option<usize>,
}

#[derive(Clone)]
struct Act {
    signed: Signed,
    hash: blake3::Hash,
    author: PeerId,
    ancestors: BTreeSet<usize>,
    admits: Option<(PeerId, Member)>,
    removes: Option<PeerId>,
    recipients: BTreeSet<PeerId>,
    /// The act's squad key, if this device is one of the recipients.
    key: Option<Secret>,
}

impl Roster {
    pub fn key(&self) -> Option<&Secret> {
        self.acts[self.current?].key.as_ref()
    }

    /// Every squad key that this device has had, the newest first.
    pub fn keys(&self) -> impl Iterator<Item = &Secret> {
        self.acts.iter().rev().filter_map(|act| act.key.as_ref())
    }

    /// A key that a member has, however long it has been away.
    pub fn oldest_key_of(&self, member: &PeerId) -> Option<&Secret> {
        let shared = self.acts.iter().filter(|act| act.recipients.contains(member));
        shared.filter_map(|act| act.key.as_ref()).next()
    }

    pub fn has_admitted(&self, device: &PeerId) -> bool {
        self.acts.iter().any(|act| act.admitted() == Some(*device))
    }

    pub fn has_room(&self) -> bool {
        self.members.len() < MAX_DEVICES && self.acts.len() < ACTS_FOR_ADMISSIONS
    }

    /// The *mark* of each act: the first eight bytes of its hash.
    pub fn marks(&self) -> Vec<u64> {
        self.acts.iter().map(Act::mark).collect()
    }

    /// The acts that someone with these marks lacks.
    pub fn beyond(&self, marks: &[u64]) -> Vec<Signed> {
        let lacking = self.acts.iter().filter(|act| !marks.contains(&act.mark()));
        lacking.map(|act| act.signed.clone()).collect()
    }

    /// The removals of the devices that `is_meant`, and all that came before them.
    pub fn removals(&self, is_meant: impl Fn(&PeerId) -> bool) -> Vec<Signed> {
        let removals = self
            .acts
            .iter()
            .enumerate()
            .filter(|(_, act)| act.removes.as_ref().is_some_and(&is_meant));
        let needed = removals.flat_map(|(index, act)| act.ancestors.iter().copied().chain([index]));
        needed
            .collect::<BTreeSet<_>>()
            .into_iter()
            .map(|index| self.acts[index].signed.clone())
            .collect()
    }

    /// Takes the acts that are sound and new. True if there were any.
    pub fn merge(&mut self, acts: Vec<Signed>, keys: &Keys) -> bool {
        let before = self.acts.len();
        for signed in acts.into_iter().take(ACTS_FOR_REMOVALS) {
            let act = self.check(signed, keys);
            self.acts.extend(act);
        }
        if self.acts.len() > before {
            self.evaluate();
        }
        self.acts.len() > before
    }

    /// Signs a change, or none, with a new key for the members that remain. False if it is
    /// malformed, or the roster can take no more.
    pub fn enact(&mut self, change: Option<Change>, keys: &Keys, rng: &mut Rng) -> bool {
        let mut members = self.members.clone();
        match &change {
            Some(Change::Admit(admission)) => members.extend(parse_admission(admission)),
            Some(Change::Remove(device)) => members.retain(|peer, _| peer.to_bytes() != *device),
            None => {}
        }
        let key = Secret::random(rng);
        let share = |(device, member): (&PeerId, &Member)| proto::KeyShare {
            device: device.to_bytes(),
            sealed: member.seal_key.seal_secret(KEY_LABEL, &key, rng).to_vec(),
        };
        let is_head = |index: &usize| self.acts.iter().all(|act| !act.ancestors.contains(index));
        let heads = (0..self.acts.len()).filter(is_head);
        let body = proto::Act {
            author: keys.peer().to_bytes(),
            parents: heads.map(|index| self.acts[index].hash.as_bytes().to_vec()).collect(),
            change,
            shares: members.iter().map(share).collect(),
        }
        .encode_to_vec();
        self.merge(vec![Signed { signature: keys.sign(SIGNATURE_LABEL, &body), body }], keys)
    }

    fn check(&self, signed: Signed, keys: &Keys) -> Option<Act> {
        let hash = blake3::hash(&signed.body);
        if signed.body.len() > MAX_ACT_LEN || self.acts.iter().any(|act| act.hash == hash) {
            return None;
        }
        let body = proto::Act::decode(&signed.body[..]).ok()?;
        let author = PeerId::from_bytes(&body.author).ok()?;
        let (admits, removes) = match &body.change {
            Some(Change::Admit(admission)) => (Some(parse_admission(admission)?), None),
            Some(Change::Remove(device)) => (None, Some(PeerId::from_bytes(device).ok()?)),
            None => (None, None),
        };
        let mut ancestors = BTreeSet::new();
        for parent in &body.parents {
            let index = self.acts.iter().position(|act| act.hash == parent[..])?;
            ancestors.extend(self.acts[index].ancestors.iter().chain([&index]));
        }
        let past = || ancestors.iter().map(|index: &usize| &self.acts[*index]);
        let was_member = |device| {
            past().any(|act| act.admitted() == Some(device))
                && past().all(|act| act.removes != Some(device))
        };
        let is_founding = self.acts.is_empty() && admits.as_ref().is_some_and(|a| a.0 == author);
        let limit = if removes.is_some() { ACTS_FOR_REMOVALS } else { ACTS_FOR_ANY };
        let is_sound = (is_founding || was_member(author))
            && removes.is_none_or(was_member)
            && self.acts.len() < limit
            && is_signed_by(&author, SIGNATURE_LABEL, &signed.body, &signed.signature);
        is_sound.then_some(())?;

        let (mut recipients, mut key) = (BTreeSet::new(), None);
        for share in body.shares {
            let device = PeerId::from_bytes(&share.device).ok()?;
            if recipients.insert(device) && device == keys.peer() {
                let sealed = SealedSecret::try_from(share.sealed).ok()?;
                key = keys.seal_key().open_secret(KEY_LABEL, &sealed);
            }
        }
        Some(Act { signed, hash, author, ancestors, admits, removes, recipients, key })
    }

    fn evaluate(&mut self) {
        let mut valid = BTreeSet::new();
        for (index, act) in self.acts.iter().enumerate() {
            let mut removals = self.acts.iter().filter(|other| other.removes == Some(act.author));
            let is_late = removals.any(|removal| !removal.ancestors.contains(&index));
            let mut basis = act.ancestors.intersection(&valid).map(|index| &self.acts[*index]);
            let is_founded = index == 0 || basis.any(|base| base.admitted() == Some(act.author));
            if is_founded && !is_late {
                valid.insert(index);
            }
        }
        let valid_acts = || valid.iter().map(|index| &self.acts[*index]);
        self.removed = valid_acts().filter_map(|act| act.removes).collect();
        let mut targets = self.acts.iter().filter_map(|act| act.removes);
        self.is_disputed = targets.any(|target| !self.removed.contains(&target));
        // By hash, so that two admissions of one device give every member the same answer.
        let mut admissions: Vec<_> = valid_acts().filter(|act| act.admits.is_some()).collect();
        admissions.sort_by_key(|act| act.mark());
        let admitted = admissions.into_iter().filter_map(|act| act.admits.clone());
        self.members = admitted.filter(|(device, _)| !self.removed.contains(device)).collect();
        let fits = |act: &Act| {
            self.members.contains_key(&act.author) && act.recipients.iter().eq(self.members.keys())
        };
        let fitting = valid.iter().copied().filter(|index| fits(&self.acts[*index]));
        let rank = |index: &usize| (self.acts[*index].ancestors.len(), self.acts[*index].mark());
        self.current = fitting.max_by_key(rank);
    }
}

impl Act {
    fn admitted(&self) -> Option<PeerId> {
        self.admits.as_ref().map(|(device, _)| *device)
    }

    fn mark(&self) -> u64 {
        mark(self.hash)
    }
}

pub(super) fn mark_of(act: &Signed) -> u64 {
    mark(blake3::hash(&act.body))
}

fn mark(hash: blake3::Hash) -> u64 {
    u64::from_be_bytes(hash.as_bytes().as_chunks().0[0])
}

pub(super) fn admission_of(keys: &Keys, name: &str) -> proto::Admission {
    let seal_key = keys.seal_key().public().as_bytes().to_vec();
    proto::Admission { device: keys.peer().to_bytes(), seal_key, name: name.into() }
}

pub(super) fn parse_admission(admission: &proto::Admission) -> Option<(PeerId, Member)> {
    let name = Some(admission.name.clone()).filter(|name| name.len() <= MAX_NAME_LEN)?;
    let member = Member { name, seal_key: PublicKey::parse(&admission.seal_key)? };
    Some((PeerId::from_bytes(&admission.device).ok()?, member))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::crypto::test_rng;
    use crate::protocol::identity::test_devices;

    /// Six devices, each with its own copy of the roster. The first three start as members.
    struct Scene {
        keys: Vec<Keys>,
        rosters: Vec<Roster>,
        rng: Rng,
    }

    impl Scene {
        fn new() -> Self {
            let keys = test_devices(6, 1).into_iter().map(|(keys, _)| keys).collect();
            let mut scene = Self { keys, rosters: vec![Roster::default(); 6], rng: test_rng(1) };
            (0..3).for_each(|device| assert!(scene.admit(0, device)));
            scene.tell(0, 1);
            scene
        }

        fn admit(&mut self, by: usize, device: usize) -> bool {
            let change = Change::Admit(admission_of(&self.keys[device], "name"));
            let is_done = self.rosters[by].enact(Some(change), &self.keys[by], &mut self.rng);
            self.tell(by, device);
            is_done
        }

        fn remove(&mut self, by: usize, device: usize) -> bool {
            let change = Change::Remove(self.keys[device].peer().to_bytes());
            self.rosters[by].enact(Some(change), &self.keys[by], &mut self.rng)
        }

        fn tell(&mut self, from: usize, to: usize) {
            let acts = self.rosters[from].beyond(&self.rosters[to].marks());
            self.rosters[to].merge(acts, &self.keys[to]);
        }

        fn members(&self, at: usize) -> Vec<usize> {
            (0..6)
                .filter(|i| self.rosters[at].members.contains_key(&self.keys[*i].peer()))
                .collect()
        }

        fn key(&self, at: usize) -> Option<[u8; 32]> {
            self.rosters[at].key().map(|key| *key.expose())
        }
    }

    #[test]
    fn a_removal_is_final_and_changes_the_key() {
        let mut scene = Scene::new();
        let old = scene.key(2);
        assert!(scene.remove(0, 2));
        (1..3).for_each(|device| scene.tell(0, device));
        assert!(scene.key(0).is_some() && scene.key(0) != old && scene.key(0) == scene.key(1));
        assert_eq!(scene.key(2), None);
        assert!(!scene.admit(2, 2) && !scene.admit(2, 3));
        scene.admit(1, 2);
        assert_eq!(scene.members(1), [0, 1]);
    }

    #[test]
    fn what_a_removed_device_did_unseen_is_void_in_any_order() {
        for order in [[0, 2], [2, 0]] {
            let mut scene = Scene::new();
            scene.remove(0, 2);
            assert!(scene.admit(2, 3) && scene.admit(3, 4));
            // The puppet's own removal of the thief would have vouched for the puppet.
            assert!(scene.remove(4, 2));
            scene.tell(4, 2);
            order.into_iter().for_each(|device| scene.tell(device, 1));
            assert_eq!((scene.members(1), scene.rosters[1].is_disputed), (vec![0, 1], false));
            assert_eq!(scene.key(1), scene.key(0));
        }
    }

    #[test]
    fn two_devices_that_removed_each_other_are_a_dispute() {
        let mut scene = Scene::new();
        assert!(scene.remove(0, 2) && scene.remove(2, 0));
        scene.tell(0, 1);
        assert!(!scene.rosters[1].is_disputed);
        scene.tell(2, 1);
        assert!(scene.rosters[1].is_disputed);
    }

    #[test]
    fn changes_made_apart_need_a_new_key_and_then_agree() {
        let mut scene = Scene::new();
        assert!(scene.admit(0, 3) && scene.remove(1, 2));
        for _ in 0..2 {
            scene.tell(0, 1);
            scene.tell(1, 0);
            for device in 0..2 {
                if scene.key(device).is_none() {
                    scene.rosters[device].enact(None, &scene.keys[device], &mut scene.rng);
                }
            }
        }
        assert_eq!(scene.members(0), [0, 1, 3]);
        assert!(scene.key(0).is_some() && scene.key(0) == scene.key(1));
        assert!(scene.rosters[2].keys().all(|key| Some(*key.expose()) != scene.key(0)));
    }

    #[test]
    fn a_strangers_act_and_a_changed_one_are_refused() {
        let mut scene = Scene::new();
        scene.tell(0, 5);
        assert!(!scene.admit(5, 5));
        scene.remove(0, 2);
        let act = scene.rosters[0].beyond(&scene.rosters[1].marks()).remove(0);
        for place in 0..act.body.len() {
            let mut changed = act.clone();
            changed.body[place] ^= 1;
            assert!(!scene.rosters[1].merge(vec![changed], &scene.keys[1]));
        }
    }

    #[test]
    fn a_flood_of_acts_leaves_room_for_a_removal() {
        let mut scene = Scene::new();
        while scene.rosters[2].enact(None, &scene.keys[2], &mut scene.rng) {}
        scene.tell(2, 0);
        assert_eq!(scene.rosters[0].marks().len(), ACTS_FOR_ANY);
        assert!(!scene.rosters[0].has_room() && scene.remove(0, 2));
    }
}
