//! What other clients can do while a slow script runs.

use std::time::Instant;

use log::{info, warn};

use super::Scripting;
use crate::commands::prelude::*;
use crate::resp::{Reply, Request, RequestList};
use crate::scripting::Script;

/// One turn of the loop that leaves the data alone, and also the client whose script waits.
pub type ServeOthers = Box<dyn FnMut(&mut Context)>;

const BUSY_WITH_SCRIPT: &str =
    "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.";
const BUSY_WITH_FUNCTION: &str =
    "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.";

pub struct SlowScript {
    pub has_written: bool,
    name: String,
    is_function: bool,
    request: RequestList,
    started: Instant,
    is_killed: bool,
    is_holding_up_shutdown: bool,
}

impl Scripting {
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.slow.is_some()
    }

    #[inline]
    pub fn check_not_busy(&self) -> CommandResult {
        self.slow.as_ref().map_or(Ok(()), |slow| Err(slow.refusal()))
    }
}

impl SlowScript {
    pub fn detect(cx: &mut Context, script: &Script, called_by: Request, started: Instant) -> Self {
        warn!(
            "Slow script detected: still in execution after {} milliseconds. You can try killing \
             the script using the {} KILL command. Script name is: {}.",
            started.elapsed().as_millis(),
            if script.is_function { "FUNCTION" } else { "SCRIPT" },
            script.name
        );
        cx.clients.requeue_readers();
        let mut request = RequestList::default();
        request.push(called_by.iter());
        Self {
            has_written: false,
            name: script.name.clone(),
            is_function: script.is_function,
            request,
            started,
            is_killed: false,
            is_holding_up_shutdown: false,
        }
    }

    /// Fails if the script is to stop.
    pub fn let_others_in(self, cx: &mut Context) -> Result<Self, &'static str> {
        let Some(mut serve_others) = cx.scripting.serve_others.take() else { return Ok(self) };
        cx.scripting.slow = Some(self);
        // Whatever is appended or synced meanwhile, it is not half of this script.
        cx.keyspace.propagation.hold_unit(true);
        cx.interrupt(&mut serve_others);
        let mut slow = cx.scripting.slow.take().expect("nothing else takes it");
        slow.obey_signal(cx);
        cx.keyspace.propagation.hold_unit(false);
        cx.scripting.serve_others = Some(serve_others);
        if cx.instance.is_stopping {
            // What its transaction does from here on is not kept, and so must not be confirmed.
            if !cx.keyspace.is_loading() {
                cx.close_soon(cx.caller);
            }
        } else if slow.is_killed {
            info!("Lua script killed by user with SCRIPT KILL.");
        } else {
            return Ok(slow);
        }
        Err("ERR Script killed by user with SCRIPT KILL...")
    }

    /// A snapshot must not hold half of a script, so one that has written is waited for.
    fn obey_signal(&mut self, cx: &mut Context) {
        let Some(options) = cx.instance.signalled_shutdown else { return };
        if !self.has_written && !cx.keyspace.is_loading() {
            self.is_killed = true;
        } else if cx.keyspace.is_loading() || !cx.config.saves_on_shutdown(options) {
            cx.instance.signalled_shutdown = None;
            cx.shut_down_now(options);
        } else if !std::mem::replace(&mut self.is_holding_up_shutdown, true) {
            warn!(
                "The shutdown waits for a script that has written. SHUTDOWN NOSAVE does not wait."
            );
        }
    }

    fn refusal(&self) -> Error {
        Error::coded(if self.is_function { BUSY_WITH_FUNCTION } else { BUSY_WITH_SCRIPT })
    }

    pub fn describe_function(&self, reply: &mut Reply, now: Instant) -> CommandResult {
        if !self.is_function {
            return Err(self.refusal());
        }
        reply.map(3);
        reply.bulk("name");
        reply.bulk(&self.name);
        reply.bulk("command");
        reply.bulks(self.request.iter().flat_map(Request::iter));
        reply.bulk("duration_ms");
        reply.count((now - self.started).as_millis() as usize);
        Ok(())
    }
}

/// SCRIPT KILL, and FUNCTION KILL
pub fn kill(cx: &mut Context, is_function: bool) -> CommandResult {
    let slow = cx
        .scripting
        .slow
        .as_mut()
        .ok_or(Error::coded("NOTBUSY No scripts in execution right now."))?;
    if slow.has_written {
        return Err(Error::coded(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You \
             can either wait the script termination or kill the server in a hard way using the \
             SHUTDOWN NOSAVE command.",
        ));
    }
    if slow.is_function != is_function {
        return Err(slow.refusal());
    }
    slow.is_killed = true;
    cx.reply.ok();
    Ok(())
}
