//! Otmar Ertl's improved cardinality estimator for HyperLogLog, which needs no bias table. Redis
//! uses the same estimator, so `PFCOUNT` gives the same result on both servers.

use std::f64::consts::LOG2_E;

use super::{RANK_BITS, REGISTER_COUNT};

pub fn cardinality(registers: &[u8]) -> i64 {
    const ALPHA: f64 = LOG2_E / 2.0;
    const TOTAL: f64 = REGISTER_COUNT as f64;
    const TOP_RANK: usize = RANK_BITS as usize + 1;

    let mut histogram = [0_u32; 256];
    registers.iter().for_each(|&rank| histogram[usize::from(rank)] += 1);
    let share = |rank: usize| f64::from(histogram[rank]) / TOTAL;

    let saturated = TOTAL * tau(1.0 - share(TOP_RANK));
    let ranked = histogram[1..TOP_RANK].iter();
    let occupied = ranked.rfold(saturated, |sum, &count| (sum + f64::from(count)) / 2.0);
    (ALPHA * TOTAL * TOTAL / (occupied + TOTAL * sigma(share(0)))).round() as i64
}

/// The estimator's correction for registers that are still zero: x + Σ x^(2^k) · 2^(k-1), where x
/// is `share`, the fraction of such registers.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The estimator's correction for registers that hold the highest possible value:
/// (1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3, where x is `share`, the fraction of registers that hold
/// a lower value.
fn tau(share: f64) -> f64 {
    if share == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = converge(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Sums a series: adds terms to `sum` until a term is too small to change the result.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
