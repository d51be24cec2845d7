//! Settings: defaults, then `config.toml`, then `SPORES_*` variables, then flags.

use std::io::Read;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use config::{Environment, File, FileFormat, Map, Value, ValueKind};
use ipnet::IpNet;
use libp2p::Multiaddr;
use tracing::level_filters::LevelFilter;

use super::address::{ADDRESS_EXAMPLE, parse_address, parse_proxy};
use crate::net::{Bootstrap, Medium, Options};
use crate::protocol::availability::Method;
use crate::protocol::endpoint::custody::Quota;
use crate::protocol::endpoint::router::{GuardConfig, MAX_GUARD_LIMIT};
use crate::protocol::error::{Error, ErrorKind, Explain, Result};
use crate::protocol::node::Config;
use crate::protocol::onion::{MAX_CLAIM_PERCENT, MAX_MEMBERS, Persistence, Picker};
use crate::protocol::relay::Cap;
use crate::protocol::relay::sampling::{SAMPLES, SwarmName};
use crate::protocol::transport::{AddressPolicy, LOCAL, without_peer};

const NAMES: [&str; 24] = [
    "theta",
    "layer_size",
    "guards",
    "guard_count",
    "guard_limit",
    "round_seconds",
    "listen",
    "join",
    "swarm_name",
    "bootstrap",
    "bootstrap_protocol",
    "proxy",
    "port_mapping",
    "local",
    "unlisted",
    "treat_as_public",
    "announce",
    "relay_rate",
    "relay_per_day",
    "metrics",
    "predictor",
    "custody_per_ticket",
    "custody_total",
    "log",
];
const MAX_FILE_LEN: u64 = 1 << 20;

/// How a node behaves. `docs/settings.md` lists the names and their values.
#[derive(Clone, Debug)]
pub struct Settings {
    theta: f64,
    layer_size: Option<usize>,
    guards: bool,
    guard_config: GuardConfig,
    pub(crate) round: Duration,
    pub(crate) listen: Vec<Multiaddr>,
    pub(crate) join: Vec<Multiaddr>,
    pub(crate) swarm_name: Option<SwarmName>,
    bootstrap: Bootstrap,
    /// `None` if it is not set, so that the last run's holds; `Some(None)` if it is set to none.
    pub(crate) proxy: Option<Option<SocketAddr>>,
    pub(crate) port_mapping: bool,
    pub(crate) local: bool,
    pub(crate) unlisted: bool,
    /// The user takes back their choice to stop relaying.
    pub(crate) resumes_relaying: bool,
    /// Whoever starts the node starts it again when it asks for that.
    pub(crate) can_restart: bool,
    treat_as_public: Vec<IpNet>,
    pub(crate) announce: Vec<Multiaddr>,
    cap: Cap,
    pub(crate) metrics: Option<SocketAddr>,
    predictor: Method,
    custody: Quota,
    pub(crate) log: LevelFilter,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            theta: 0.001,
            layer_size: None,
            guards: true,
            guard_config: GuardConfig { count: 2, limit: 20 },
            round: Duration::from_secs(60),
            listen: Vec::new(),
            join: Vec::new(),
            swarm_name: None,
            bootstrap: Bootstrap {
                addresses: vec!["/dnsaddr/bootstrap.libp2p.io".parse().expect("a literal address")],
                protocol: "/ipfs/kad/1.0.0".into(),
            },
            proxy: None,
            port_mapping: false,
            local: false,
            unlisted: false,
            resumes_relaying: false,
            can_restart: false,
            treat_as_public: Vec::new(),
            announce: Vec::new(),
            cap: Cap::default(),
            metrics: None,
            predictor: Method::Mixture,
            custody: Quota { per_ticket: 2 << 30, total: 8 << 30 },
            log: LevelFilter::WARN,
        }
    }
}

impl Settings {
    /// The defaults, changed by `config.toml` in `home` and then by `SPORES_*` variables.
    pub fn load(home: &Path) -> Result<Self> {
        let mut settings = Self::default();
        let path = home.join("config.toml");
        match read_file(&path) {
            Ok(bytes) => {
                let source =
                    File::from_str(&crate::protocol::text::decode(&bytes), FileFormat::Toml);
                settings.apply(source, |_| path.display().to_string())?;
            }
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            Err(error) => Err(error)
                .explain(ErrorKind::BadSetting, format!("cannot read {}", path.display()))?,
        }
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let variables = std::env::vars_os().map(|(name, value)| (text(name), text(value)));
        let variables = variables
            .filter(|(name, _)| !["SPORES_HOME", "SPORES_PASSPHRASE_FILE"].contains(&&**name))
            .collect();
        let source = Environment::with_prefix("SPORES").ignore_empty(true).source(Some(variables));
        settings.apply(source, |name| format!("SPORES_{}", name.to_uppercase()))?;
        Ok(settings)
    }

    /// Changes one setting. A list is given with commas between its items.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        self.set_value(name, value.into())
            .map_err(|problem| Error::new(ErrorKind::BadSetting, problem))
    }

    pub(crate) fn proxy(&self) -> Option<SocketAddr> {
        self.proxy.flatten()
    }

    pub(crate) fn network(&self) -> Options {
        Options {
            policy: self.core().policy,
            is_capped: self.cap.is_set(),
            medium: self.proxy().map_or(Medium::Internet, Medium::Proxy),
            bootstrap: self.bootstrap.clone(),
        }
    }

    pub(crate) fn core(&self) -> Config {
        Config {
            picker: Picker {
                theta: self.theta,
                fixed_size: self.layer_size,
                spread: !self.local,
                max_claim: MAX_CLAIM_PERCENT,
                always_next_round: false,
                round: self.round,
            },
            guards: self.guards,
            guard_config: self.guard_config,
            unlisted: self.unlisted,
            is_copy: false,
            announce: self.announce.clone(),
            cap: self.cap,
            samples: SAMPLES,
            plain_swap: false,
            has_exchange: true,
            persistence: Persistence::Hold,
            predictor: self.predictor,
            custody: self.custody,
            weaknesses: Default::default(),
            policy: AddressPolicy {
                local: self.local,
                treat_as_public: self.treat_as_public.clone(),
                is_proxied: self.proxy().is_some(),
            },
        }
    }

    fn apply(
        &mut self,
        source: impl config::Source,
        origin: impl Fn(&str) -> String,
    ) -> Result<()> {
        let values: Map<String, Value> = source.collect().map_err(|error| {
            let cause = error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
            Error::new(ErrorKind::BadSetting, format!("{}: {cause}", origin("")))
        })?;
        for (name, value) in values.into_iter().collect::<std::collections::BTreeMap<_, _>>() {
            self.set_value(&name, value).explain(ErrorKind::BadSetting, origin(&name))?;
        }
        Ok(())
    }

    fn set_value(&mut self, name: &str, value: Value) -> Result<(), String> {
        let text = value.to_string();
        let wrong =
            |expected: &str| format!("the setting \"{name}\" must be {expected}, not \"{text}\"");
        let number = |range: std::ops::RangeInclusive<u64>| {
            let number = text.trim().parse().ok().filter(|number| range.contains(number));
            number.ok_or_else(|| {
                wrong(&format!("a whole number from {} to {}", range.start(), range.end()))
            })
        };
        let switch = || Value::from(text.trim()).into_bool().map_err(|_| wrong("true or false"));
        let size = || {
            let size = text.trim().parse::<ByteSize>().map(|size| size.as_u64());
            size.map_err(|_| wrong("a size such as 500MB or 2 GiB"))
        };
        let cap = || match text.trim() {
            "none" => Ok(None),
            text => {
                let size = text.trim_end_matches("/s").parse::<ByteSize>().ok();
                let size = size.map(|size| size.as_u64()).filter(|size| *size >= 1000);
                size.map(Some).ok_or_else(|| wrong("none, or a size of 1kB or more such as 2MiB"))
            }
        };
        let addresses = || {
            let parsed =
                list(&value).iter().map(|item| parse_address(item)).collect::<Result<_, _>>();
            parsed.map_err(|problem| format!("the setting \"{name}\" is wrong: {problem}"))
        };
        match name {
            "theta" => {
                let theta = text.trim().parse().ok().filter(|theta| *theta > 0.0 && *theta <= 1.0);
                self.theta = theta.ok_or_else(|| wrong("a number above 0 and at most 1"))?;
            }
            "layer_size" => {
                self.layer_size =
                    Some(number(0..=MAX_MEMBERS as u64)? as usize).filter(|size| *size > 0)
            }
            "guards" => self.guards = switch()?,
            "guard_count" => self.guard_config.count = number(1..=MAX_MEMBERS as u64)? as usize,
            "guard_limit" => self.guard_config.limit = number(1..=MAX_GUARD_LIMIT)? as usize,
            "round_seconds" => self.round = Duration::from_secs(number(1..=3600)?),
            "listen" => self.listen = addresses()?,
            "join" => self.join = addresses()?,
            "swarm_name" => self.swarm_name = Some(SwarmName::parse(&text)?),
            "bootstrap" => {
                let given = Some(addresses()?).filter(|given: &Vec<_>| !given.is_empty());
                self.bootstrap.addresses = given.ok_or_else(|| wrong("one address or more"))?;
            }
            "bootstrap_protocol" => {
                let is_name = |name: &&str| {
                    name.starts_with('/')
                        && name.len() <= 128
                        && name.chars().all(|c| c.is_ascii_graphic())
                };
                let name = Some(text.trim()).filter(is_name);
                self.bootstrap.protocol = name.ok_or_else(|| wrong("like /ipfs/kad/1.0.0"))?.into();
            }
            "proxy" if text.trim() == "none" => self.proxy = Some(None),
            "proxy" => {
                let wrong = |why| {
                    format!(
                        "the setting \"proxy\" must be none, or like socks5://127.0.0.1:9050: {why}"
                    )
                };
                self.proxy = Some(Some(parse_proxy(&text).map_err(wrong)?));
            }
            "port_mapping" => self.port_mapping = switch()?,
            "local" => self.local = switch()?,
            "unlisted" => self.unlisted = switch()?,
            "treat_as_public" => {
                let ranges = list(&value).iter().map(|item| item.parse()).collect::<Result<_, _>>();
                self.treat_as_public =
                    ranges.map_err(|_| wrong("a list of ranges such as 198.18.0.0/15"))?;
            }
            "announce" => {
                let given: Vec<_> = addresses()?;
                self.announce = given.iter().map(without_peer).collect();
                if !self.announce.iter().all(|address| LOCAL.admits_direct(address)) {
                    return Err(wrong(&format!(
                        "an IP address and a port, as in {ADDRESS_EXAMPLE}"
                    )));
                }
            }
            "relay_rate" => self.cap.rate = cap()?,
            "relay_per_day" => self.cap.per_day = cap()?,
            "metrics" if text.trim() == "off" => self.metrics = None,
            "metrics" => {
                let address = text.trim().parse();
                self.metrics = Some(address.map_err(|_| wrong("off, or like 127.0.0.1:9464"))?);
            }
            "predictor" => {
                self.predictor = match text.trim() {
                    "mixture" => Method::Mixture,
                    "markov" => Method::Markov,
                    _ => return Err(wrong("mixture or markov")),
                }
            }
            "custody_per_ticket" => self.custody.per_ticket = size()?,
            "custody_total" => self.custody.total = size()?,
            "log" => {
                self.log =
                    text.trim().parse().map_err(|_| wrong("off, error, warn, info or debug"))?
            }
            _ => return Err(unknown(name)),
        }
        Ok(())
    }
}

fn read_file(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)?;
    let is_too_long = bytes.len() as u64 > MAX_FILE_LEN;
    if is_too_long {
        Err(std::io::Error::other("it is over the limit of 1 MiB"))
    } else {
        Ok(bytes)
    }
}

fn list(value: &Value) -> Vec<String> {
    match &value.kind {
        ValueKind::Array(items) => items.iter().flat_map(list).collect(),
        _ => value
            .to_string()
            .split(|c: char| c.is_whitespace() || matches!(c, ',' | ';'))
            .filter(|item| !item.is_empty())
            .map(String::from)
            .collect(),
    }
}

fn unknown(name: &str) -> String {
    let is_near = |known: &&str| strsim::jaro_winkler(known, &name.to_lowercase()) > 0.85;
    match NAMES.into_iter().find(is_near) {
        Some(known) => format!("there is no setting \"{name}\"; did you mean \"{known}\"?"),
        None => format!("there is no setting \"{name}\"; the settings are {}", NAMES.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_file(text: &str) -> Result<Settings> {
        let mut settings = Settings::default();
        settings.apply(File::from_str(text, FileFormat::Toml), |_| "config.toml".into())?;
        Ok(settings)
    }

    #[test]
    fn every_setting_can_be_set_from_a_file() {
        let text = "theta = 1\nlayer_size = 3\nguards = false\nround_seconds = 6\nlocal = true\n\
                    unlisted = true\nlog = 'debug'\nlisten = ['/ip6/::1/tcp/1']\n\
                    predictor = 'markov'\ncustody_per_ticket = '10MB'\ncustody_total = '10 MiB'\n\
                    announce = '/ip4/11.0.0.1/tcp/1'\nmetrics = '[::1]:9464'\n\
                    guard_count = 3\nguard_limit = 9\nrelay_rate = '2MB/s'\nrelay_per_day = 'none'\n\
                    swarm_name = 'Club'\nbootstrap = '11.0.0.1:1'\nbootstrap_protocol = '/lan'\n\
                    proxy = 'socks5://[::1]:9050'\nport_mapping = true\n\
                    join = '/dnsaddr/example.org'\ntreat_as_public = ['198.18.0.0/15', 'fd00::/8']";
        assert!(NAMES.iter().all(|name| text.contains(name)));
        let settings = from_file(text).unwrap();
        let Config { picker, guards, unlisted, policy, predictor, custody, announce, cap, .. } =
            settings.core();
        assert_eq!((announce.len(), cap), (1, Cap { rate: Some(2_000_000), per_day: None }));
        assert_eq!(settings.metrics.unwrap().port(), 9464);
        assert_eq!(
            (predictor, custody.per_ticket, custody.total),
            (Method::Markov, 10_000_000, 10 << 20)
        );
        assert_eq!((picker.theta, picker.fixed_size, picker.round.as_secs()), (1.0, Some(3), 6));
        assert_eq!((guards, unlisted, policy.local, picker.spread), (false, true, true, false));
        assert_eq!(
            (policy.treat_as_public.len(), settings.listen.len(), settings.join.len()),
            (2, 1, 1)
        );
        let Options { medium, bootstrap, .. } = settings.network();
        assert!(medium == Medium::Proxy("[::1]:9050".parse().unwrap()) && settings.port_mapping);
        assert_eq!(
            bootstrap.addresses[0].to_string() + &bootstrap.protocol,
            "/ip4/11.0.0.1/tcp/1/lan"
        );
        assert_eq!(settings.swarm_name.unwrap().to_string(), "club");
        assert_eq!(settings.log, LevelFilter::DEBUG);
        assert_eq!(settings.guard_config, GuardConfig { count: 3, limit: 9 });
    }

    #[test]
    fn a_wrong_setting_is_named() {
        for (text, expected) in [
            ("thetta = 0.1", "no setting \"thetta\"; did you mean \"theta\"?"),
            ("theta = 0", "\"theta\" must be a number above 0 and at most 1, not \"0\""),
            ("theta = nan", "\"theta\" must be"),
            ("round_seconds = 1.5", "\"round_seconds\" must be a whole number from 1 to 3600"),
            ("guard_count = 15", "\"guard_count\" must be a whole number from 1 to 14"),
            ("guards = 7", "\"guards\" must be true or false"),
            ("join = ['10.0.0.1']", "\"10.0.0.1\" is not a TCP or QUIC address"),
            ("announce = '/dns4/example.org/tcp/1'", "\"announce\" must be an IP address"),
            ("relay_rate = 0", "\"relay_rate\" must be none, or a size"),
            ("metrics = 9464", "\"metrics\" must be off, or like"),
            ("\ntheta 1", "line 2"),
        ] {
            let error = from_file(text).unwrap_err().to_string();
            assert!(error.starts_with("config.toml: ") && error.contains(expected), "{error}");
        }
    }
}
