//! System calls that inspect this process and machine, or change the process's settings.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::time::Duration;

use libc::c_int;

use super::check;

/// Forks, exits in the parent, and returns in a child that has no terminal.
///
/// Fails without forking unless the process has only one thread, because the child would inherit
/// whatever the other threads had locked or half changed.
pub fn daemonize() -> io::Result<()> {
    if !is_single_threaded() {
        return Err(io::Error::other("the process is not known to have only one thread"));
    }
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: the process has one thread, so the child may run any code. The other calls take no
    // pointers.
    unsafe {
        if check(libc::fork())? != 0 {
            libc::_exit(0);
        }
        check(libc::setsid())?;
        for standard_stream in 0..3 {
            check(libc::dup2(null.as_raw_fd(), standard_stream))?;
        }
    }
    Ok(())
}

/// Whether the calling thread is provably the only thread. Any one of the three sources is enough,
/// and each can be unavailable: musl lacks glibc's flag, `/proc` may not be mounted, and container
/// runtimes often forbid `unshare`.
fn is_single_threaded() -> bool {
    glibc_reports_one_thread() || proc_reports_one_thread() || unshare_reports_one_thread()
}

/// Since version 2.32, glibc has a flag that stays set until the process first starts a thread.
fn glibc_reports_one_thread() -> bool {
    // SAFETY: the name ends in NUL. If the symbol exists it is a `char`, which glibc writes only
    // while the process has one thread, so reading it cannot race.
    unsafe {
        let flag = libc::dlsym(libc::RTLD_DEFAULT, c"__libc_single_threaded".as_ptr());
        !flag.is_null() && flag.cast::<u8>().read() != 0
    }
}

fn proc_reports_one_thread() -> bool {
    fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() == 1)
}

/// Linux accepts `unshare(CLONE_THREAD)` only from a process that has one thread.
fn unshare_reports_one_thread() -> bool {
    // SAFETY: the call takes no pointers, and has no effect when it succeeds.
    unsafe { libc::unshare(libc::CLONE_THREAD) == 0 }
}

/// Raises the soft limit on open files as close to `wanted` as allowed. Returns the limit before
/// and after.
pub fn raise_open_file_limit(wanted: u64) -> io::Result<(u64, u64)> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the pointer is to a live local.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    let set = |soft: u64| {
        let raised = libc::rlimit { rlim_cur: soft, rlim_max: limit.rlim_max.max(soft) };
        // SAFETY: the pointer is to a live local.
        soft <= limit.rlim_cur || unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0
    };
    // Only a privileged process may raise the hard limit, so fall back to the current hard limit.
    let reached = [wanted, wanted.min(limit.rlim_max)].into_iter().find(|&soft| set(soft));
    Ok((limit.rlim_cur, reached.unwrap_or(0).max(limit.rlim_cur)))
}

/// Ignores `SIGXFSZ`, so that a write past `ulimit -f` fails with an error and does not kill the
/// process.
pub fn ignore_file_size_signal() {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

/// Creates an anonymous file that lives in memory.
pub fn memory_file() -> io::Result<File> {
    // SAFETY: the name ends in NUL, and nothing else owns the new descriptor.
    unsafe {
        Ok(File::from_raw_fd(check(libc::memfd_create(c"herald".as_ptr(), libc::MFD_CLOEXEC))?))
    }
}

/// Disables transparent huge pages for this process. With them, the first write to a page after a
/// fork copies 2 MB.
pub fn disable_transparent_huge_pages() {
    // SAFETY: `PR_SET_THP_DISABLE` takes only integer arguments.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize);
    }
}

#[derive(Clone, Copy)]
pub enum Usage {
    Process,
    Children,
    Thread,
}

/// The CPU time used, as `(system, user)`.
pub fn cpu_time(of: Usage) -> (Duration, Duration) {
    let who = match of {
        Usage::Process => libc::RUSAGE_SELF,
        Usage::Children => libc::RUSAGE_CHILDREN,
        Usage::Thread => libc::RUSAGE_THREAD,
    };
    // SAFETY: all zeros are a valid `rusage`, and the pointer is to a live local.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(who, &mut usage);
        usage
    };
    let duration =
        |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    (duration(usage.ru_stime), duration(usage.ru_utime))
}

/// The kernel's name, release and architecture.
pub fn system_name() -> String {
    // SAFETY: all zeros are a valid `utsname`, and `uname` ends each field with a NUL.
    unsafe {
        let mut name: libc::utsname = std::mem::zeroed();
        libc::uname(&mut name);
        let fields = [&name.sysname, &name.release, &name.machine];
        fields.map(|field| CStr::from_ptr(field.as_ptr()).to_string_lossy()).join(" ")
    }
}

fn system_constant(name: c_int) -> usize {
    // SAFETY: `sysconf` takes no pointers.
    unsafe { libc::sysconf(name) }.try_into().unwrap_or(0)
}

pub fn total_memory() -> usize {
    system_constant(libc::_SC_PHYS_PAGES) * system_constant(libc::_SC_PAGESIZE)
}

/// This process's resident memory in bytes, as `(total, not backed by files)`.
pub fn resident_memory() -> Option<(usize, usize)> {
    let pages = fs::read_to_string("/proc/self/statm").ok()?;
    let mut fields = pages.split(' ').skip(1).map(str::parse::<usize>);
    let (resident, file_backed) = (fields.next()?.ok()?, fields.next()?.ok()?);
    let page_size = system_constant(libc::_SC_PAGESIZE);
    Some((resident * page_size, resident.saturating_sub(file_backed) * page_size))
}

/// The bytes that this process has written to and shares with no other process. In a forked child,
/// this is the copy-on-write size.
pub fn private_dirty_memory() -> Option<u64> {
    let summary = fs::read_to_string("/proc/self/smaps_rollup").ok()?;
    let kibibytes =
        summary.lines().find_map(|line| line.strip_prefix("Private_Dirty:")?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<u64>().ok()? * 1024)
}

/// Starts writing the file's dirty pages to disk, and does not wait.
pub fn start_writeback(file: &File) {
    // SAFETY: the call takes no pointers, and the descriptor is open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Tries to take an exclusive `flock` without waiting, and returns whether the lock was acquired.
/// The lock lasts until the file is closed.
pub fn try_lock(file: &File) -> io::Result<bool> {
    // SAFETY: the descriptor is open for as long as `file` is borrowed.
    match check(unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) }) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
        result => result.map(|_| true),
    }
}

/// Looks up a group in the system's group database.
pub fn group_id(name: &[u8]) -> io::Result<u32> {
    let unknown = || io::Error::other(format!("no group is called '{}'", name.escape_ascii()));
    let c_name = std::ffi::CString::new(name).map_err(|_| unknown())?;
    // The buffer receives the names of the group's members.
    let mut buffer = vec![0; 1 << 20];
    let mut found = std::ptr::null_mut();
    // SAFETY: all zeros are a valid `group`. Every pointer is to a live local, and the length is
    // that of `buffer`.
    let (code, group) = unsafe {
        let mut group: libc::group = std::mem::zeroed();
        let (start, len) = (buffer.as_mut_ptr(), buffer.len());
        (libc::getgrnam_r(c_name.as_ptr(), &mut group, start, len, &mut found), group)
    };
    match code {
        0 if found.is_null() => Err(unknown()),
        0 => Ok(group.gr_gid),
        _ => Err(io::Error::from_raw_os_error(code)),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use super::*;
    use crate::os::fork::Forked;

    #[test]
    fn daemonize_is_refused_while_another_thread_runs() {
        let (sender, receiver) = mpsc::channel::<()>();
        let other = thread::spawn(move || receiver.recv());
        // Check this first, because a wrongly accepted `daemonize` would end the test run with a
        // success status.
        assert!(!is_single_threaded());
        assert!(daemonize().unwrap_err().to_string().contains("only one thread"));
        drop(sender);
        other.join().unwrap().unwrap_err();
    }

    #[test]
    fn a_process_with_one_thread_is_recognised() {
        let check = || if is_single_threaded() { Ok(()) } else { Err(io::ErrorKind::Other.into()) };
        // SAFETY: the child uses only `dlsym`, the allocators and system calls. glibc resets its
        // own locks in `fork`, and the child opens the only descriptor that it uses.
        let mut child = unsafe { Forked::spawn(None, check) }.unwrap();
        let result = loop {
            match child.poll() {
                Some(result) => break result,
                None => thread::yield_now(),
            }
        };
        result.unwrap();
    }
}
