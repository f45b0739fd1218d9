//! Replacing the data with what is on disk, to test that it is all there.

use std::io;
use std::time::Duration;

use crate::commands::prelude::*;
use crate::keyspace::Freeing;
use crate::persistence::Loader;

/// DEBUG RELOAD [NOSAVE]
pub fn reload_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let saves = !args.take_word("NOSAVE");
    args.finish().map_err(|_| Error::new("DEBUG RELOAD only supports the NOSAVE option."))?;
    check_may_reload(cx)?;
    if saves {
        cx.save()?;
    }
    reload(cx, Loader::of_snapshot(&cx.config))
}

/// DEBUG LOADAOF
pub fn loadaof_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    check_may_reload(cx)?;
    let aof = &mut cx.persistence.aof;
    let files =
        aof.flush(&mut cx.keyspace.effects, &cx.config).and_then(|()| aof.files(&cx.config));
    reload(cx, files.and_then(|files| Loader::of_aof(files, &cx.config)))
}

fn check_may_reload(cx: &Context) -> CommandResult {
    if cx.execution.is_nested {
        return Err(Error::new("Command not allowed inside a transaction"));
    }
    if cx.keyspace.is_loading() { Err(Error::Loading) } else { Ok(()) }
}

fn reload(cx: &mut Context, loader: io::Result<Option<Loader>>) -> CommandResult {
    let cannot_load =
        |error: io::Error| Error::new(format!("Error trying to load the data: {error}"));
    let loader = loader
        .and_then(|loader| loader.ok_or(io::ErrorKind::NotFound.into()))
        .map_err(cannot_load)?;
    cx.load_from(loader).map_err(cannot_load)?;
    cx.keyspace.flush_all(Freeing::Now);
    cx.propagate_nothing();
    // A load that fails stays unfinished, and the loop ends the process on its account.
    cx.continue_loading(Duration::MAX).map_err(|error| cannot_load(io::Error::other(error)))?;
    cx.reply.ok();
    Ok(())
}
