//! Formats measurements for the report, with three significant digits and an SI prefix.

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Nanoseconds,
    Bytes,
    Count,
}

impl Unit {
    pub fn format(self, mut value: f64) -> String {
        let [mut suffix, larger_suffixes @ ..] = match self {
            Self::Nanoseconds => [" ns", " µs", " ms", " s"],
            Self::Bytes => [" B", " KB", " MB", " GB"],
            Self::Count => ["", " k", " M", " G"],
        };
        for larger in larger_suffixes {
            if value.round() >= 1000.0 {
                (value, suffix) = (value / 1000.0, larger);
            }
        }
        three_digits(value) + suffix
    }
}

/// Formats `value` with about three significant digits. A value of 1000 or more keeps all the
/// digits of its integer part.
pub fn three_digits(value: f64) -> String {
    let decimals = match value {
        ..9.995 => 2,
        9.995..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_across_prefixes() {
        assert_eq!(Unit::Nanoseconds.format(41.26), "41.3 ns");
        assert_eq!(Unit::Nanoseconds.format(999.7), "1.00 µs");
        assert_eq!(Unit::Bytes.format(226.0), "226 B");
        assert_eq!(Unit::Bytes.format(2.31e9), "2.31 GB");
        assert_eq!(Unit::Count.format(9_999_000.0), "10.0 M");
    }
}
