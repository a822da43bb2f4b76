//! Gives freed memory back to the system, from a thread of its own.
//!
//! Left to itself, mimalloc does so in whichever partition next allocates, which then looks like a
//! straggler, and never while the process is idle.

use std::{io, thread, time::Duration};

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};

/// `mi_option_purge_delay`, which the bindings leave out.
const PURGE_DELAY: mi_option_t = 15;
const PURGE_DELAY_MS: libc::c_long = 600_000;
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Once a minute. Until then the next job finds the memory ready, and takes a tenth less time.
const CHECKS_PER_RELEASE: u32 = 240;

/// A process that holds more than `limit` bytes releases what it can at once.
pub fn release_in_background(limit: u64) -> io::Result<()> {
    // SAFETY: no memory is passed, and no other thread has started.
    unsafe { mi_option_set(PURGE_DELAY, PURGE_DELAY_MS) };
    let release = move || {
        let mut system = System::new();
        for check in (1..=CHECKS_PER_RELEASE).cycle() {
            thread::sleep(CHECK_INTERVAL);
            if check == CHECKS_PER_RELEASE || resident_bytes(&mut system) > limit {
                // SAFETY: it frees only what nothing uses, and any thread may call it.
                unsafe { mi_collect(true) };
            }
        }
    };
    thread::Builder::new().name("release memory".into()).spawn(release).map(drop)
}

pub fn resident_bytes(system: &mut System) -> u64 {
    let own = Pid::from_u32(std::process::id());
    let memory = ProcessRefreshKind::nothing().without_tasks().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[own]), false, memory);
    system.process(own).map_or(0, |process| process.memory())
}
