//! A thousand devices that come and go, some of which cheat. Each test prints what the paper's
//! plain swap gives beside its own figure.

use std::ops::Range;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::*;
use crate::lab::device::Cheat;
use crate::lab::report::share;
use crate::protocol::endpoint::meter::Measure;
use crate::protocol::onion::Picker;

const DEVICES: usize = 1000;
/// Honest devices that stay on, whose routes are looked at.
const OBSERVERS: Range<usize> = 1..41;
/// Filling the others' directories would take most of the run, so they keep only this many.
const FEW_SAMPLES: usize = 12;
/// Every other device is on half the time, for ten rounds at a stretch.
const SWITCHING: f64 = 0.1;
const ROUND: Duration = Duration::from_secs(60);
const ROUNDS: usize = 12;
/// Each flooder's swaps in a round, beyond the one that everyone makes.
const FLOOD_RATE: usize = 10;

#[derive(Clone, Copy, PartialEq)]
enum Rules {
    Ours,
    Paper,
}

struct Crowd {
    network: Network,
    cheats: Range<usize>,
}

impl Crowd {
    /// Without a `cheat`, the cheats do nothing but share one /24.
    fn new(rules: Rules, percent: usize, cheat: Option<Cheat>) -> Self {
        let mut config = config(&[]);
        if rules == Rules::Paper {
            (config.plain_swap, config.guards) = (true, false);
            config.picker = Picker { spread: false, max_claim: 100, ..config.picker };
        }
        let mut network = Network::new(percent as u64, Conditions::default());
        let cheats = DEVICES - DEVICES * percent / 100..DEVICES;
        for index in 0..DEVICES {
            let samples = if OBSERVERS.contains(&index) { config.samples } else { FEW_SAMPLES };
            let config = Config { samples, ..config.clone() };
            match (cheats.contains(&index), cheat) {
                (true, None) => network.add_at(config, [9, 9, 9, index as u8].into()),
                _ => network.add(config),
            };
            network.devices[index].cheat = cheat.filter(|_| cheats.contains(&index));
        }
        let (all, theirs) = (network.descriptors(0..DEVICES), network.descriptors(cheats.clone()));
        network.acquaint(0..cheats.start, &all);
        network.acquaint(cheats.clone(), if cheat == Some(Cheat::Flood) { &theirs } else { &all });
        for index in OBSERVERS.end..DEVICES {
            if network.rng.random_bool(0.5) {
                network.shut_down(index);
            }
        }
        let mut crowd = Self { network, cheats };
        for _ in 0..ROUNDS {
            crowd.switch();
            crowd.network.run_for(ROUND);
        }
        crowd
    }

    fn switch(&mut self) {
        let network = &mut self.network;
        for index in OBSERVERS.end..DEVICES {
            if network.rng.random_bool(SWITCHING) {
                let is_on = network.devices[index].power == Power::On;
                network.set_power(index, if is_on { Power::Off } else { Power::On });
            }
        }
        let online: Vec<_> =
            (0..DEVICES).filter(|i| network.devices[*i].power == Power::On).collect();
        for &from in &online {
            let floods = network.devices[from].cheat == Some(Cheat::Flood);
            for _ in 0..if floods { FLOOD_RATE } else { 0 } {
                let to = *online.choose(&mut network.rng).unwrap();
                if to != from {
                    network.push_swap(from, to);
                }
            }
        }
    }

    /// For each observer: its guards if it has any, and the other layers of six of its routes.
    fn layers(&mut self) -> Vec<Vec<Vec<usize>>> {
        let (network, mut layers) = (&mut self.network, vec![Vec::new(); OBSERVERS.len()]);
        let mut drawn = OBSERVERS.map(|_| 0).collect::<Vec<u64>>();
        for _ in 0..240 {
            if drawn.iter().all(|count| *count == 6) {
                break;
            }
            for (observer, count) in OBSERVERS.zip(&mut drawn).filter(|(_, count)| **count < 6) {
                let plan = network
                    .with_node(observer, |node, now| node.measure(now, Measure::Plan(*count)));
                let Some(plan) = plan.unwrap() else { continue };
                let number =
                    |peer: Vec<u8>| network.index_of(libp2p::PeerId::from_bytes(&peer).unwrap());
                let numbers = |layer: Vec<_>| layer.into_iter().map(number).collect::<Vec<_>>();
                let new = plan.outward.into_iter().skip(usize::from(*count > 0)).map(numbers);
                layers[observer - OBSERVERS.start].extend(new);
                *count += 1;
            }
            network.run_for(Duration::from_millis(500));
        }
        // One whose guards are all off, but for a liar, waits for another to come back.
        assert!(drawn.iter().filter(|count| **count < 6).count() <= 2, "{drawn:?}");
        layers
    }

    fn share_of<'a>(&self, layers: impl Iterator<Item = &'a Vec<usize>>) -> f64 {
        share(layers.flatten().map(|member| self.cheats.contains(member)))
    }

    fn share_of_places(&mut self) -> f64 {
        let layers = self.layers();
        self.share_of(layers.iter().flatten())
    }

    /// A layer's cells are spread evenly over those of its members that are on. Half of the cheats
    /// are, give or take some luck, which is taken out by averaging over who might be.
    fn share_of_cells(&mut self) -> f64 {
        let (layers, rng) = (self.layers().concat(), &mut self.network.rng);
        let carriers: Vec<_> = std::iter::repeat_n(&layers, 20)
            .flatten()
            .filter_map(|layer| {
                let on = layer.iter().filter(|_| rng.random_bool(0.5)).collect::<Vec<_>>();
                on.choose(rng).map(|carrier| self.cheats.contains(carrier))
            })
            .collect();
        carriers.iter().filter(|is_cheat| **is_cheat).count() as f64 / carriers.len() as f64
    }

    /// Of a hundred transfers: the median of twenty varies by a tenth, and more with droppers.
    fn median_time(&mut self) -> f64 {
        let mut times: Vec<_> = (0..5).flat_map(|_| self.times()).collect();
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    }

    /// The times that the observers, in pairs, take to send 8 MiB. All must finish.
    fn times(&mut self) -> Vec<f64> {
        let mut pairs = Vec::new();
        let source = self.network.source(OBSERVERS.start, 32 * CHUNK_LEN);
        let content = self.network.devices[OBSERVERS.start].files[Path::new(SOURCE)].clone();
        for sender in OBSERVERS.step_by(2) {
            self.network.devices[sender].files.insert(SOURCE.into(), content.clone());
            pairs.push((sender + 1, self.network.offer_source(sender, &source)));
        }
        let mut open: Vec<_> = pairs
            .iter()
            .map(|(receiver, ticket)| (*receiver, self.network.accept(*receiver, ticket)))
            .collect();
        let mut times = Vec::new();
        for tenth in 1..6000 {
            if tenth % 600 == 0 {
                self.switch();
            }
            self.network.run_for(Duration::from_millis(100));
            let ended =
                open.extract_if(.., |(at, id)| self.network.status(*at, *id).state.has_ended());
            for (receiver, _) in ended.collect::<Vec<_>>() {
                assert!(
                    self.network.devices[receiver].files.remove(Path::new(COPY)).unwrap()
                        == content
                );
                times.push(f64::from(tenth) / 10.0);
            }
            if open.is_empty() {
                return times;
            }
        }
        panic!("{} transfers did not finish", open.len());
    }
}

/// Ours, then the paper's.
fn compare(what: &str, measure: impl Fn(Rules) -> f64) -> (f64, f64) {
    let (ours, paper) = (measure(Rules::Ours), measure(Rules::Paper));
    println!("{what}: {ours:.3}, and {paper:.3} with the plain swap");
    (ours, paper)
}

#[test]
fn a_tenth_that_flood_the_swap_and_list_only_each_other_get_at_most_15_percent_of_places() {
    let (ours, paper) = compare("flooders' share of places", |rules| {
        let mut crowd = Crowd::new(rules, 10, Some(Cheat::Flood));
        let layers = crowd.layers();
        if rules == Rules::Ours {
            let guards = crowd.share_of(layers.iter().map(|own| &own[0]));
            println!("flooders' share of guards: {guards:.3}");
            assert!(guards <= 0.2);
        }
        crowd.share_of(layers.iter().flatten())
    });
    assert!(ours <= 0.15 && paper > 0.6);
}

#[test]
fn a_fifth_in_one_site_get_at_most_2_percent_of_places() {
    let (ours, paper) = compare("one site's share of places", |rules| {
        Crowd::new(rules, 20, None).share_of_places()
    });
    assert!(ours <= 0.02 && paper > 0.1);
}

#[test]
fn a_twentieth_that_claim_to_be_always_on_carry_at_most_7_percent_of_cells() {
    let (ours, paper) = compare("boasters' share of cells", |rules| {
        Crowd::new(rules, 5, Some(Cheat::Boast)).share_of_cells()
    });
    assert!(ours <= 0.07 && paper > ours);
}

#[test]
fn a_tenth_that_drop_cells_at_most_double_the_median_time() {
    let (ours, _) = compare("median time with droppers over that without", |rules| {
        let mut crowd = Crowd::new(rules, 10, Some(Cheat::Drop));
        // Else only the first of the two would pay for picking guards and for new connections.
        crowd.layers();
        let with = crowd.median_time();
        crowd.network.devices.iter_mut().for_each(|device| device.cheat = None);
        let without = crowd.median_time();
        println!("{with} s with droppers, {without} s without");
        with / without
    });
    assert!(ours <= 2.0);
}
