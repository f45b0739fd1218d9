//! One core for the load and one for the server, both kept awake.
//!
//! Waking an idle core costs tens of microseconds, more than the work being measured. The load
//! busy-polls on its core; on the server's, an idle-priority thread spins whenever the server sleeps.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::{Context, Result, bail};

use crate::sys;

pub struct Cores {
    pub load: usize,
    pub server: usize,
    released: Arc<AtomicBool>,
}

impl Cores {
    /// Pins the calling thread to the load's core, and spins on the server's until dropped.
    pub fn reserve() -> Result<Self> {
        // Far apart in number, the two are least likely to be threads of one physical core.
        let [load, .., server] = sys::allowed_cores()?[..] else {
            bail!("two cores are needed, one for the server and one for the load; one is allowed");
        };
        let cores = Self { load, server, released: Arc::default() };
        cores.start_spinner().context("cannot keep the server's core awake")?;
        sys::pin_thread(load).context("cannot pin the load to its core")?;
        Ok(cores)
    }

    fn start_spinner(&self) -> Result<()> {
        let (core, released) = (self.server, Arc::clone(&self.released));
        let (sender, started) = mpsc::channel();
        thread::Builder::new().name("spinner".into()).spawn(move || {
            let setup = sys::pin_thread(core).and_then(|()| sys::lower_thread_to_idle_priority());
            if sender.send(setup).is_ok() {
                // No `spin_loop` hint: a hypervisor takes it as leave to deschedule the core.
                while !released.load(Ordering::Relaxed) {}
            }
        })?;
        Ok(started.recv()??)
    }
}

impl Drop for Cores {
    fn drop(&mut self) {
        self.released.store(true, Ordering::Relaxed);
    }
}
