//! The Linux system calls that the standard library lacks.

#![allow(unsafe_code)]

use std::io;
use std::mem;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

/// The cores that the calling thread may run on.
pub fn allowed_cores() -> io::Result<Vec<usize>> {
    let mut set = empty_core_set();
    // SAFETY: `set` is writable, and the size passed is the size of `set`.
    check(unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) })?;
    // SAFETY: every `core` tested is below `CPU_SETSIZE`, the capacity of `set`.
    let is_allowed = |&core: &usize| unsafe { libc::CPU_ISSET(core, &set) };
    Ok((0..libc::CPU_SETSIZE as usize).filter(is_allowed).collect())
}

/// Pins the calling thread to `core`, which must be one of the [`allowed_cores`]. Threads and
/// processes that the thread starts later inherit the pinning.
pub fn pin_thread(core: usize) -> io::Result<()> {
    assert!(core < libc::CPU_SETSIZE as usize);
    let mut set = empty_core_set();
    // SAFETY: `core` is below `CPU_SETSIZE`, the capacity of `set`, as asserted above.
    unsafe { libc::CPU_SET(core, &mut set) };
    // SAFETY: `set` is readable, and the size passed is the size of `set`.
    check(unsafe { libc::sched_setaffinity(0, size_of_val(&set), &set) })
}

/// Gives the calling thread `SCHED_IDLE` priority, so that it yields its core to any other thread.
pub fn lower_thread_to_idle_priority() -> io::Result<()> {
    // SAFETY: `sched_param` holds only integers, and `SCHED_IDLE` wants a priority of zero.
    let parameters: libc::sched_param = unsafe { mem::zeroed() };
    // SAFETY: `parameters` is readable for the duration of the call.
    let code =
        unsafe { libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_IDLE, &parameters) };
    check_error_code(code)
}

/// Makes the process that `command` spawns run on `core`. The kernel kills that process when the
/// spawning thread ends, even after a crash.
pub fn pin_and_tether(command: &mut Command, core: usize) {
    let prepare = move || {
        // SAFETY: `PR_SET_PDEATHSIG` takes a signal number and touches no memory.
        check(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) })?;
        pin_thread(core)
    };
    // SAFETY: `prepare` only makes system calls: it neither allocates nor locks after the fork.
    unsafe { command.pre_exec(prepare) };
}

/// The user plus system CPU time of all threads of a process, with nanosecond resolution.
pub fn process_cpu_time(process_id: u32) -> io::Result<Duration> {
    let mut clock = 0;
    // SAFETY: `clock` is writable.
    check_error_code(unsafe { libc::clock_getcpuclockid(process_id.cast_signed(), &mut clock) })?;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable.
    check(unsafe { libc::clock_gettime(clock, &mut time) })?;
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

pub fn signal(process_id: u32, signal: libc::c_int) -> io::Result<()> {
    // SAFETY: `kill` takes only integers and accesses no memory.
    check(unsafe { libc::kill(process_id.cast_signed(), signal) })
}

/// Raises the soft limit on open files to the hard limit, and returns the new limit.
pub fn raise_open_file_limit() -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is writable.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    limit.rlim_cur = limit.rlim_max;
    // SAFETY: `limit` is readable.
    check(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) })?;
    Ok(usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX))
}

fn empty_core_set() -> libc::cpu_set_t {
    // SAFETY: the set is an array of integers, and all zeros is the empty set.
    unsafe { mem::zeroed() }
}

fn check(result: libc::c_int) -> io::Result<()> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn check_error_code(code: libc::c_int) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code)) }
}
