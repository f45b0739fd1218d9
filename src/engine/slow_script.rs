//! A script that has run past `busy-reply-threshold` yields to the event loop, so that other
//! clients get `-BUSY` and can kill it or shut the server down.

use std::time::Instant;

use log::{info, warn};

use super::{CommandResult, Engine, Error};
use crate::resp::{Reply, Request, RequestList};
use crate::scripting::Script;

/// Runs one event loop iteration that neither changes the data nor serves the script's caller.
pub type ServeOthers = Box<dyn FnMut(&mut Engine)>;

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

impl Engine {
    /// Whether a slow script is yielding.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.script_runner.slow.is_some()
    }

    #[inline]
    pub fn check_not_busy(&self) -> CommandResult {
        self.script_runner.slow.as_ref().map_or(Ok(()), |slow| Err(slow.busy_error()))
    }
}

impl SlowScript {
    pub fn detect(
        engine: &mut Engine,
        script: &Script,
        called_by: Request,
        started: Instant,
    ) -> Self {
        warn!(
            "Slow script detected: still in execution after {} milliseconds. You can try killing \
             the script using the {} KILL command. Script name is: {}.",
            started.elapsed().as_millis(),
            if script.is_function { "FUNCTION" } else { "SCRIPT" },
            script.name
        );
        // Clients that were waiting behind the caller in this iteration must get `-BUSY` too.
        engine.clients.requeue_readable_clients();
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

    /// Serves the other clients once. Fails with the script's error reply if the script must stop.
    pub fn yield_to_event_loop(self, engine: &mut Engine) -> Result<Self, &'static str> {
        let Some(mut serve_others) = engine.script_runner.serve_others.take() else {
            return Ok(self);
        };
        engine.script_runner.slow = Some(self);
        // The AOF and the replicas must not get half of this script meanwhile.
        engine.cx.keyspace.propagation.keep_unit_open(true);
        engine.suspend_batch(&mut serve_others);
        let mut slow = engine.script_runner.slow.take().expect("nothing else takes it");
        slow.obey_signal(engine);
        engine.cx.keyspace.propagation.keep_unit_open(false);
        engine.script_runner.serve_others = Some(serve_others);
        if engine.shutdown.is_stopping {
            // The shutdown has already saved the data. If the script is in a transaction, the
            // transaction's remaining writes will be lost, so disconnect the caller before it gets
            // a reply that confirms them.
            if !engine.is_loading() {
                engine.clients.close_soon(engine.cx.caller);
            }
        } else if slow.is_killed {
            info!("Lua script killed by user with SCRIPT KILL.");
        } else {
            return Ok(slow);
        }
        Err("ERR Script killed by user with SCRIPT KILL...")
    }

    /// Handles a shutdown signal that arrives during a slow script. A script that has not written
    /// is killed. If the script has written and the shutdown saves a snapshot, the shutdown waits
    /// for the script to end, so that the snapshot does not hold half of its writes.
    fn obey_signal(&mut self, engine: &mut Engine) {
        let Some(options) = engine.shutdown.signalled else { return };
        if !self.has_written && !engine.is_loading() {
            self.is_killed = true;
        } else if engine.is_loading() || !engine.cx.config.saves_on_shutdown(options) {
            engine.shutdown.signalled = None;
            engine.shut_down_now(options);
        } else if !std::mem::replace(&mut self.is_holding_up_shutdown, true) {
            warn!(
                "The shutdown waits for a script that has written. SHUTDOWN NOSAVE does not wait."
            );
        }
    }

    fn busy_error(&self) -> Error {
        Error::coded(if self.is_function { BUSY_WITH_FUNCTION } else { BUSY_WITH_SCRIPT })
    }

    /// `SCRIPT KILL`, or with `is_function` `FUNCTION KILL`.
    pub fn kill(&mut self, is_function: bool) -> CommandResult {
        if self.has_written {
            return Err(Error::coded(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You \
                 can either wait the script termination or kill the server in a hard way using the \
                 SHUTDOWN NOSAVE command.",
            ));
        }
        if self.is_function != is_function {
            return Err(self.busy_error());
        }
        self.is_killed = true;
        Ok(())
    }

    /// Writes the `running_script` field of the reply to `FUNCTION STATS`.
    pub fn describe_function(&self, reply: &mut Reply, now: Instant) -> CommandResult {
        if !self.is_function {
            return Err(self.busy_error());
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
