//! Looks ahead at pipelined requests that have not been parsed yet, so that the keys and members
//! that they name can be prefetched into the CPU cache.

use super::parser::short_number_line;

/// The arguments of an upcoming request that are likely to be looked up. `first` is usually the
/// key, and `second` or `last` a field or member. A missing argument is empty.
#[derive(Clone, Copy, Default)]
pub struct LikelyKeys<'a> {
    pub first: &'a [u8],
    pub second: &'a [u8],
    pub last: &'a [u8],
}

/// Fills `found` with one [`LikelyKeys`] for each complete request at the start of `input`. Returns
/// the number of requests found, and their total length in bytes.
///
/// The result is only a hint. Skimming stops at any long or unusual request, which is left to the
/// real parser.
pub fn skim<'a>(input: &'a [u8], found: &mut [LikelyKeys<'a>]) -> (usize, usize) {
    let (mut rest, mut count) = (input, 0);
    while count < found.len()
        && let Some((likely, after)) = skim_request(rest)
    {
        (found[count], rest) = (likely, after);
        count += 1;
    }
    (count, input.len() - rest.len())
}

fn skim_request(input: &[u8]) -> Option<(LikelyKeys<'_>, &[u8])> {
    const MAX_ARGUMENTS: usize = 16;
    let (count, mut rest) = header(input, b'*').filter(|header| header.0 <= MAX_ARGUMENTS)?;
    let mut likely = LikelyKeys::default();
    for index in 0..count {
        let (len, data) = header(rest, b'$')?;
        rest = data.get(len + 2..)?;
        likely.last = &data[..len];
        match index {
            1 => likely.first = likely.last,
            2 => likely.second = likely.last,
            _ => {}
        }
    }
    Some((likely, rest))
}

#[inline(always)]
fn header(input: &[u8], mark: u8) -> Option<(usize, &[u8])> {
    let (number, len) = short_number_line(input).filter(|_| input[0] == mark)?;
    Some((number, &input[len..]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::{write_bulk, write_header};

    #[test]
    fn it_finds_the_keys_of_the_whole_requests_wherever_the_input_ends() {
        let mut rng = fastrand::Rng::with_seed(16);
        let (mut stream, mut keys, mut ends) = (Vec::new(), Vec::new(), vec![0]);
        for _ in 0..20 {
            let request: Vec<_> =
                (0..rng.usize(3..12)).map(|_| vec![rng.u8(..); rng.usize(..150)]).collect();
            write_header(&mut stream, b'*', request.len());
            request.iter().for_each(|argument| write_bulk(&mut stream, argument));
            keys.push([&request[1], &request[2], &request[request.len() - 1]].map(Vec::clone));
            ends.push(stream.len());
        }
        for cut in 0..=stream.len() {
            let mut found = [LikelyKeys::default(); 32];
            let whole = ends.partition_point(|&end| end <= cut) - 1;
            assert_eq!(skim(&stream[..cut], &mut found), (whole, ends[whole]));
            assert!(
                found[..whole]
                    .iter()
                    .map(|one| [one.first, one.second, one.last])
                    .eq(keys[..whole].iter().cloned())
            );
        }
    }
}
