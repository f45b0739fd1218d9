//! Medians and percentiles. Both functions panic if given no values.

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// The nearest-rank percentile: the smallest value in `sorted` such that at least `per_mille`
/// thousandths of the values are less than or equal to it.
pub fn percentile<T: Copy>(sorted: &[T], per_mille: usize) -> T {
    sorted[(sorted.len() * per_mille).div_ceil(1000).saturating_sub(1)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle_value_or_between_the_middle_two() {
        assert_eq!(median([7.0]), 7.0);
        assert_eq!(median([900.0, 1.0, 2.0]), 2.0);
        assert_eq!(median([4.0, 900.0, 1.0, 2.0]), 3.0);
    }

    #[test]
    fn a_percentile_is_the_nearest_rank_upwards() {
        let thousand: Vec<_> = (1..=1000).collect();
        assert_eq!([500, 990, 999].map(|rank| percentile(&thousand, rank)), [500, 990, 999]);
        assert_eq!([0, 500, 990, 1000].map(|rank| percentile(&[1, 2, 3], rank)), [1, 2, 3, 3]);
    }
}
