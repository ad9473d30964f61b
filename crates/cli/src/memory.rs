//! The allocator, and how an agent gives memory back to the system.
//!
//! glibc's allocator keeps an arena for each thread, each of which can grow to hold all the
//! retained messages, and it returns little but the top of its heap. mimalloc shares pages between
//! threads and returns any that are free. Unlike jemalloc, it needs only a C compiler to build.
//!
//! But it has no thread of its own. It frees a thread's unused pages only while that thread
//! allocates, which an idle agent hardly does. So each worker *sweeps* now and then.

use std::cell::Cell;
use std::hint::black_box;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SWEEP_PERIOD: Duration = Duration::from_secs(5);
/// mimalloc collects a thread's pages after this many allocations on its slow path: the default of
/// its option `generic_collect`. The function that collects them at once has no safe binding.
const SWEEP_ALLOCATIONS: usize = 10_000;
/// Anything over 1 KiB takes the slow path.
const SWEEP_BLOCK_BYTES: usize = 2048;

/// How many periods have passed.
static PERIOD: AtomicU32 = AtomicU32::new(0);

thread_local! {
    /// The period in which this thread last swept.
    static SWEPT: Cell<u32> = const { Cell::new(0) };
}

/// Builds a runtime whose threads give back the memory that they have freed, even when idle.
pub fn thrifty_runtime(builder: &mut Builder) -> std::io::Result<Runtime> {
    // Where huge pages are always on, one small block would keep 2 MiB resident.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);

    let runtime = builder.on_thread_park(sweep_if_due).build()?;
    runtime.spawn(async {
        loop {
            tokio::time::sleep(SWEEP_PERIOD).await;
            PERIOD.fetch_add(1, Relaxed);
            // A worker sweeps on its way to sleep. With two tasks to run, this one wakes the other.
            tokio::spawn(async {});
            tokio::spawn(async {});
        }
    });
    Ok(runtime)
}

fn sweep_if_due() {
    let period = PERIOD.load(Relaxed);
    if SWEPT.replace(period) != period {
        for _ in 0..SWEEP_ALLOCATIONS {
            black_box(Vec::<u8>::with_capacity(SWEEP_BLOCK_BYTES));
        }
    }
}
