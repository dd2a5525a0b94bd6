//! Huge pages speed up large state, but each thread's first use of them costs an idle server megabytes.

use std::time::Duration;

use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

/// They are allowed once the process has this many kilobytes in memory.
const LARGE: u64 = 64_000;

fn resident_kilobytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    line.split_whitespace().next()?.parse().ok()
}

/// Turns them off, and gives the task that turns them on again. An operator's own setting stays.
pub(super) fn postpone() -> impl Future<Output = ()> {
    let is_postponed =
        transparent_huge_pages_are_disabled() == Ok(false) && disable_transparent_huge_pages(true).is_ok();
    async move {
        if is_postponed {
            while resident_kilobytes().is_some_and(|resident| resident < LARGE) {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            disable_transparent_huge_pages(false).ok();
        }
    }
}
