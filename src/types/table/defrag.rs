//! Defragmentation of a table, one segment at a time.

use super::{Bucket, POSITION_BITS, Table};
use crate::types::defrag::{FINISHED, Progress, Walk};

/// Where a walk continues. Unlike a scan, a walk does not start a rearranged segment again, because
/// a large value in a busy segment might then never be finished.
#[derive(Default)]
struct Place {
    position: u32,
    bucket: usize,
    /// How many buckets the segment had.
    count: usize,
    /// The hash of the entry inside which the last step ended.
    unfinished: Option<u64>,
}

impl<T> Table<T> {
    /// Moves the table's own blocks, and calls `visit` on each entry.
    pub fn defragment(
        &mut self,
        walk: &mut Walk,
        rehash: impl Fn(&T) -> u64,
        mut visit: impl FnMut(&mut T, &mut Walk) -> Progress,
    ) -> Progress {
        walk.move_vector(&mut self.segments);
        walk.move_vector(&mut self.directory);
        let mut place: Place = walk.resume().unwrap_or_default();
        if let Some(hash) = place.unfinished {
            let entry = self.find_mut(hash, |entry| rehash(entry) == hash);
            if entry.is_some_and(|entry| visit(entry, walk).is_break()) {
                return walk.pause(place);
            }
            walk.element_finished();
        }
        loop {
            let index = self.segment_at(place.position);
            let segment = &mut self.segments[index];
            let count = segment.entries.count();
            for bucket in Bucket::rescale(place.bucket, place.count, count)..count {
                let Some(entry) = segment.entries.get_mut(Bucket::number(bucket)) else { continue };
                let unfinished = visit(entry, walk).is_break().then(|| rehash(entry));
                if unfinished.is_none() {
                    walk.element_finished();
                }
                if unfinished.is_some() || walk.is_step_over() {
                    return walk.pause(Place { bucket: bucket + 1, count, unfinished, ..place });
                }
            }
            if segment.entries.iter().next().is_some_and(|entry| walk.should_move(entry)) {
                walk.charge(segment.entries.len());
                segment.reallocate(segment.entries.capacity(), &rehash);
            }
            place = Place { position: segment.start + segment.width(), ..Place::default() };
            if place.position == 1 << POSITION_BITS {
                return FINISHED;
            }
            if walk.is_step_over() {
                return walk.pause(place);
            }
        }
    }
}
