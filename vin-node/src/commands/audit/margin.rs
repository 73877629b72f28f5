//! What was earned, what it cost, and the difference.
//!
//! The cost is what was charged, less refunds, plus the signed price of each unsettled sale. CC
//! have no market price, so `break-even` is the price of a million CC at which the node earns
//! nothing.

use std::collections::BTreeMap;

use serde::Serialize;
use vin_cocore::{Charge, Money};
use vin_support::text::excerpt;
use vin_x402::{Amount, Token, Transfer};

pub(super) const USDC_DECIMALS: u8 = 6;
const CREDITS: &str = "CC";
/// Prices of credits are for this many.
const MILLION: u128 = 1_000_000;

#[derive(Default)]
pub(super) struct Tally {
    sales: usize,
    charges: usize,
    /// By the token's name.
    earned: BTreeMap<String, Earned>,
    /// By currency.
    costs: BTreeMap<String, Cost>,
}

struct Earned {
    amount: Amount,
    is_usdc: bool,
}

#[derive(Clone, Copy, Default)]
struct Cost {
    charged: u128,
    refunded: u128,
    /// The signed prices of sales that the exchange has yet to settle.
    unsettled: u128,
}

#[derive(Serialize)]
pub(super) struct Totals {
    pub(super) sales: usize,
    pub(super) charges: usize,
    #[serde(rename = "totals")]
    pub(super) lines: Vec<Total>,
    /// Why there is no line `margin` or `loss`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) no_margin: Option<&'static str>,
}

#[derive(Serialize)]
pub(super) struct Total {
    pub(super) kind: &'static str,
    pub(super) amount: String,
    pub(super) currency: String,
}

impl Tally {
    pub(super) fn add_sale(&mut self, transfer: &Transfer) {
        let Transfer { network, asset, amount, .. } = *transfer;
        let is_usdc = Token::usdc_at(network, asset).is_some();
        let name = if is_usdc {
            format!("USDC on {network}")
        } else {
            format!("units of {asset} on {network}")
        };
        let earned = self.earned.entry(name).or_insert(Earned { amount: Amount::ZERO, is_usdc });
        earned.amount = earned.amount.saturating_add(amount);
        self.sales += 1;
    }

    pub(super) fn add_charge(&mut self, charge: &Charge) {
        let cost = self.cost(&charge.amount);
        cost.charged += u128::from(charge.amount.amount);
        cost.refunded += u128::from(charge.refunded);
        self.charges += 1;
    }

    pub(super) fn add_unsettled(&mut self, price: &Money) {
        self.cost(price).unsettled += u128::from(price.amount);
    }

    pub(super) fn totals(self, credit_price: Option<Amount>) -> Totals {
        let total = |kind, amount: String, currency: &str| Total {
            kind,
            amount,
            currency: currency.to_owned(),
        };
        let mut lines = Vec::new();
        for (name, Earned { amount, is_usdc }) in &self.earned {
            lines.push(total(
                "earned",
                amount.to_decimal(if *is_usdc { USDC_DECIMALS } else { 0 }),
                name,
            ));
        }
        for (currency, cost) in &self.costs {
            let parts = [
                ("charged", cost.charged),
                ("refunded", cost.refunded),
                ("unsettled", cost.unsettled),
                ("cost", cost.net()),
            ];
            lines.extend(parts.map(|(kind, amount)| total(kind, amount.to_string(), currency)));
        }
        let (sales, charges) = (self.sales, self.charges);
        let Some((earned, credits)) = self.in_usdc_and_credits() else {
            let no_margin = Some("it needs earnings in one chain's USDC, and costs in CC");
            return Totals { sales, charges, lines, no_margin };
        };
        let usdc = |units| Amount::from_units(units).to_decimal(USDC_DECIMALS);
        if let Some(price) = earned.saturating_mul(MILLION).checked_div(credits) {
            lines.push(total("break-even", usdc(price), "USDC for a million CC"));
        }
        let cost =
            credit_price.map(|price| credits.saturating_mul(price.units()).div_ceil(MILLION));
        lines.extend(cost.map(|cost| {
            total(
                if earned >= cost { "margin" } else { "loss" },
                usdc(earned.abs_diff(cost)),
                "USDC",
            )
        }));
        let no_margin =
            cost.is_none().then_some("CC have no market price; give yours as --credit-price");
        Totals { sales, charges, lines, no_margin }
    }

    fn cost(&mut self, money: &Money) -> &mut Cost {
        self.costs.entry(excerpt(&money.currency, 16)).or_default()
    }

    /// Earnings in USDC's smallest unit, and costs in CC, unless there are others.
    fn in_usdc_and_credits(&self) -> Option<(u128, u128)> {
        let is_simple = self.earned.len() <= 1
            && self.earned.values().all(|earned| earned.is_usdc)
            && self.costs.keys().all(|currency| currency == CREDITS);
        let earned = self.earned.values().next().map_or(0, |earned| earned.amount.units());
        is_simple.then(|| (earned, self.costs.get(CREDITS).map_or(0, Cost::net)))
    }
}

impl Cost {
    fn net(&self) -> u128 {
        self.charged.saturating_sub(self.refunded) + self.unsettled
    }
}
