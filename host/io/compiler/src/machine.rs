//! What the kernel says about the resources that policies use.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use rlimit::Resource;

/// The kernel's default for `vm.max_map_count`.
const DEFAULT_MAX_MAPPINGS: u64 = 65_530;
/// A linear memory is the zeroes before its data, the data, the rest, and the unused reservation.
const MAPPINGS_PER_MEMORY: u64 = 4;
/// A linear memory reserves all that 32 bits can address, with a guard on each side.
const BYTES_PER_MEMORY: u64 = (4 << 30) + (64 << 20);

/// Returns the CPU time of the calling thread, which stands still while the thread is descheduled.
pub fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
}

/// Returns how many linear memories fit in three quarters of this process's memory mappings and
/// address space.
pub fn memory_capacity() -> usize {
    let setting = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
    let mappings = setting.and_then(|text| text.trim().parse().ok());

    // Stacks are near the top of the address space, whose size depends on processor and kernel.
    let stack_address = std::ptr::from_ref(&mappings).addr() as u64;
    let address_space = Resource::AS.get_soft().unwrap_or(u64::MAX).min(stack_address);
    capacity_of(mappings.unwrap_or(DEFAULT_MAX_MAPPINGS), address_space)
}

fn capacity_of(mappings: u64, address_space: u64) -> usize {
    let memories = (mappings / MAPPINGS_PER_MEMORY).min(address_space / BYTES_PER_MEMORY);
    (memories * 3 / 4) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scarcer_of_mappings_and_address_space_sets_the_capacity() {
        assert_eq!(capacity_of(65_530, 1 << 47), 12_286);
        assert_eq!(capacity_of(1 << 20, 1 << 47), 24_197);
        assert_eq!(capacity_of(65_530, 1 << 39), 94);
    }

    #[test]
    fn a_sleeping_thread_uses_no_cpu_time() {
        let before = thread_cpu_time();
        std::thread::sleep(Duration::from_millis(200));
        assert!(!before.is_zero() && thread_cpu_time() - before < Duration::from_millis(100));
    }
}
