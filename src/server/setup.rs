//! Reads and checks all that the configuration describes, before anything is started.

use std::env;

use crate::acl::{UserId, Users};
use crate::commands;
use crate::config::{self, Config, Sources};
use crate::engine::table::CommandTable;
use crate::sentinel::{Sentinel, load_sentinel};

/// What the configuration describes.
pub struct Setup {
    pub config: Config,
    pub commands: CommandTable,
    pub users: Users,
    pub sentinel: Option<Sentinel>,
}

/// An error lists every problem that was found, one to a line.
pub fn load(sources: Sources) -> Result<Setup, String> {
    let sources = sources.for_program(env::args_os().next().unwrap_or_default().as_ref());
    let config = config::load(&sources).map_err(|problems| {
        problems.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n")
    })?;
    let mut commands = match config.sentinel_lines {
        Some(_) => commands::sentinel_command_table(),
        None => commands::command_table(),
    };
    let users = Users::configured(commands.acl_catalog(), &config);
    let mut problems = users.as_ref().err().cloned().unwrap_or_default();
    for rename in &config.renamed_commands {
        if let Err(reason) = commands.rename(&rename.from, &rename.to) {
            problems.push(format!("{}\n{reason}", rename.origin));
        }
    }
    match (users, load_sentinel(&config).map_err(|more| problems.extend(more))) {
        (Ok(users), Ok(sentinel)) if problems.is_empty() => {
            Ok(Setup { config, commands, users, sentinel })
        }
        _ => Err(problems.join("\n")),
    }
}

pub fn note_ignored_directives(config: &Config) -> Option<String> {
    let names = config.ignored_directives();
    (!names.is_empty())
        .then(|| format!("These directives have no effect in Herald: {}", names.join(", ")))
}

pub fn note_ignored_password(config: &Config, users: &Users) -> Option<String> {
    (config.requirepass.is_some() && users[UserId::DEFAULT].takes_any_password()).then(|| {
        "WARNING: 'requirepass' has no effect, because the default user is defined with 'nopass'.".into()
    })
}
