//! Runs the user's `notification-script` and `client-reconfig-script`.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use log::{Level, warn};

use super::group::followed_by;
use super::{Event, Ms, Timing};

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_ATTEMPTS: u32 = 10;

/// The exit code with which a script asks to be retried. A script killed by a signal is also
/// retried.
const RETRY: i32 = 1;
/// The exit code that is reported for a script that could not be started.
const NOT_STARTED: i32 = 2;

/// The queue of waiting and running scripts, oldest first.
#[derive(Default)]
pub struct Scripts(Vec<Job>);

pub struct Job {
    /// The script's path, followed by its arguments.
    pub command: Vec<Vec<u8>>,
    pub attempts: u32,
    /// For a running job, when it started. For a waiting job, the earliest time that it may start.
    pub start_at: Ms,
    process: Option<Child>,
    was_killed: bool,
}

impl Scripts {
    pub fn jobs(&self) -> &[Job] {
        &self.0
    }

    pub fn running_count(&self) -> usize {
        self.0.iter().filter(|job| job.process.is_some()).count()
    }

    /// Queues a script. If the queue is full, the oldest job that is not running is dropped.
    pub fn schedule(&mut self, command: Vec<Vec<u8>>, now: Ms) {
        if self.0.len() == MAX_QUEUED
            && let Some(oldest) = self.0.iter().position(|job| job.process.is_none())
        {
            self.0.remove(oldest);
        }
        self.0.push(Job { command, attempts: 0, start_at: now, process: None, was_killed: false });
    }

    /// Reaps finished scripts, kills those that have timed out, and starts those that are due.
    /// Returns a `-script-error` or `-script-timeout` event for each failure.
    pub fn run(&mut self, timing: &Timing, now: Ms) -> Vec<Event> {
        let mut events = Vec::new();
        self.0.retain_mut(|job| job.check(timing, now, &mut events));
        let mut room = MAX_RUNNING - self.running_count();
        self.0.retain_mut(|job| {
            if room == 0 || job.process.is_some() || job.start_at > now {
                return true;
            }
            room -= 1;
            let Err(error) = job.start(now) else { return true };
            warn!("Can't run the script {}: {error}", job.command[0].escape_ascii());
            events.push(job.event("-script-error", format!("0 {NOT_STARTED}")));
            false
        });
        events
    }
}

impl Job {
    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Child::id)
    }

    fn start(&mut self, now: Ms) -> io::Result<()> {
        let mut words = self.command.iter().map(|word| OsStr::from_bytes(word));
        // Prefix `./` so that a bare name means a file in the working directory, not one in `PATH`.
        let path = Path::new(".").join(words.next().unwrap_or_default());
        self.process = Some(Command::new(path).args(words).stdin(Stdio::null()).spawn()?);
        (self.start_at, self.was_killed) = (now, false);
        self.attempts += 1;
        Ok(())
    }

    /// Reaps the job's process if it has exited, or kills it if it has timed out. Returns whether
    /// the job stays in the queue.
    fn check(&mut self, timing: &Timing, now: Ms, events: &mut Vec<Event>) -> bool {
        let Some(process) = &mut self.process else { return true };
        match process.try_wait() {
            Ok(Some(status)) => return self.finish(status, timing, now, events),
            Ok(None) if now - self.start_at > timing.script_timeout && !self.was_killed => {
                self.was_killed = process.kill().is_ok();
                let pid = process.id();
                events.push(self.event("-script-timeout", pid.to_string()));
            }
            Ok(None) => {}
            // The script has exited, but `SIGCHLD` is ignored, so its exit status is unavailable.
            Err(_) => return false,
        }
        true
    }

    fn finish(
        &mut self,
        status: ExitStatus,
        timing: &Timing,
        now: Ms,
        events: &mut Vec<Event>,
    ) -> bool {
        self.process = None;
        let is_retried =
            matches!(status.code(), None | Some(RETRY)) && self.attempts < MAX_ATTEMPTS;
        if is_retried {
            self.start_at = now + (timing.script_retry_delay << (self.attempts - 1));
        } else if !status.success() {
            let (signal, code) = (status.signal().unwrap_or(0), status.code().unwrap_or(0));
            events.push(self.event("-script-error", format!("{signal} {code}")));
        }
        is_retried
    }

    fn event(&self, name: &'static str, detail: String) -> Event {
        Event { level: Level::Warn, name, payload: followed_by(self.command[0].clone(), detail) }
    }
}
