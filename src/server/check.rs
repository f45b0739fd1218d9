//! `--check-config`: checks the configuration and the data files, and changes nothing.

use super::setup::{Setup, note_ignored_directives, note_ignored_password};
use crate::config::Config;
use crate::engine::library_error;
use crate::engine::table::CommandTable;
use crate::net::TlsContext;
use crate::persistence::{Loaded, Loader, check_database_number};
use crate::scripting::{Budget, Libraries, Policy};

/// Returns the report to print, or the first problem that would stop start-up.
pub fn check(setup: Setup) -> Result<String, String> {
    let Setup { config, users, mut commands, sentinel } = setup;
    TlsContext::load(&config)?;
    let data = if sentinel.is_some() { None } else { check_data(&config, &mut commands)? };
    let notes = [note_ignored_directives(&config), note_ignored_password(&config, &users), data];
    let notes: String = notes.into_iter().flatten().map(|note| note + "\n").collect();
    Ok(format!("{notes}The configuration is valid."))
}

/// Reads the files that start-up would load, and returns a note on them unless there are none.
///
/// Another server may be using the files and the machine's memory. So each key is dropped as soon
/// as it has been read, and the AOF's commands are looked up but not run.
fn check_data(config: &Config, commands: &mut CommandTable) -> Result<Option<String>, String> {
    let mut loader = match Loader::read_only(config) {
        Ok(Some(loader)) => loader,
        Ok(None) => return Ok(None),
        Err(error) => return Ok(Some(format!("The data files were not checked: {error}"))),
    };
    let (mut libraries, mut key_count, mut command_count) = (Libraries::default(), 0_u64, 0_u64);
    let mut take = |loaded: Loaded| match loaded {
        Loaded::Key { db, .. } => {
            key_count += 1;
            check_database_number(db, config)
        }
        Loaded::Library(source) => {
            let budget = Budget { memory: config.script_memory_limit, deadline: None };
            libraries.load(&source, Policy::Append, budget).map(drop).map_err(library_error)
        }
        Loaded::Command(request) => {
            command_count += 1;
            commands.lookup_in_aof(request).map(drop)
        }
        Loaded::Upcoming(_) | Loaded::Note(_) | Loaded::SavedPosition(_) | Loaded::NewFile => {
            Ok(())
        }
    };
    while loader.step(&mut take).map_err(|error| format!("The data cannot be loaded: {error}"))? {}
    Ok(Some(format!("The data files hold {key_count} keys and {command_count} commands.")))
}
