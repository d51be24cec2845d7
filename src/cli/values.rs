//! Paths, times, sizes and shares as they are typed on the command line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::protocol::endpoint::transfers::MAX_LINK_LIFE;

/// No shell expands the `~` in `--out=~/x`, in quotes or in a service's variables.
pub(super) fn typed_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(|path| match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(own)) if !Path::new("~").exists() => own.join(rest),
        _ if path == *"/dev/stdin" || path == *"/dev/stdout" => "-".into(),
        _ => path,
    })
}

pub(super) fn parse_seconds(text: &str) -> Result<Duration, String> {
    let plain = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    plain
        .or_else(|| humantime::parse_duration(text).ok())
        .ok_or("give seconds, or a time such as 5m".into())
}

pub(super) fn parse_life(text: &str) -> Result<Duration, String> {
    let is_sensible = |life: &Duration| (1..=MAX_LINK_LIFE).contains(&life.as_secs());
    parse_seconds(text).ok().filter(is_sensible).ok_or("give a time up to 10y, such as 12h".into())
}

pub(super) fn parse_round(text: &str) -> Result<Duration, String> {
    let is_sensible = |round: &Duration| (0.1..=3600.0).contains(&round.as_secs_f64());
    parse_seconds(text).ok().filter(is_sensible).ok_or("give from 0.1 to 3600 seconds".into())
}

pub(super) fn parse_rate(text: &str) -> Result<u64, String> {
    parse_size(text.trim().trim_end_matches("/s"))
}

pub(super) fn parse_size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<ByteSize>().ok().map(|size| size.as_u64());
    size.filter(|size| *size >= 1000)
        .ok_or("give a size of at least 1kB, such as 500kB or 2MiB".into())
}

pub(super) fn parse_share(text: &str) -> Result<f64, String> {
    let share = text.parse().ok().filter(|share| *share > 0.0 && *share <= 1.0);
    share.ok_or("give a number above 0 and at most 1".into())
}

pub(super) fn parse_assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("give a name and a value, as in theta=0.01")?;
    Ok((name.trim().into(), value.into()))
}
