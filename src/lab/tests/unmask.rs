//! The attacks of `spores lab unmask`, in a small swarm.

use super::*;
use crate::lab::experiments::unmask::trials::{Setting, TRIALS};
use crate::lab::experiments::unmask::{Outcome, Scene, flood, play, steering};
use crate::lab::report::mean;
use crate::lab::{Mode, Model, Scenario};
use crate::protocol::time::DAY;
use crate::protocol::weakness::{Weakness, Weaknesses};

fn scenario() -> Scenario {
    Scenario {
        seed: 1,
        mode: Mode::Default,
        users: 100,
        devices: 1,
        model: Model::Uniform,
        availability: 1.0,
        trace: None,
        round: seconds(60),
        history: 0,
        absence: Power::Off,
        conditions: Conditions::default(),
        theta: 0.001,
        layer_size: None,
        guard_count: 2,
        transfers: 24,
        file_size: 0,
        rate_limit: None,
    }
}

/// Plays each attack with its defence and without. It must reach its goal at most so often, and
/// its control at least so often.
fn check(attacks: &[(&str, f64, f64)]) {
    for &(name, most, least) in attacks {
        let trial = TRIALS.iter().find(|trial| trial.attack == name).unwrap();
        let [defended, control] = [false, true].map(|is_control| {
            (trial.play)(Setting { scenario: &scenario(), is_control, records: 3000 }).unwrap()
        });
        println!("{name}: {defended:.3}, and {control:.3} with {}", trial.control);
        assert!(defended <= most && control >= least, "{name}: {defended} and {control}");
    }
}

#[test]
fn no_attack_names_a_device_of_which_it_holds_no_guard() {
    let attacks = play(&scenario(), &[0.05], &|_| {}).unwrap().remove(0).attacks;
    let scores: Vec<_> =
        attacks.iter().map(|(name, all)| (name, mean(all.iter().map(Outcome::unaided)))).collect();
    assert!(scores.len() == 11 && scores.iter().all(|(_, score)| *score < 0.05), "{scores:?}");
}

#[test]
fn what_a_device_knows_shows_in_a_ticket_only_on_the_papers_route() {
    check(&[
        ("marking", 0.05, 0.1),
        ("the directory, by two tickets", 0.05, 0.5),
        ("the directory, by the guards", 0.05, 0.1),
        ("gaps", 0.05, 0.5),
    ]);
}

#[test]
fn a_counterpart_finds_a_device_only_on_the_papers_route() {
    check(&[
        ("provoked draws", 0.05, 0.5),
        ("jamming", 0.05, 0.5),
        ("a contact of 60 days", 0.05, 0.1),
    ]);
}

/// Two guards are an attacker's for a tenth of the victims, and ten for four tenths.
#[test]
fn attackers_become_guards_only_by_lot() {
    check(&[
        ("being a guard", 0.2, 0.3),
        ("a stolen sibling", 0.25, 0.9),
        ("forced guards", 0.6, 0.9),
        ("a new home's guards", 0.15, 0.3),
    ]);
}

#[test]
fn a_relay_does_not_show_whom_it_is_connected_to() {
    check(&[
        ("asking a guard", 0.05, 0.3),
        ("a relay's connections", 0.0, 0.5),
        ("the replay filter", 0.0, 0.7),
    ]);
}

/// A guess among the 98 relays that are no guards is right for just over a hundredth.
#[test]
fn the_queues_of_known_guards_name_no_device() {
    check(&[("a guard's queue", 0.011, 0.7), ("a guard's queue, unlisted", 0.011, 0.7)]);
}

#[test]
fn neither_busy_guards_nor_a_bad_exit_force_new_ones() {
    check(&[("busy guards", 0.0, 1.0), ("a bad Tor exit", 0.0, 0.9)]);
}

/// Ten members include one of a twentieth for four links in ten.
#[test]
fn a_guard_that_lies_has_a_friend_in_a_layer_only_by_lot() {
    check(&[("a lying guard", 0.47, 0.9)]);
}

/// One of a device's first few regulars is an attacker's for about a tenth of the victims.
#[test]
fn relays_learn_the_hours_of_few_unlisted_devices() {
    check(&[("the hours of callers", 0.2, 0.8)]);
}

#[test]
fn a_flood_stops_only_links_that_bear_no_stamp() {
    check(&[("flooding the DHT", 0.0, 1.0)]);
}

#[test]
fn a_link_outbids_a_flood_that_pays_as_much_as_it_does_at_first() {
    let mut scene =
        Scene::brief(&Scenario { users: 6, transfers: 2, ..scenario() }, 0.05, config(&[]));
    assert_eq!(flood::stops_links(&mut scene, [1100, 0], 4).unwrap(), 0.0);
}

#[test]
fn thirty_days_of_jamming_cost_no_guard_or_two_of_an_earlier_release() {
    for (weaknesses, cost) in [(&[][..], 0), (&[Weakness::SharedQueue], 2)] {
        let config = Config { weaknesses: Weaknesses::of(weaknesses), ..config(&[]) };
        let mut scene = Scene::brief(&Scenario { users: 30, ..scenario() }, 0.05, config);
        let victim = scene.casts[0].victims[0];
        for _ in 0..6 {
            let inbox = scene.tickets(&[victim]).unwrap().remove(0);
            let sender = steering::silent_sender(&mut scene, &inbox).unwrap();
            steering::jam_guards(&mut scene.network, victim, 4);
            scene.network.set_power(sender, Power::Off);
            scene.skip(seconds(5 * DAY));
        }
        assert_eq!(scene.guards(victim).len(), 2 + cost);
    }
}
