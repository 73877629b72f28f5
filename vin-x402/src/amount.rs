//! Amounts of a token, exact at every step.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use vin_support::text::excerpt;

use crate::InvalidValue;

/// A number of a token's smallest units. Its text and JSON forms are that number as a decimal string.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Amount(u128);

impl Amount {
    /// Nothing.
    pub const ZERO: Self = Self(0);

    /// This many smallest units.
    pub const fn from_units(units: u128) -> Self {
        Self(units)
    }

    /// The number of smallest units.
    pub const fn units(self) -> u128 {
        self.0
    }

    /// Parses whole tokens, such as `0.001`. What the token cannot represent is an error, never rounded.
    pub fn from_decimal(text: &str, decimals: u8) -> Result<Self, InvalidValue> {
        let invalid = |cause: &str| InvalidValue(format!("{:?} {cause}", excerpt(text, 48)));
        let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
        if !is_digits(&format!("{whole}{fraction}")) {
            return Err(invalid(
                "is not an amount; write whole tokens with a decimal point, such as 0.001",
            ));
        }
        let (fraction, width) = (fraction.trim_end_matches('0'), usize::from(decimals));
        if fraction.len() > width {
            return Err(invalid(&format!(
                "is finer than the token, which has {decimals} decimals"
            )));
        }
        format!("0{whole}{fraction:0<width$}")
            .parse()
            .map(Self)
            .map_err(|_| invalid("is too large"))
    }

    /// Whole tokens, without trailing zeros.
    pub fn to_decimal(self, decimals: u8) -> String {
        let digits = format!("{:0>width$}", self.0, width = usize::from(decimals) + 1);
        let (whole, fraction) = digits.split_at(digits.len() - usize::from(decimals));
        match fraction.trim_end_matches('0') {
            "" => whole.to_owned(),
            fraction => format!("{whole}.{fraction}"),
        }
    }

    /// The sum, unless it overflows.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        self.0.checked_add(other.0).map(Self)
    }

    /// The sum, or the largest amount.
    pub fn saturating_add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// The difference, or zero.
    pub fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

pub(crate) fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

impl FromStr for Amount {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let units = text.parse().ok().filter(|_| is_digits(text));
        units.map(Self).ok_or_else(|| {
            InvalidValue(format!("{:?} is not a whole number of units", excerpt(text, 48)))
        })
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_are_exact() {
        for (text, units) in [
            ("0.001", 1_000),
            ("1", 1_000_000),
            (".5", 500_000),
            ("0.0000010", 1),
            (" 2. ", 2_000_000),
        ] {
            assert_eq!(Amount::from_decimal(text, 6), Ok(Amount(units)), "{text}");
        }
        // The nearest double is another number.
        assert_eq!(Amount::from_decimal("9007199254.740993", 6), Ok(Amount(9_007_199_254_740_993)));
    }

    #[test]
    fn what_is_not_exact_is_refused() {
        for text in
            ["", ".", "-1", "+1", "1e-3", "0,001", "$1", "1.2.3", "0.0000001", &"9".repeat(40)]
        {
            assert!(Amount::from_decimal(text, 6).is_err(), "{text}");
        }
        assert!("+1".parse::<Amount>().is_err());
    }

    #[test]
    fn printing_and_parsing_agree() {
        for (units, decimals, text) in
            [(0, 6, "0"), (1_000, 6, "0.001"), (10_000_000, 6, "10"), (70, 0, "70")]
        {
            assert_eq!(Amount(units).to_decimal(decimals), text);
            assert_eq!(Amount::from_decimal(text, decimals), Ok(Amount(units)));
        }
    }
}
