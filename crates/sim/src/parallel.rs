//! Runs independent simulations side by side.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

/// How many threads to use, and whom to tell how far the work has come.
#[derive(Clone, Copy)]
pub struct Workers<'a> {
    /// At least one is used.
    pub threads: usize,
    /// Is called with the number of jobs that are done, and of all.
    pub on_progress: &'a (dyn Fn(usize, usize) + Sync),
}

impl Workers<'_> {
    /// So many threads that report to no one.
    pub fn silent(threads: usize) -> Self {
        Self { threads, on_progress: &|_, _| {} }
    }

    /// The result of each job, in the jobs' order whatever the threads do.
    pub fn map<J: Sync, R: Send>(self, jobs: &[J], work: impl Fn(&J) -> R + Sync) -> Vec<R> {
        let (next, results) = (AtomicUsize::new(0), Mutex::new(Vec::with_capacity(jobs.len())));
        (self.on_progress)(0, jobs.len());
        thread::scope(|scope| {
            for _ in 0..self.threads.min(jobs.len()).max(1) {
                scope.spawn(|| {
                    loop {
                        let index = next.fetch_add(1, Ordering::Relaxed);
                        let Some(job) = jobs.get(index) else { return };
                        let result = work(job);
                        let mut results = results.lock().expect("no one panics while holding it");
                        results.push((index, result));
                        (self.on_progress)(results.len(), jobs.len());
                    }
                });
            }
        });
        let mut results = results.into_inner().expect("no one panics while holding it");
        results.sort_unstable_by_key(|&(index, _)| index);
        results.into_iter().map(|(_, result)| result).collect()
    }
}
