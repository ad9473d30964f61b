//! Runs independent simulations side by side.

use std::sync::Mutex;

use rayon::ThreadPoolBuilder;
use rayon::prelude::*;

/// How many threads to use, and whom to tell how far the work has come.
#[derive(Clone, Copy)]
pub struct Workers<'a> {
    /// At least one is used.
    pub threads: usize,
    /// Is called with the number of finished jobs and the total number.
    pub on_progress: &'a (dyn Fn(usize, usize) + Sync),
}

impl Workers<'_> {
    /// Workers that report no progress.
    pub fn silent(threads: usize) -> Self {
        Self { threads, on_progress: &|_, _| {} }
    }

    /// The result of each job, in the jobs' order whatever the threads do.
    pub fn map<J: Sync, R: Send>(self, jobs: &[J], work: impl Fn(&J) -> R + Sync) -> Vec<R> {
        let pool = ThreadPoolBuilder::new().num_threads(self.threads.min(jobs.len()).max(1));
        let done = Mutex::new(0);
        let report = |_: &R| {
            let mut done = done.lock().expect("no one panics while holding it");
            *done += 1;
            (self.on_progress)(*done, jobs.len());
        };
        (self.on_progress)(0, jobs.len());
        // Jobs differ widely in length, so an idle thread must be able to take any single one.
        let results = jobs.par_iter().with_max_len(1).map(&work).inspect(report);
        pool.build().expect("threads can be started").install(|| results.collect())
    }
}
