//! `DEBUG RELOAD` and `DEBUG LOADAOF`, which reload the dataset from the RDB file or the AOF. Tests
//! use them to check that persistence loses nothing.

use std::io;
use std::time::Duration;

use crate::commands::admin::prelude::*;
use crate::engine::Occasion;
use crate::keyspace::Freeing;
use crate::persistence::Loader;

#[derive(Default)]
struct Options {
    keeps_data: bool,
    is_merging: bool,
}

/// DEBUG RELOAD [NOSAVE] [NOFLUSH] [MERGE]
pub fn reload_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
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
    check_may_reload(engine)?;
    if saves {
        engine.save()?;
    }
    reload(engine, Loader::of_snapshot(&engine.cx.config), "RDB dump", options)
}

/// DEBUG LOADAOF
pub fn loadaof_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    check_may_reload(engine)?;
    let aof = &mut engine.persistence.aof;
    let files = aof
        .flush(&mut engine.cx.keyspace.propagation.aof, &engine.cx.config)
        .and_then(|()| aof.files(&engine.cx.config));
    reload(
        engine,
        files.and_then(|files| Loader::of_aof(files, &engine.cx.config)),
        "AOF",
        Options::default(),
    )
}

fn check_may_reload(engine: &Engine) -> CommandResult {
    if engine.cx.execution.is_nested() {
        return Err(Error::new("Command not allowed inside a transaction"));
    }
    if engine.is_loading() || engine.replication.is_loading_snapshot() {
        Err(Error::Loading)
    } else {
        Ok(())
    }
}

fn reload(
    engine: &mut Engine,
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
    engine.load_from(loader, occasion);
    if !options.keeps_data {
        engine.cx.keyspace.flush_all(Freeing::Now);
        engine.scripting.libraries = Default::default();
    }
    engine.cx.propagate_nothing();
    let result = engine.continue_loading(Duration::MAX);
    // With `NOFLUSH` the old data is still there, so the server can go on after a failed load.
    // Without `NOFLUSH`, a failed load stays unfinished, and the event loop then exits the process.
    if options.keeps_data {
        engine.stop_loading();
    }
    result.map_err(|error| cannot_load(io::Error::other(error)))?;
    engine.cx.reply.ok();
    Ok(())
}
