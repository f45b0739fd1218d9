//! The allocator, and wrappers for the system calls that the standard library lacks.
#![allow(unsafe_code)]

pub mod allocator;
pub mod directory;
pub mod fork;
pub mod logging;
pub mod pages;
pub mod process;
pub mod ring;
pub mod signals;
pub mod tcp;
pub mod title;

/// Asks the CPU to start loading the memory at `address` into its cache.
#[inline]
pub fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch is only a hint, and cannot fault on any address.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// The processor's count of cycles, where reading it is cheaper than reading the system's clock.
#[inline]
pub fn cycle_count() -> Option<u64> {
    // SAFETY: every x86-64 has the instruction, which touches no memory.
    #[cfg(target_arch = "x86_64")]
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[cfg(not(target_arch = "x86_64"))]
    None
}

/// Returns 40 random hexadecimal digits, the format of Redis's run and replication ids. The
/// randomness comes from the hash keys that the standard library gets from the operating system.
pub fn random_id() -> String {
    use std::hash::{BuildHasher, RandomState};
    (0..5).map(|part| format!("{:08x}", RandomState::new().hash_one(part) as u32)).collect()
}

fn check(result: libc::c_int) -> std::io::Result<libc::c_int> {
    if result == -1 { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
