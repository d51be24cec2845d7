//! The experiments. Each is a number of runs, which share the processor's cores.

mod agreement;
mod attacks;
pub(super) mod census;
mod completion;
mod exposure;
mod guards;
mod idle;
mod layers;
pub(super) mod lines;
mod prediction;
mod presence;
mod progress;
mod scale;
mod seeds;
mod setup;
mod throughput;
mod transit;
pub(super) mod unmask;

#[cfg(test)]
pub(super) use prediction::scores;
use progress::OnRound;
pub(crate) use progress::Progress;
pub(crate) use setup::{Experiment, Kind};

use super::Table;
use crate::protocol::error::Result;

pub(crate) fn run(
    experiment: &Experiment,
    progress: &Progress,
    mut on_table: impl FnMut(Table),
) -> Result<()> {
    let parts: &[seeds::Part] = match experiment.kind {
        Kind::Transit => &[transit::run],
        Kind::Completion => &[completion::run],
        Kind::Attacks => &[attacks::run],
        Kind::Paper => &[transit::run, attacks::run, completion::run],
        Kind::Exposure => &[exposure::run],
        Kind::Presence => &[presence::run],
        Kind::Scale => &[scale::run],
        Kind::Idle => &[idle::run],
        Kind::Throughput => &[throughput::run],
        Kind::Lines => &[lines::run],
        Kind::Prediction => &[prediction::run],
        Kind::Unmask => &[unmask::run, unmask::run_controls, unmask::run_remains],
        Kind::Census => &[census::run],
        Kind::Marks => &[census::run_marks],
        Kind::Guards => &[guards::run],
        Kind::Layers => &[layers::run],
        Kind::Testbed => &[agreement::run],
    };
    for part in parts {
        let tables = seeds::run(*part, experiment, progress)?;
        let checked = tables.iter().try_for_each(Table::check);
        tables.into_iter().for_each(&mut on_table);
        checked?;
    }
    Ok(())
}
