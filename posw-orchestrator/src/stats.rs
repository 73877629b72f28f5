//! Rates and bounds, to four decimals.

use vin_x402::Amount;

/// The normal quantile for a two-sided 95% interval.
const Z: f64 = 1.959_963_984_540_054;

/// Zero when there is nothing to divide by.
pub(crate) fn rate(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { rounded(part as f64 / whole as f64) }
}

/// The lower end of the 95% Wilson interval.
pub(crate) fn confidence(passed: u64, sent: u64) -> f64 {
    if passed == 0 {
        return 0.0;
    }
    let (passed, sent) = (passed as f64, sent as f64);
    let spread = Z * (passed * (sent - passed) / sent + Z * Z / 4.0).sqrt();
    rounded((passed + Z * Z / 2.0 - spread) / (sent + Z * Z))
}

/// The lower of the two in the middle, if there are two.
pub(crate) fn median(mut values: Vec<u64>) -> Option<u64> {
    values.sort_unstable();
    values.get(values.len().saturating_sub(1) / 2).copied()
}

/// Nothing, if no time passed.
pub(crate) fn per_second(count: u64, micros: u64) -> Option<f64> {
    (micros > 0).then(|| rounded(count as f64 * 1e6 / micros as f64))
}

pub(crate) fn total(amounts: impl IntoIterator<Item = Amount>) -> Amount {
    Amount::from_units(amounts.into_iter().map(Amount::units).fold(0, u128::saturating_add))
}

fn rounded(share: f64) -> f64 {
    (share * 1e4).round() / 1e4
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn confidence_is_the_wilson_lower_bound() {
        let bounds = [(0, 0), (0, 5), (5, 5), (81, 263), (1, 29)]
            .map(|(passed, sent)| confidence(passed, sent));
        assert_eq!(bounds, [0.0, 0.0, 0.5655, 0.2553, 0.0061]);
    }
}
