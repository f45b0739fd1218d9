//! Reserves one CPU core for the load generator and one for the server, and keeps both from idling.
//!
//! Waking an idle core takes tens of microseconds, which is more than the work being measured. The
//! load generator busy-polls on its own core. On the server's core, an idle-priority thread spins
//! whenever the server sleeps.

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
    /// Pins the calling thread to the load generator's core, and starts a thread that spins on the
    /// server's core until the returned value is dropped.
    pub fn reserve() -> Result<Self> {
        // The first and last cores are the least likely to be hyperthreads of one physical core.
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
                // No `spin_loop` hint here, because a hypervisor may react to it by descheduling
                // the core.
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
