//! What `ps` shows: the memory in which the kernel put the arguments, and then the environment.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::{env, fs, io};

/// The kernel shows no more of a title that is longer than the arguments were.
const MAX_LEN: u64 = 4096;

pub struct Title {
    /// The first argument, as it was.
    pub program: OsString,
    start: u64,
    len: usize,
}

impl Title {
    /// Moves the environment out of the way. From now on the arguments cannot be read.
    pub fn claim() -> io::Result<Self> {
        let status = fs::read("/proc/self/stat")?;
        let status = String::from_utf8_lossy(&status);
        // The second field is a name, which may hold blanks and parentheses.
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
                // SAFETY: there is no other thread.
                unsafe { env::set_var(name, value) };
            }
            len = len.max(MAX_LEN.min(environment_end.saturating_sub(start)));
        }
        Ok(Self { program: env::args_os().next().unwrap_or_default(), start, len: len as usize })
    }

    /// It is cut to fit.
    pub fn set(&self, title: &[u8]) -> io::Result<()> {
        let mut bytes = title[..title.len().min(self.len.saturating_sub(1))].to_vec();
        bytes.resize(self.len, 0);
        fs::File::options().write(true).open("/proc/self/mem")?.write_all_at(&bytes, self.start)
    }
}
