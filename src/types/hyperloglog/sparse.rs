//! The sparse HyperLogLog encoding, in Redis's format: a list of runs of registers that hold the
//! same rank. Ranks (`r`) and run lengths (`l`) are stored minus one.
//!
//! | Bits | Run |
//! |---|---|
//! | `00llllll` | Up to 64 zeros |
//! | `01llllll llllllll` | Up to 16,384 zeros |
//! | `1rrrrrll` | Up to 4 registers of a rank up to 32 |

use smallvec::SmallVec;

use super::{HEADER_SIZE, REGISTER_COUNT};

const LONG_ZEROS: u8 = 0x40;
const RANKED: u8 = 0x80;
const MAX_SHORT_ZEROS: usize = 64;
const MAX_RANKED_LEN: usize = 4;
const MAX_RANK: u8 = 32;

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
    /// The size of the encoded run: one or two bytes.
    size: usize,
}

#[inline]
fn read(bytes: &[u8]) -> Option<Run> {
    let (rank, len_less_one, size) = match *bytes {
        [byte @ ..LONG_ZEROS, ..] => (0, byte.into(), 1),
        [byte @ RANKED..=u8::MAX, ..] => ((byte - RANKED) / 4 + 1, (byte % 4).into(), 1),
        [high, low, ..] => (0, u16::from_be_bytes([high - LONG_ZEROS, low]), 2),
        _ => return None,
    };
    Some(Run { rank, len: usize::from(len_less_one) + 1, size })
}

fn write(bytes: &mut SmallVec<[u8; 8]>, rank: u8, len: usize) {
    match (rank, len) {
        (_, 0) => {}
        (0, ..=MAX_SHORT_ZEROS) => bytes.push(len as u8 - 1),
        (0, _) => bytes.extend([LONG_ZEROS + ((len - 1) >> 8) as u8, (len - 1) as u8]),
        _ => bytes.push(ranked_byte(rank, len)),
    }
}

fn ranked_byte(rank: u8, len: usize) -> u8 {
    RANKED + (rank - 1) * 4 + (len as u8 - 1)
}

fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || read(body).inspect(|run| body = &body[run.size..]))
}

/// Whether `body` is a valid sparse encoding: complete runs that cover every register exactly once,
/// with no bytes left over.
pub fn is_valid(body: &[u8]) -> bool {
    let totals = runs(body).take(REGISTER_COUNT);
    let totals = totals.fold((0, 0), |(len, size), run| (len + run.len, size + run.size));
    totals == (REGISTER_COUNT, body.len())
}

pub fn merge_into(mut registers: &mut [u8], body: &[u8]) {
    for run in runs(body) {
        let covered;
        (covered, registers) = registers.split_at_mut(run.len);
        if run.rank > 0 {
            covered.iter_mut().for_each(|register| *register = run.rank.max(*register));
        }
    }
}

pub fn describe(body: &[u8]) -> String {
    let describe_run = |run| match run {
        Run { rank: 0, len, size: 1 } => format!("z:{len}"),
        Run { rank: 0, len, .. } => format!("Z:{len}"),
        Run { rank, len, .. } => format!("v:{rank},{len}"),
    };
    runs(body).map(describe_run).collect::<Vec<_>>().join(" ")
}

/// Raises register `index` to at least `rank`, and returns whether the register changed. `counter`
/// must be a valid sparse HyperLogLog, header included. Returns `None`, and changes nothing, if the
/// result needs the dense encoding because `rank` is too high or the size would pass `max_bytes`.
pub fn raise(counter: &mut Vec<u8>, index: usize, rank: u8, max_bytes: usize) -> Option<bool> {
    if rank > MAX_RANK {
        return None;
    }
    let (mut previous_offset, mut offset, mut within_run) = (HEADER_SIZE, HEADER_SIZE, index);
    let run = loop {
        let run = read(&counter[offset..]).expect("the runs cover every register");
        if within_run < run.len {
            break run;
        }
        (previous_offset, offset, within_run) = (offset, offset + run.size, within_run - run.len);
    };
    if run.rank >= rank {
        return Some(false);
    }

    let mut pieces = SmallVec::new();
    write(&mut pieces, run.rank, within_run);
    write(&mut pieces, rank, 1);
    write(&mut pieces, run.rank, run.len - within_run - 1);
    if pieces.len() > run.size && counter.len() + pieces.len() - run.size > max_bytes {
        return None;
    }
    counter.splice(offset..offset + run.size, pieces);
    join_runs(counter, previous_offset);
    Some(true)
}

/// Merges adjacent runs of equal rank, starting at byte `offset`. The scan takes exactly as many
/// steps as Redis's, so that the same `PFADD` calls produce the same bytes on both servers.
fn join_runs(counter: &mut Vec<u8>, mut offset: usize) {
    const STEPS: usize = 5;
    for _ in 0..STEPS {
        let mut nearby = runs(&counter[offset..]);
        let (Some(run), Some(next)) = (nearby.next(), nearby.next()) else { return };
        drop(nearby);
        if run.rank > 0 && run.rank == next.rank && run.len + next.len <= MAX_RANKED_LEN {
            counter[offset] = ranked_byte(run.rank, run.len + next.len);
            counter.remove(offset + 1);
        } else {
            offset += run.size;
        }
    }
}
