//! The longest common subsequence of two strings, for the `LCS` command.

/// A substring that both strings contain: its start offset in each string, and its length.
#[derive(Debug, PartialEq, Eq)]
pub struct Run {
    pub in_first: usize,
    pub in_second: usize,
    pub len: usize,
}

/// Finds a longest common subsequence, and returns its contiguous runs, last run first. When
/// several subsequences tie, the result is the subsequence that Redis picks.
///
/// For strings of `n` and `m` bytes, this takes O(`n` × `m`) time and `n` × `m` bits of memory.
pub fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    let cell = |row: usize, column: usize| row * second.len() + column;
    // One bit for each pair of positions. When backtracking meets two different bytes, a set bit
    // means skip the byte of `first`, and a clear bit means skip the byte of `second`.
    let mut drops_first = vec![0_u64; cell(first.len(), 0).div_ceil(64)];
    let mut lengths = vec![0_u32; second.len()];
    for (row, &byte) in first.iter().enumerate() {
        let (mut left, mut diagonal) = (0, 0);
        for (column, (length, &other)) in lengths.iter_mut().zip(second).enumerate() {
            let (above, bit) = (*length, cell(row, column));
            drops_first[bit / 64] |= u64::from(above > left) << (bit % 64);
            left = if byte == other { diagonal + 1 } else { above.max(left) };
            (*length, diagonal) = (left, above);
        }
    }

    let mut runs: Vec<Run> = Vec::new();
    let (mut rows, mut columns) = (first.len(), second.len());
    while rows > 0 && columns > 0 {
        let (in_first, in_second) = (rows - 1, columns - 1);
        let bit = cell(in_first, in_second);
        if first[in_first] == second[in_second] {
            let continued = runs.pop_if(|run| (run.in_first, run.in_second) == (rows, columns));
            runs.push(Run { in_first, in_second, len: continued.map_or(1, |run| run.len + 1) });
            (rows, columns) = (in_first, in_second);
        } else if drops_first[bit / 64] >> (bit % 64) & 1 == 1 {
            rows = in_first;
        } else {
            columns = in_second;
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    fn longest_by_search(first: &[u8], second: &[u8]) -> usize {
        match (first, second) {
            ([a, first @ ..], [b, second @ ..]) if a == b => 1 + longest_by_search(first, second),
            ([_, first_rest @ ..], [_, second_rest @ ..]) => {
                longest_by_search(first_rest, second).max(longest_by_search(first, second_rest))
            }
            _ => 0,
        }
    }

    #[test]
    fn the_runs_make_a_longest_common_subsequence() {
        let mut rng = fastrand::Rng::with_seed(17);
        for _ in 0..2_000 {
            let [first, second] =
                [(); 2].map(|()| (0..rng.usize(..11)).map(|_| rng.u8(..3)).collect::<Vec<_>>());
            let runs = common_runs(&first, &second);
            let mut ends = (first.len(), second.len());
            for &Run { in_first, in_second, len } in &runs {
                assert_eq!(first[in_first..ends.0][..len], second[in_second..ends.1][..len]);
                ends = (in_first, in_second);
            }
            assert_eq!(
                runs.iter().map(|run| run.len).sum::<usize>(),
                longest_by_search(&first, &second)
            );
        }
    }
}
