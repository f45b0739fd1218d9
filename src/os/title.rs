//! Sets the process title that `ps` shows, by overwriting the memory in which the kernel placed the
//! command-line arguments and, directly after them, the environment.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::{env, fs, io};

/// The kernel shows at most this many bytes of a title that is longer than the original arguments.
const MAX_LEN: u64 = 4096;

pub struct Title {
    /// The original `argv[0]`.
    pub program: OsString,
    start: u64,
    len: usize,
}

impl Title {
    /// Finds the memory for the title. If the process has only one thread, also copies the
    /// environment to the heap, so that the title can use the environment's space too. Once a title
    /// is set, `env::args` no longer returns the original arguments.
    pub fn claim() -> io::Result<Self> {
        let status = fs::read("/proc/self/stat")?;
        let status = String::from_utf8_lossy(&status);
        // The second field is the command name in parentheses, and may itself contain spaces and
        // parentheses.
        let fields: Vec<_> = status.rsplit(')').next().unwrap_or("").split_whitespace().collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        let [Some(threads), Some(start), Some(end), Some(environment), Some(environment_end)] =
            [20, 48, 49, 50, 51].map(field)
        else {
            return Err(io::Error::other("/proc/self/stat does not say where the arguments are"));
        };
        let mut len = end.saturating_sub(start);
        if threads == 1 && environment == end {
            let is_settable = |name: &OsString| !name.as_bytes().contains(&b'=');
            for (name, value) in env::vars_os().filter(|(name, _)| is_settable(name)) {
                // SAFETY: `/proc/self/stat` has just reported that the process has only this
                // thread.
                unsafe { env::set_var(name, value) };
            }
            len = len.max(MAX_LEN.min(environment_end.saturating_sub(start)));
        }
        Ok(Self { program: env::args_os().next().unwrap_or_default(), start, len: len as usize })
    }

    /// Sets the title, truncated to fit the available space.
    pub fn set(&self, title: &[u8]) -> io::Result<()> {
        let mut bytes = title[..title.len().min(self.len.saturating_sub(1))].to_vec();
        bytes.resize(self.len, 0);
        fs::File::options().write(true).open("/proc/self/mem")?.write_all_at(&bytes, self.start)
    }
}
