//! What the service asks of the operating system.

use std::io;

use tokio::runtime::{Builder, Runtime};

/// DataFusion plans by recursion, and a debug build's frames are large. Unused stack costs nothing.
pub const STACK_BYTES: usize = 64 << 20;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Half of the machine's memory, or of the cgroup's if that is less.
pub fn default_memory_limit() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let of_cgroup = system.cgroup_limits().map_or(u64::MAX, |limits| limits.total_memory);
    system.total_memory().min(of_cgroup) / 2
}

pub fn runtime(name: &str) -> Builder {
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().thread_name(name).thread_stack_size(STACK_BYTES);
    builder
}

/// Queries and conversions run apart from HTTP and at a lower priority, so polling stays quick.
pub fn work_runtime() -> io::Result<Runtime> {
    let lower_priority = || {
        // SAFETY: no memory is passed. On Linux this affects the calling thread alone.
        #[cfg(target_os = "linux")]
        unsafe {
            libc::setpriority(libc::PRIO_PROCESS, 0, 10);
        }
    };
    runtime("work").on_thread_start(lower_priority).build()
}

/// A spilling shuffle opens files for each partition, and a file that grows past its limit should
/// fail one job and not end the process.
pub fn prepare() {
    // SAFETY: `limit` outlives the calls that are given it.
    #[cfg(unix)]
    unsafe {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max.min(1 << 20);
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
}

/// Listens from the moment of the call, and resolves on SIGTERM or Ctrl-C.
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
