//! `CLIENT PAUSE` and `CLIENT UNPAUSE`.

use std::time::Duration;

use crate::commands::admin::prelude::*;
use crate::engine::PauseScope;

/// CLIENT PAUSE timeout [WRITE | ALL]
pub fn client_pause_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    /// The pause length used when the requested timeout is too large for the clock to represent.
    const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);
    if args.len() > 2 {
        return Err(args.subcommand_error("CLIENT"));
    }
    let (is_zero, deadline) =
        (args.clone().next() == Some(b"0"), engine.cx.deadline_in_milliseconds(args));
    let scope = if args.is_finished() {
        PauseScope::All
    } else {
        args.choice(&[("ALL", PauseScope::All), ("WRITE", PauseScope::Writes)])
            .map_err(|_| Error::new("CLIENT PAUSE mode must be WRITE or ALL"))?
    };
    // `deadline` is `None` both for a timeout of 0 and for one that overflows the clock.
    let until = deadline?
        .unwrap_or(engine.cx.clock.now() + if is_zero { Duration::ZERO } else { A_CENTURY });
    engine.pause_clients(Some(until), scope);
    engine.cx.reply.ok();
    Ok(())
}

/// CLIENT UNPAUSE
pub fn client_unpause_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    if let Some(pause) = &mut engine.pause {
        pause.until = None;
    }
    engine.cx.reply.ok();
    Ok(())
}
