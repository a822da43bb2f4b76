//! The allocator, and how much memory a process holds.
//!
//! Freed memory goes back to the system from a thread of its own. Left to itself, mimalloc does that in whichever
//! partition next allocates, which then looks like a straggler, and never while the process is idle.

use std::{
    alloc::{GlobalAlloc, Layout},
    io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};
use mimalloc::MiMalloc;

/// The exit status of a process to which the system has refused memory.
pub const OUT_OF_MEMORY: i32 = 3;
/// `mi_option_purge_delay`, which the bindings leave out.
const PURGE_DELAY: mi_option_t = 15;
const PURGE_DELAY_MS: libc::c_long = 600_000;
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Once a minute. Until then the next job finds the memory ready, and takes a tenth less time.
const CHECKS_PER_RELEASE: u32 = 240;

static EXITS_WHEN_REFUSED: AtomicBool = AtomicBool::new(false);

/// Rust aborts if an allocation fails, which a parent process could not tell from a crash.
pub fn exit_when_refused_memory() {
    EXITS_WHEN_REFUSED.store(true, Relaxed);
}

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn checked(block: *mut u8) -> *mut u8 {
    if block.is_null() && EXITS_WHEN_REFUSED.load(Relaxed) {
        // SAFETY: it ends the process at once, and allocates nothing.
        unsafe { libc::_exit(OUT_OF_MEMORY) }
    }
    block
}

// SAFETY: every call goes to mimalloc unchanged, and so does every block that comes back.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { MiMalloc.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        checked(unsafe { MiMalloc.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        checked(unsafe { MiMalloc.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}

/// Gives freed memory back to the system.
pub fn release() {
    // SAFETY: it frees only what nothing uses, and any thread may call it.
    unsafe { mi_collect(true) };
}

/// A process that holds more than `limit` bytes releases what it can at once.
pub fn release_in_background(limit: u64) -> io::Result<()> {
    // SAFETY: no memory is passed, and no other thread has started.
    unsafe { mi_option_set(PURGE_DELAY, PURGE_DELAY_MS) };
    // With huge pages, each size of block takes 2 MiB in each thread. That came to 50 MiB and more, and saved no time.
    // SAFETY: no memory is passed.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize);
    }
    let watch = move || {
        for check in (1..=CHECKS_PER_RELEASE).cycle() {
            thread::sleep(CHECK_INTERVAL);
            if check == CHECKS_PER_RELEASE || private_bytes(std::process::id()) > limit {
                release();
            }
        }
    };
    thread::Builder::new().name("release memory".into()).spawn(watch).map(drop)
}

/// A process's resident memory, without the program's own pages, which all its processes share.
#[cfg(target_os = "linux")]
pub fn private_bytes(process: u32) -> u64 {
    let sizes = std::fs::read_to_string(format!("/proc/{process}/statm")).unwrap_or_default();
    let pages = |field: usize| sizes.split(' ').nth(field).and_then(|pages| pages.parse::<u64>().ok()).unwrap_or(0);
    // SAFETY: no memory is passed.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    pages(1).saturating_sub(pages(2)) * page_bytes
}

/// Other systems do not tell the program's own pages apart.
#[cfg(not(target_os = "linux"))]
pub fn private_bytes(process: u32) -> u64 {
    use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};
    let (mut system, id) = (System::new(), Pid::from_u32(process));
    let memory = ProcessRefreshKind::nothing().without_tasks().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[id]), false, memory);
    system.process(id).map_or(0, |process| process.memory())
}
