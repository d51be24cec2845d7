//! Sharing an experiment's runs among the cores, and how far they have come.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::lab::report::mean;
use crate::protocol::error::Result;

#[derive(Default)]
pub(crate) struct Progress {
    /// For each run so far, how much of it is done.
    runs: Mutex<Vec<f64>>,
    /// If there are any, they count in the place of the runs.
    parts: Mutex<Vec<Arc<Progress>>>,
    pub is_stopped: Arc<AtomicBool>,
}

pub(super) type OnRound<'a> = &'a (dyn Fn(f64) + Sync);

pub(super) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, Into::into)
}

impl Progress {
    /// From 0 to 1, of the runs that are known so far.
    pub fn share(&self) -> f64 {
        let parts = self.parts.lock().map(|parts| parts.clone()).unwrap_or_default();
        if !parts.is_empty() {
            return mean(parts.iter().map(|part| part.share()));
        }
        let runs = self.runs.lock().map(|runs| runs.clone()).unwrap_or_default();
        if runs.is_empty() { 0.0 } else { mean(runs) }
    }

    /// Starts over with equal parts, each of which has runs of its own.
    pub(super) fn divide(&self, count: usize) -> Vec<Arc<Self>> {
        let part = |_| Arc::new(Self { is_stopped: self.is_stopped.clone(), ..Self::default() });
        let parts: Vec<_> = (0..count).map(part).collect();
        self.parts.lock().into_iter().for_each(|mut known| known.clone_from(&parts));
        parts
    }

    pub(super) fn runs(&self) -> usize {
        self.runs.lock().map_or(0, |runs| runs.len())
    }

    /// The results come in the order of the scenarios, however the runs were shared out.
    pub(super) fn run_all<S: Sync, T: Send>(
        &self,
        scenarios: &[S],
        work: impl Fn(&S, OnRound) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        self.run_on(cores(), scenarios, work)
    }

    pub(super) fn run_on<S: Sync, T: Send>(
        &self,
        threads: usize,
        scenarios: &[S],
        work: impl Fn(&S, OnRound) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let change = |change: &dyn Fn(&mut Vec<f64>)| {
            self.runs.lock().into_iter().for_each(|mut runs| change(&mut runs))
        };
        change(&|runs| *runs = vec![0.0; scenarios.len()]);
        let next = AtomicUsize::new(0);
        let take_next = || {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let result = work(scenarios.get(index)?, &|share| change(&|runs| runs[index] = share));
            change(&|runs| runs[index] = 1.0);
            Some((index, result))
        };
        let mut results: Vec<_> = std::thread::scope(|scope| {
            let start = |_| scope.spawn(|| std::iter::from_fn(&take_next).collect::<Vec<_>>());
            let workers: Vec<_> = (0..threads).map(start).collect();
            let finish = |worker: std::thread::ScopedJoinHandle<_>| {
                worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            workers.into_iter().flat_map(finish).collect()
        });
        results.sort_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }
}
