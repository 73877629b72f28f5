//! The price that a node lists for a request, which its quote must not exceed.

use vin_core::Tariff;
use vin_x402::{Address, Amount, Network, Quote};

/// What a node's list of models comes to for one request. It was chosen on these terms.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ListedPrice {
    Free,
    Paid { tariff: Tariff, ceiling: Amount, pay_to: Address, token: (Network, Address) },
}

impl ListedPrice {
    pub(crate) fn is_paid(self) -> bool {
        matches!(self, Self::Paid { .. })
    }

    pub(crate) fn covers(self, quote: &Quote, stated: Option<Tariff>) -> bool {
        let Self::Paid { tariff, ceiling, pay_to, token } = self else { return false };
        // Without a stated tariff, nothing would hold a metered charge below the ceiling.
        let is_no_dearer = stated.map_or(tariff.is_flat(), |stated| {
            stated.price <= tariff.price
                && stated.input_price <= tariff.input_price
                && stated.output_price <= tariff.output_price
        });
        is_no_dearer
            && quote.amount() <= ceiling
            && quote.pay_to() == pay_to
            && (quote.token().network, quote.token().address) == token
    }
}
