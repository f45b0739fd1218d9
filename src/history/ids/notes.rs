//! The ids as text. A *note* is [`HEADING`] and then lines of these kinds:
//!
//! | Line | Meaning |
//! |---|---|
//! | `reset <base>` | Forget all ids. A base of 0 leaves them unknown. |
//! | `base <base>` | The base of the slots that have none of their own |
//! | `primary <replication ID>` | The primary with this replication ID goes on with the ids |
//! | `rules <count> <pattern>...` | Its `<count>` `pubsub-history` patterns, and then its shared ones |
//! | `slot <slot> <base> <0 or 1>` | The slot's own base or 0, and 1 if it is leaving. Forget its idle histories. |
//! | `id <issued> <stored> <name>` | One history's last id, and its stream's |
//!
//! A note travels as an auxiliary field of an RDB file, as annotations in the AOF, or as the
//! argument of a `PING` in the replication stream. Redis ignores all three. A note gives the current
//! state and not a change, so it may be sent later than the commands that caused it.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Write};
use std::io;

use hashbrown::HashSet;

use super::{IdCounter, Ids, Slot, leaves_room};
use crate::history::names::slot_of_history;
use crate::history::rules::Coverage;
use crate::text::slot::{HashSlot, SLOT_COUNT};
use crate::text::words::{quote, split};
use crate::types::stream::Id;

pub const HEADING: &str = "herald-history-ids 2\n";
/// A note is ended once it has this many bytes, and the next one begun.
const NOTE_LEN: usize = 64 * 1024;
/// Beyond this many changed histories, which pile up while the disk has failed, all ids are
/// announced instead.
const MAX_UNANNOUNCED: usize = 100_000;

#[derive(Debug, PartialEq)]
pub enum Line {
    Reset(u64),
    Base(u64),
    Primary(String),
    Rules(Coverage),
    Slot { slot: HashSlot, base: u64, is_leaving: bool },
    Id(IdCounter),
}

impl Line {
    /// The lines of a note, or of several notes in a row. `None` if the note is damaged or of another version.
    pub fn parse_note(note: &[u8]) -> Option<Vec<Self>> {
        let body = note.strip_prefix(HEADING.as_bytes())?;
        let lines = body.split_inclusive(|&byte| byte == b'\n');
        lines.filter(|&line| line != HEADING.as_bytes()).map(Self::parse).collect()
    }

    pub fn parse(line: &[u8]) -> Option<Self> {
        fn number<T: std::str::FromStr>(word: &[u8]) -> Option<T> {
            str::from_utf8(word).ok()?.parse().ok()
        }
        let base = |word| number(word).filter(|&ms| leaves_room(Id { ms, sequence: 0 }));
        // The limits leave room for many more epochs and numbers.
        let id = |word| {
            Id::parse(word, 0).filter(|id| id.ms < u64::MAX / 4 * 3 && id.sequence < u64::MAX / 2)
        };
        let words = split(line).ok()?;
        Some(match (&words.first()?[..], &words[1..]) {
            (b"reset", [number]) => Self::Reset(base(number)?),
            (b"base", [number]) => Self::Base(base(number).filter(|&base| base > 0)?),
            (b"primary", [id]) => Self::Primary(String::from_utf8(id.clone()).ok()?),
            (b"rules", [count, patterns @ ..]) => {
                let (own, shared) = patterns.split_at_checked(number(count)?)?;
                Self::Rules(Coverage { own: own.into(), shared: shared.into() })
            }
            (b"slot", [slot, slot_base, is_leaving]) => Self::Slot {
                slot: number(slot).filter(|&slot| usize::from(slot) < SLOT_COUNT)?,
                base: base(slot_base)?,
                is_leaving: is_leaving == b"1",
            },
            (b"id", [issued, stored, name]) => Self::Id(IdCounter {
                name: name[..].into(),
                issued: id(issued)?,
                stored: id(stored)?,
            }),
            _ => return None,
        })
    }

    fn id(name: &[u8], issued: Id, stored: Id) -> Self {
        Self::Id(IdCounter { name: name.into(), issued, stored })
    }
}

impl Display for Line {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Reset(base) => write!(out, "reset {base}"),
            Self::Base(base) => write!(out, "base {base}"),
            Self::Primary(id) => write!(out, "primary {}", quote(id.as_bytes())),
            Self::Rules(Coverage { own, shared }) => {
                write!(out, "rules {}", own.len())?;
                own.iter().chain(shared).try_for_each(|pattern| write!(out, " {}", quote(pattern)))
            }
            Self::Slot { slot, base, is_leaving } => {
                write!(out, "slot {slot} {base} {}", u8::from(*is_leaving))
            }
            Self::Id(IdCounter { name, issued, stored }) => {
                let [issued, stored] = [issued, stored].map(|id| id.text());
                write!(
                    out,
                    "id {} {} {}",
                    issued.escape_ascii(),
                    stored.escape_ascii(),
                    quote(name)
                )
            }
        }
    }
}

/// Passes `lines` to `send`, in as many notes as they need.
pub fn write_notes(
    lines: impl Iterator<Item = Line>,
    mut send: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let (mut lines, mut note) = (lines.peekable(), String::from(HEADING));
    while let Some(line) = lines.next() {
        writeln!(note, "{line}").expect("writing to a string cannot fail");
        if note.len() >= NOTE_LEN || lines.peek().is_none() {
            send(note.as_bytes())?;
            note.truncate(HEADING.len());
        }
    }
    Ok(())
}

/// All of `lines` in one note.
pub fn single_note(lines: impl IntoIterator<Item = Line>) -> String {
    lines.into_iter().fold(HEADING.into(), |note: String, line| note + &line.to_string() + "\n")
}

/// What the replicas and the AOF have yet to be told.
#[derive(Default)]
pub(super) struct Unannounced(Option<Box<Changes>>);

#[derive(Default)]
struct Changes {
    everything: bool,
    heading: bool,
    slots: BTreeSet<HashSlot>,
    histories: HashSet<Box<[u8]>>,
}

impl Unannounced {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn add_everything(&mut self) {
        self.0 = Some(Changes { everything: true, ..Changes::default() }.into());
    }

    pub fn add_heading(&mut self) {
        self.0.get_or_insert_default().heading = true;
    }

    pub fn add_slot(&mut self, slot: HashSlot) {
        self.0.get_or_insert_default().slots.insert(slot);
    }

    pub fn add_history(&mut self, name: &[u8]) {
        let changes = self.0.get_or_insert_default();
        if changes.histories.len() >= MAX_UNANNOUNCED {
            self.add_everything();
        } else if !changes.everything {
            changes.histories.get_or_insert_with(name, |name| name.into());
        }
    }
}

/// Writing notes.
impl Ids {
    /// Everything that is known. `primary` is the replication ID of the primary.
    pub fn all_lines(&self, primary: &str) -> impl Iterator<Item = Line> {
        let slots = self.slots.iter().flat_map(|(&number, slot)| self.slot_lines(number, slot));
        let counters = self.counters.iter().map(|one| Line::id(&one.name, one.issued, one.stored));
        [Line::Reset(self.base)]
            .into_iter()
            .chain(self.heading(primary))
            .chain(slots)
            .chain(counters)
    }

    fn heading(&self, primary: &str) -> impl Iterator<Item = Line> + use<> {
        let lines = [
            Line::Base(self.base),
            Line::Primary(primary.into()),
            Line::Rules(self.coverage.clone()),
        ];
        lines.into_iter().take(if self.are_known() { 3 } else { 0 })
    }

    fn slot_lines(&self, number: HashSlot, slot: &Slot) -> impl Iterator<Item = Line> {
        let (base, is_leaving) = (slot.base.unwrap_or(0), slot.is_leaving);
        let idle = slot.idle.iter().map(|(name, &issued)| Line::id(name, issued, Id::ZERO));
        [Line::Slot { slot: number, base, is_leaving }].into_iter().chain(idle)
    }

    pub fn announce_all_again(&mut self) {
        self.unannounced.add_everything();
    }

    /// Passes what has changed since the last call to `send`.
    pub fn announce(&mut self, primary: &str, mut send: impl FnMut(&[u8])) {
        let Some(changes) = self.unannounced.0.take() else { return };
        let send = |note: &[u8]| {
            send(note);
            Ok(())
        };
        let written = if changes.everything {
            write_notes(self.all_lines(primary), send)
        } else {
            let heading = self.heading(primary).filter(|_| changes.heading);
            let slots =
                changes.slots.iter().flat_map(|&slot| self.slot_lines(slot, &self.slots[&slot]));
            let histories = changes.histories.iter().filter_map(|name| {
                self.recall(name).map(|(issued, stored)| Line::id(name, issued, stored))
            });
            write_notes(heading.chain(slots).chain(histories), send)
        };
        written.expect("`send` cannot fail");
    }

    /// The note that lets the target of a slot migration issue the ids of the slot's histories that
    /// have no key here. `histories` are the slot's histories that have a key or a subscriber, each
    /// with its stream's last id.
    pub fn offer_slot(&mut self, slot: HashSlot, histories: &[(Box<[u8]>, Id)]) -> String {
        let mut lines: Vec<_> =
            self.slot_lines(slot, self.slots.get(&slot).unwrap_or(&Slot::default())).collect();
        lines[0] = Line::Slot { slot, base: self.base_of(slot), is_leaving: false };
        for (name, end) in histories {
            let issued = self.pin(name, *end);
            if *end == Id::ZERO {
                lines.push(Line::id(name, issued, Id::ZERO));
                continue;
            }
            // This node goes on issuing ids until `MIGRATE` moves the key, together with its last id.
            // If the key expires before that, the target must start a new epoch.
            lines.push(Line::id(name, self.epoch_after(issued), Id::ZERO));
            self.unannounced.add_history(name);
        }
        single_note(lines)
    }
}

/// Reading notes.
impl Ids {
    /// Applies a line from the primary or from a file. Returns the old ids after a `reset`, for the
    /// caller to free.
    pub fn apply(&mut self, line: &Line) -> Option<Self> {
        match line {
            Line::Reset(base) => return Some(self.replace(*base)),
            _ if !self.are_known() => {}
            &Line::Base(base) => self.set_base(base),
            Line::Primary(id) => self.set_primary(id),
            Line::Rules(coverage) => self.coverage.clone_from(coverage),
            &Line::Slot { slot, base, is_leaving } => self.set_slot(slot, base, is_leaving),
            Line::Id(IdCounter { name, issued, stored }) => {
                self.set_counter(name, *issued, *stored);
                self.retire(name);
            }
        }
        None
    }

    /// Applies a line of [`offer_slot`](Self::offer_slot) for the slot `number`. A history in which
    /// this node has issued an id already keeps that id.
    pub fn accept_offer(&mut self, number: HashSlot, line: &Line) {
        match line {
            &Line::Slot { slot, base, .. } if slot == number && base > 0 => {
                let slot = self.slots.entry(number).or_default();
                (slot.base, slot.is_leaving) = (Some(base), false);
                self.highest_base = self.highest_base.max(base);
                self.unannounced.add_slot(number);
            }
            Line::Id(IdCounter { name, issued, .. })
                if slot_of_history(name) == number && self.recall(name).is_none() =>
            {
                self.set_counter(name, *issued, Id::ZERO);
                self.retire(name);
                self.unannounced.add_slot(number);
                self.slots.entry(number).or_default();
            }
            _ => {}
        }
    }

    /// Takes over a history's last id from another server.
    pub fn adopt(&mut self, IdCounter { name, issued, stored }: &IdCounter) {
        self.set_counter(name, *issued, *stored);
        self.retire(name);
        self.unannounced.add_history(name);
    }
}
