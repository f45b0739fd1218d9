//! Replacing the data with what is on disk, to test that it is all there.

use std::io;
use std::time::Duration;

use crate::commands::loading::Occasion;
use crate::commands::prelude::*;
use crate::keyspace::Freeing;
use crate::persistence::Loader;

#[derive(Default)]
struct Options {
    keeps_data: bool,
    is_merging: bool,
}

/// DEBUG RELOAD [NOSAVE] [NOFLUSH] [MERGE]
pub fn reload_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (mut saves, mut options) = (true, Options::default());
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "NOSAVE" => saves = false,
            "NOFLUSH" => options.keeps_data = true,
            "MERGE" => options.is_merging = true,
            _ => {
                return Err(Error::new(
                    "DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.",
                ));
            }
        }
    }
    check_may_reload(cx)?;
    if saves {
        cx.save()?;
    }
    reload(cx, Loader::of_snapshot(&cx.config), "RDB dump", options)
}

/// DEBUG LOADAOF
pub fn loadaof_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    check_may_reload(cx)?;
    let aof = &mut cx.persistence.aof;
    let files = aof
        .flush(&mut cx.keyspace.propagation.aof, &cx.config)
        .and_then(|()| aof.files(&cx.config));
    reload(cx, files.and_then(|files| Loader::of_aof(files, &cx.config)), "AOF", Options::default())
}

fn check_may_reload(cx: &Context) -> CommandResult {
    if cx.execution.is_nested {
        return Err(Error::new("Command not allowed inside a transaction"));
    }
    if cx.keyspace.is_loading() || cx.is_loading_sync() { Err(Error::Loading) } else { Ok(()) }
}

fn reload(
    cx: &mut Context,
    loader: io::Result<Option<Loader>>,
    file: &str,
    options: Options,
) -> CommandResult {
    let cannot_load =
        |error: io::Error| Error::new(format!("Error trying to load the {file}: {error}"));
    let loader = loader
        .and_then(|loader| loader.ok_or(io::ErrorKind::NotFound.into()))
        .map_err(cannot_load)?;
    let occasion = if options.is_merging { Occasion::Merge } else { Occasion::Reload };
    cx.load_from(loader, occasion).map_err(cannot_load)?;
    if !options.keeps_data {
        cx.keyspace.flush_all(Freeing::Now);
        cx.scripting.libraries = Default::default();
    }
    cx.propagate_nothing();
    let result = cx.continue_loading(Duration::MAX);
    // Otherwise a load that fails stays unfinished, and the loop ends the process on its account.
    if options.keeps_data {
        cx.abandon_loading();
    }
    result.map_err(|error| cannot_load(io::Error::other(error)))?;
    cx.reply.ok();
    Ok(())
}
