//! `CLIENT TRACKING`, `CACHING`, `GETREDIR` and `TRACKINGINFO`.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};

use crate::client::ClientId;
use crate::commands::admin::prelude::*;
use crate::engine::until_nul;
use crate::resp::Reply;
use crate::tracking::{Mode, Tracker};

#[derive(Default)]
struct Options<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Options<'a> {
    fn parse(engine: &Engine, args: &mut Args<'a>) -> CommandResult<Self> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match option.as_str() {
                "REDIRECT" if options.redirect.is_some() && !args.is_finished() => {
                    return Err(Error::new("A client can only redirect to a single other client"));
                }
                "REDIRECT" => {
                    let id = *options.redirect.insert(args.integer()? as ClientId);
                    engine.clients.find(id).ok_or_else(|| {
                        Error::new("The client ID you want redirect to does not exist")
                    })?;
                }
                "PREFIX" => options.prefixes.push(args.bytes()?),
                "BCAST" => options.broadcast = true,
                "OPTIN" => options.opt_in = true,
                "OPTOUT" => options.opt_out = true,
                "NOLOOP" => options.no_loop = true,
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    fn mode(&self, current: Option<Mode>) -> CommandResult<Mode> {
        const UNTIL_DISABLED: &str = "before disabling tracking for this client, and then re-enabling it with a different mode.";
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(Error::new("PREFIX option requires BCAST mode to be enabled"));
        }
        if current.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return Err(Error::new(format!("You can't switch BCAST mode on/off {UNTIL_DISABLED}")));
        }
        match (self.broadcast, self.opt_in, self.opt_out, current) {
            (true, false, false, _) => Ok(Mode::Broadcast),
            (true, ..) => Err(Error::new("OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true, _) => {
                Err(Error::new("You can't specify both OPTIN mode and OPTOUT mode"))
            }
            (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => {
                Err(Error::new(format!("You can't switch OPTIN/OPTOUT mode {UNTIL_DISABLED}")))
            }
            (_, true, ..) => Ok(Mode::OptIn),
            (_, _, true, _) => Ok(Mode::OptOut),
            _ => Ok(Mode::AllReads),
        }
    }

    /// Rejects a `BCAST` prefix if it starts with another of the client's prefixes, or the reverse.
    /// Overlapping prefixes would send the client two invalidations for one key change.
    fn check_overlap(&self, tracker: Option<&Tracker>) -> CommandResult {
        let complain = |first: &[u8], which: &str, second: &[u8]| {
            let middle = format!("' overlaps with {which} prefix '");
            let end = b"'. Prefixes for a single client must not overlap.";
            Error::new(
                [b"Prefix '", until_nul(first), middle.as_bytes(), until_nul(second), end].concat(),
            )
        };
        let mut provided = BTreeSet::new();
        for &prefix in &self.prefixes {
            if let Some(existing) =
                tracker.and_then(|tracker| overlapping(tracker.prefixes(), prefix))
            {
                return Err(complain(prefix, "an existing", existing));
            }
            if let Some(earlier) = overlapping(&provided, prefix) {
                return Err(complain(earlier, "another provided", prefix));
            }
            provided.insert(prefix.into());
        }
        Ok(())
    }
}

/// Finds a member of `prefixes` that starts with `prefix`, or that `prefix` starts with. Members do
/// not overlap each other, so only the two neighbours of `prefix` in sorted order can match.
fn overlapping<'a>(prefixes: &'a BTreeSet<Box<[u8]>>, prefix: &[u8]) -> Option<&'a [u8]> {
    let before = prefixes.range::<[u8], _>((Unbounded, Included(prefix))).next_back();
    let after = prefixes.range::<[u8], _>((Included(prefix), Unbounded)).next();
    let found = before
        .filter(|before| prefix.starts_with(before))
        .or(after.filter(|after| after.starts_with(prefix)));
    found.map(|found| &**found)
}

/// CLIENT TRACKING <ON | OFF> [REDIRECT id] [PREFIX prefix ...] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]
pub fn client_tracking_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let switch = args.keyword().ok_or(Error::Syntax)?;
    let mut options = Options::parse(engine, args)?;
    match switch.as_str() {
        "ON" => {
            let current = engine.tracking.tracker(engine.cx.caller);
            let mode = options.mode(current.map(|tracker| tracker.mode))?;
            options.check_overlap(current)?;
            if mode == Mode::Broadcast && options.prefixes.is_empty() {
                options.prefixes.push(b"");
            }
            let tracker = engine.tracking.enable(engine.cx.caller, &options.prefixes);
            (tracker.mode, tracker.ignores_own_writes) = (mode, options.no_loop);
            (tracker.redirect, tracker.is_redirect_broken) = (options.redirect, false);
        }
        "OFF" => engine.tracking.disable(engine.cx.caller),
        _ => return Err(Error::Syntax),
    }
    engine.tracking_changed();
    engine.cx.reply.ok();
    Ok(())
}

/// CLIENT CACHING <YES | NO>
pub fn client_caching_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let tracker = engine.tracking.tracker_mut(engine.cx.caller).ok_or_else(|| {
        Error::new("CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
    })?;
    let (mode, word, name) = args.choice(&[
        ("YES", (Mode::OptIn, "YES", "OPTIN")),
        ("NO", (Mode::OptOut, "NO", "OPTOUT")),
    ])?;
    if tracker.mode != mode {
        return Err(Error::new(format!(
            "CLIENT CACHING {word} is only valid when tracking is enabled in {name} mode."
        )));
    }
    tracker.has_opted = true;
    engine.cx.reply.ok();
    Ok(())
}

/// CLIENT GETREDIR
pub fn client_getredir_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.integer(engine.tracking.redirect_id(engine.cx.caller));
    Ok(())
}

/// CLIENT TRACKINGINFO
pub fn client_trackinginfo_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let (tracker, reply) = (engine.tracking.tracker(engine.cx.caller), &mut engine.cx.reply);
    let flags = tracker.map_or(vec![("off", true)], |tracker| {
        let is = |mode| tracker.mode == mode;
        vec![
            ("on", true),
            ("bcast", is(Mode::Broadcast)),
            ("optin", is(Mode::OptIn)),
            ("caching-yes", is(Mode::OptIn) && tracker.has_opted),
            ("optout", is(Mode::OptOut)),
            ("caching-no", is(Mode::OptOut) && tracker.has_opted),
            ("noloop", tracker.ignores_own_writes),
            ("broken_redirect", tracker.is_redirect_broken),
        ]
    });
    reply.map(3);
    reply.bulk("flags");
    reply.counted(Reply::set, |reply| {
        flags.iter().filter(|flag| flag.1).map(|flag| reply.bulk(flag.0)).count()
    });
    reply.bulk("redirect");
    reply.integer(engine.tracking.redirect_id(engine.cx.caller));
    reply.bulk("prefixes");
    reply.bulks(tracker.into_iter().flat_map(Tracker::prefixes));
    Ok(())
}
