//! A glance at the requests further down a pipeline, so that their keys can be prefetched.

use super::parser::short_number_line;

/// Fills `found` with the first argument of each whole request at the start of `input`. Returns how
/// many it found, and the bytes that those requests take.
///
/// The result is only a hint. It stops at anything long or unusual, which is left to the parser.
pub fn skim_first_arguments<'a>(input: &'a [u8], found: &mut [&'a [u8]]) -> (usize, usize) {
    let (mut rest, mut count) = (input, 0);
    while count < found.len()
        && let Some((argument, after)) = skim_request(rest)
    {
        (found[count], rest) = (argument, after);
        count += 1;
    }
    (count, input.len() - rest.len())
}

fn skim_request(input: &[u8]) -> Option<(&[u8], &[u8])> {
    const MAX_ARGUMENTS: usize = 16;
    let (count, mut rest) = header(input, b'*').filter(|header| header.0 <= MAX_ARGUMENTS)?;
    let mut first_argument: &[u8] = &[];
    for index in 0..count {
        let (len, data) = header(rest, b'$')?;
        rest = data.get(len + 2..)?;
        if index == 1 {
            first_argument = &data[..len];
        }
    }
    Some((first_argument, rest))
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
                (0..rng.usize(2..12)).map(|_| vec![rng.u8(..); rng.usize(..150)]).collect();
            write_header(&mut stream, b'*', request.len());
            request.iter().for_each(|argument| write_bulk(&mut stream, argument));
            keys.push(request[1].clone());
            ends.push(stream.len());
        }
        for cut in 0..=stream.len() {
            let mut found = [&[][..]; 32];
            let whole = ends.partition_point(|&end| end <= cut) - 1;
            assert_eq!(skim_first_arguments(&stream[..cut], &mut found), (whole, ends[whole]));
            assert_eq!(found[..whole], keys[..whole]);
        }
    }
}
