//! The forked child that writes a snapshot or a rewritten AOF while the server keeps running.

use std::fs;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::dataset::{Contents, Dataset, Format};
use super::disk;
use crate::os::fork::{Forked, SharedCounters};
use crate::os::process::private_dirty_memory;

const KEYS_PER_REPORT: u64 = 1024;
/// How often the child measures its copy-on-write size. Each measurement walks the page tables.
const MEASURE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Snapshot,
    /// A snapshot that is streamed to replicas without being written to disk.
    Transfer,
    Rewrite,
}

impl Purpose {
    pub(super) fn description(self) -> &'static str {
        match self {
            Self::Snapshot => "Background saving",
            Self::Transfer => "Background RDB transfer",
            Self::Rewrite => "Background append only file rewriting",
        }
    }

    /// The temporary file that the process with this `id` writes, and that is renamed when
    /// complete.
    pub(super) fn temporary_path(self, directory: &Path, id: u32) -> PathBuf {
        directory.join(match self {
            Self::Snapshot | Self::Transfer => format!("temp-{id}.rdb"),
            Self::Rewrite => format!("temp-rewriteaof-bg-{id}.aof"),
        })
    }
}

/// A running background save, transfer or AOF rewrite. Dropping this value kills the child process
/// and removes its temporary file.
pub struct Child {
    pub purpose: Purpose,
    pub started: Instant,
    pub key_count: usize,
    pub(super) format: Format,
    /// The value of [`Keyspace::changes`](crate::keyspace::Keyspace::changes) at the time of the
    /// fork.
    pub(super) changes: u64,
    process: Forked,
    /// Declared after `process`, so that the child is killed before its file is removed.
    file: TemporaryFile,
    /// Updated by the child: the number of keys written, the copy-on-write size in bytes, and the
    /// time at which that size was measured, in seconds since `started`.
    progress: SharedCounters<3>,
}

/// Where a child writes the dataset.
#[derive(Clone, Copy)]
enum Destination<'a> {
    /// A temporary file, which the child renames to `target` if a target is given.
    File { target: Option<&'a Path> },
    /// A socket from which the parent forwards the snapshot to replicas.
    Pipe(&'a UnixStream, Contents),
}

struct TemporaryFile(PathBuf);

impl Drop for TemporaryFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Child {
    /// Forks a child that writes `data` to a temporary file in `directory`. If `target` is given,
    /// the child then renames the file to `target`.
    pub(super) fn spawn(
        data: &Dataset,
        format: Format,
        directory: &Path,
        target: Option<&Path>,
    ) -> io::Result<Self> {
        let purpose = if format == Format::Snapshot { Purpose::Snapshot } else { Purpose::Rewrite };
        Self::fork(data, purpose, format, directory, Destination::File { target })
    }

    pub(super) fn spawn_transfer(
        data: &Dataset,
        contents: Contents,
        pipe: &UnixStream,
    ) -> io::Result<Self> {
        let destination = Destination::Pipe(pipe, contents);
        Self::fork(data, Purpose::Transfer, Format::Snapshot, &data.config.dir, destination)
    }

    fn fork(
        data: &Dataset,
        purpose: Purpose,
        format: Format,
        directory: &Path,
        destination: Destination,
    ) -> io::Result<Self> {
        let (progress, started) = (SharedCounters::new()?, Instant::now());
        let kept = match destination {
            Destination::File { .. } => None,
            Destination::Pipe(pipe, _) => Some(pipe.as_raw_fd()),
        };
        let work = || {
            let [keys_written, copied_bytes, measured_at_s] = &*progress;
            let measure = || {
                copied_bytes.store(private_dirty_memory().unwrap_or(0), Relaxed);
                measured_at_s.store(started.elapsed().as_secs(), Relaxed);
            };
            let (mut keys, mut measured) = (0, started);
            let after_key: &mut dyn FnMut() -> io::Result<()> = &mut || {
                keys += 1;
                if keys % KEYS_PER_REPORT == 0 {
                    keys_written.store(keys, Relaxed);
                    if measured.elapsed() >= MEASURE_INTERVAL {
                        measure();
                        measured = Instant::now();
                    }
                }
                Ok(())
            };
            match destination {
                Destination::File { target } => {
                    let temporary = purpose.temporary_path(directory, std::process::id());
                    data.write_file(&temporary, format, after_key)?;
                    target.map_or(Ok(()), |target| disk::install(&temporary, target))?;
                }
                Destination::Pipe(pipe, contents) => {
                    data.write_marked(pipe, contents, after_key)?
                }
            }
            measure();
            Ok(())
        };
        // SAFETY: `work` reads the keyspace, the function libraries and the config, which no other
        // thread changes. It does not log, and the only file descriptors that it uses are `kept`
        // and those that it opens itself.
        #[allow(unsafe_code)]
        let process = unsafe { Forked::spawn(kept, work) }?;
        let file = TemporaryFile(purpose.temporary_path(directory, process.id()));
        let (key_count, changes) = (data.key_count(), data.keyspace.changes());
        Ok(Self { purpose, started, key_count, format, changes, process, file, progress })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub(super) fn poll(&mut self) -> Option<io::Result<()>> {
        self.process.poll()
    }

    pub(super) fn temporary_path(&self) -> &Path {
        &self.file.0
    }

    pub fn keys_written(&self) -> u64 {
        self.progress[0].load(Relaxed)
    }

    /// The child's copy-on-write size: the bytes that it no longer shares with the server.
    pub fn copied_bytes(&self) -> u64 {
        self.progress[1].load(Relaxed)
    }

    pub fn copied_bytes_age_s(&self) -> u64 {
        self.started.elapsed().as_secs().saturating_sub(self.progress[2].load(Relaxed))
    }
}
