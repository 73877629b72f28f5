//! Prices as operators write them, in whole tokens.

use anyhow::{Context, ensure};
use serde::{Deserialize, Deserializer};
use vin_core::Tariff;
use vin_x402::Amount;

const DEFAULT_PRICE: &str = "0.001";

#[derive(Clone, Debug, Default, clap::Args)]
#[group(skip)]
pub(crate) struct Prices {
    /// The price of each call, in USDC or --asset [default: 0.001]
    #[arg(long, value_name = "DECIMAL")]
    pub(crate) price: Option<String>,
    /// The price of a million tokens read, on top of --price [default: 0]
    #[arg(long, value_name = "DECIMAL")]
    pub(crate) input_price: Option<String>,
    /// The price of a million tokens written, on top of --price [default: 0]
    #[arg(long, value_name = "DECIMAL")]
    pub(crate) output_price: Option<String>,
}

impl Prices {
    pub(super) fn is_set(&self) -> bool {
        self.price.is_some() || self.input_price.is_some() || self.output_price.is_some()
    }

    /// The tariff of the flags, where each price that a model has for itself comes first.
    pub(super) fn tariff(&self, own: &Self, decimals: u8) -> anyhow::Result<Tariff> {
        let units = |name: &str, own: &Option<String>, flag: &Option<String>, default: &str| {
            let text = own.as_deref().or(flag.as_deref()).unwrap_or(default);
            let place = if own.is_some() { name.to_owned() } else { format!("--{name}") };
            Amount::from_decimal(text, decimals).map(Amount::units).context(place)
        };
        Ok(Tariff::new(
            units("price", &own.price, &self.price, DEFAULT_PRICE)?,
            units("input-price", &own.input_price, &self.input_price, "0")?,
            units("output-price", &own.output_price, &self.output_price, "0")?,
        ))
    }
}

pub(super) fn check_earns(tariff: Tariff) -> anyhow::Result<Tariff> {
    ensure!(
        tariff.price != 0 || !tariff.is_flat(),
        "--price must be above 0, unless tokens have a price; for a free node give --free in \
         place of --pay-to"
    );
    Ok(tariff)
}

/// Reads a price in a file, with or without quotes.
pub(crate) fn decimal<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    match toml::Value::deserialize(from)? {
        toml::Value::String(text) => Ok(Some(text)),
        toml::Value::Integer(number) => Ok(Some(number.to_string())),
        toml::Value::Float(number) => Ok(Some(number.to_string())),
        _ => Err(serde::de::Error::custom("a price is a number of whole tokens, such as \"0.10\"")),
    }
}
