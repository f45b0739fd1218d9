//! The `LCS` command, which finds the longest common subsequence of two strings.

use crate::commands::prelude::*;
use crate::keyspace::Entry;
use crate::types::subsequence::common_runs;

/// LCS key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]
pub fn lcs_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let strings = cx.keyspace.read_all(args.several(2)?.iter(), Entry::string);
    let strings =
        strings.map_err(|_| Error::new("The specified keys must contain string values"))?;
    let [first, second] = [0, 1].map(|index| strings[index].unwrap_or_default());
    let (mut wants_len, mut wants_runs, mut with_run_len, mut min_run_len) =
        (false, false, false, 0);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "LEN" => wants_len = true,
            "IDX" => wants_runs = true,
            "WITHMATCHLEN" => with_run_len = true,
            "MINMATCHLEN" => min_run_len = args.integer()?.max(0) as usize,
            _ => return Err(Error::Syntax),
        }
    }
    if wants_len && wants_runs {
        return Err(Error::new("If you want both the length and indexes, please just use IDX."));
    }
    // Redis refuses inputs whose table, at four bytes per cell, would exceed `proto-max-bulk-len`.
    // Herald applies the same limit, to bound the running time.
    if (first.len() + 1).saturating_mul(second.len() + 1) > cx.config.proto_max_bulk_len / 4 {
        return Err(Error::new(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }

    let (runs, reply) = (common_runs(first, second), &mut cx.reply);
    let len = runs.iter().map(|run| run.len).sum();
    if wants_runs {
        let shown = runs.iter().filter(|run| run.len >= min_run_len);
        reply.map(2);
        reply.bulk("matches");
        reply.array(shown.clone().count());
        for run in shown {
            reply.array(2 + usize::from(with_run_len));
            for start in [run.in_first, run.in_second] {
                reply.array(2);
                reply.count(start);
                reply.count(start + run.len - 1);
            }
            if with_run_len {
                reply.count(run.len);
            }
        }
        reply.bulk("len");
        reply.count(len);
    } else if wants_len {
        reply.count(len);
    } else {
        reply.bulk(
            runs.iter()
                .rev()
                .map(|run| &first[run.in_first..][..run.len])
                .collect::<Vec<_>>()
                .concat(),
        );
    }
    Ok(())
}
