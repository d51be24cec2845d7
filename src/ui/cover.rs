//! How well the swarm hides this device's user, as the page's banner says it.

use serde::Serialize;

use crate::protocol::endpoint::Shortage;
use crate::protocol::node::{Overview, SMALL_SWARM, too_few};

#[derive(Serialize)]
pub(super) struct Cover {
    level: Level,
    headline: &'static str,
    details: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    NoSwarm,
    NoRoute,
    Weak,
    Fair,
}

impl Cover {
    pub fn of(Overview { status, shortage, uses_guards, .. }: &Overview) -> Self {
        let (known, guards, used) = (status.relays_known, status.guards, status.guards_used);
        let enough = format!("{known} relays are known.");
        let (level, headline, first) = match *shortage {
            Some(Shortage::NoSwarm) => {
                let details = vec![
                    "Choose one on the Swarm tab to send anonymously. Sending nearby works without.".into(),
                ];
                return Self {
                    level: Level::NoSwarm,
                    headline: "This device has no swarm",
                    details,
                };
            }
            Some(shortage) => {
                let others =
                    status.warnings.iter().filter(|warning| **warning != shortage.to_string());
                let details = [shortage.to_string()].into_iter().chain(others.cloned()).collect();
                return Self {
                    level: Level::NoRoute,
                    headline: "Nothing can be sent yet",
                    details,
                };
            }
            None if known < SMALL_SWARM => (
                Level::Weak,
                "This swarm is too small to hide you well",
                format!("Only {known} relays are known. Whoever runs a few may trace a transfer."),
            ),
            None if !status.warnings.is_empty() => {
                (Level::Weak, "Your cover is weaker than it could be", enough)
            }
            None if !status.published_addresses.is_empty() => {
                (Level::Weak, "This device relays, and so is less well hidden", enough)
            }
            None => (Level::Fair, "You are hidden from all but your guards", enough),
        };
        let neighbours = match guards {
            _ if !uses_guards => None,
            _ if status.proxied => {
                Some("Your guards see the proxy's address, and not yours.".into())
            }
            0 => Some("Your first transfer picks guards: relays that see your address.".into()),
            _ => Some(format!(
                "Your guards ({guards}) see your address, but not what you send. {used} have been \
                 used in the last 90 days. Someone who runs a twentieth of the swarm is among those \
                 with a chance of {:.0}%, and with a link of yours can then find this device.",
                100.0 * (1.0 - 0.95_f64.powi(used as i32))
            )),
        };
        let listing = match status.published_addresses.is_empty() {
            true => "This device is unlisted, and relays for nobody.",
            false => {
                "This device relays for others, so anyone can learn when it is online. Whoever holds \
                 a link of yours can match that with when the link answers."
            }
        };
        let limit =
            "Whoever watches both ends can match them by timing. SPORES has not been audited.";
        let warnings =
            status.warnings.iter().filter(|warning| **warning != too_few(known)).cloned();
        let details = [first].into_iter().chain(warnings).chain(neighbours);
        Self { level, headline, details: details.chain([listing.into(), limit.into()]).collect() }
    }
}
