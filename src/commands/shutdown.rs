//! Leaving the data safe on disk before the process ends.

use log::{info, warn};

use super::prelude::*;
use crate::config::Config;
use crate::os::signals::interruptions;
use crate::persistence::Purpose;
use crate::persistence::aof::State;

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::new("shutdown", -1, shutdown_command)
        .flags(&[Flag::ADMIN, Flag::NOSCRIPT, Flag::ANY_TIME, Flag::NO_MULTI, Flag::ALLOW_BUSY])
        .docs(
            "1.0.0",
            "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
            "Saves the data and stops the server.",
        )],
};

#[derive(Clone, Copy, Default)]
pub struct ShutdownOptions {
    /// Whether to write a snapshot, where not the `save` points decide.
    save: Option<bool>,
    /// Stop even if the data cannot be kept.
    force: bool,
}

impl ShutdownOptions {
    pub(super) fn saves(self, config: &Config) -> bool {
        self.save.unwrap_or(!config.save.is_empty())
    }

    /// From the words of `shutdown-on-sigterm` or `shutdown-on-sigint`.
    pub fn of_directive(words: &[&str]) -> Self {
        let has = |word| words.contains(&word);
        Self {
            save: if has("save") { Some(true) } else { has("nosave").then_some(false) },
            force: has("force"),
        }
    }
}

/// SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE] [ABORT]
fn shutdown_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (mut options, mut is_abort, mut has_others) = (ShutdownOptions::default(), false, false);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "SAVE" if options.save != Some(false) => options.save = Some(true),
            "NOSAVE" if options.save != Some(true) => options.save = Some(false),
            "FORCE" => options.force = true,
            "NOW" => {}
            "ABORT" => is_abort = true,
            _ => return Err(Error::Syntax),
        }
        has_others |= option.as_str() != "ABORT";
    }
    match (is_abort, has_others) {
        (true, true) => return Err(Error::Syntax),
        (true, false) => {
            cx.instance
                .signalled_shutdown
                .take()
                .ok_or_else(|| Error::new("No shutdown in progress."))?;
            info!("Shutdown manually aborted.");
            cx.reply.ok();
        }
        (false, _) => {
            if options.save != Some(false) {
                cx.scripting.check_not_busy()?;
            }
            if !cx.shut_down(options) {
                return Err(Error::new("Errors trying to SHUTDOWN. Check logs."));
            }
        }
    }
    Ok(())
}

impl Context {
    /// Has the loop end, unless that would lose data. Returns whether it will.
    pub fn shut_down(&mut self, options: ShutdownOptions) -> bool {
        warn!("User requested shutdown...");
        let interruptions_before = interruptions();
        let is_insisted_on = || interruptions() > interruptions_before;
        let result = self.secure_data(options, is_insisted_on);
        if let Err(problem) = result {
            if !options.force && !is_insisted_on() {
                warn!("{problem}, can't exit.");
                return false;
            }
            warn!("{problem}. Exit anyway.");
        }
        self.persistence.cancel(Purpose::Snapshot);
        self.persistence.disable_aof(&mut self.keyspace.effects, &self.config);
        self.instance.is_stopping = true;
        true
    }

    /// Tries every way that is configured, and gives the last problem.
    fn secure_data(
        &mut self,
        options: ShutdownOptions,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<(), &'static str> {
        // The files hold more than memory does.
        if self.keyspace.is_loading() {
            return Ok(());
        }
        let (persistence, data) = self.persisting();
        let mut result = Ok(());
        if persistence.aof.state == State::Starting {
            result = Err("Writing initial AOF");
        } else if let Err(error) = persistence.aof.flush(&mut data.keyspace.effects, data.config) {
            warn!("Fail to write or fsync the AOF file: {error}");
            result = Err("Error trying to flush the AOF");
        }
        if options.saves(data.config) {
            info!("Saving the final RDB snapshot before exiting.");
            persistence.save(data, is_cancelled).map_err(|_| "Error trying to save the DB")?;
        }
        result
    }
}
