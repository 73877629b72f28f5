//! What differs between x402's schemes. A sale knows its payment only through [`Payable`].

mod exact;
mod offer;
mod payable;
mod saved;
mod upto;
mod voucher;

use std::sync::Arc;

use self::offer::mismatch;
pub(crate) use self::offer::{
    ChannelTerms, Mismatch, Price, exact_offer, upto_offer, voucher_offer,
};
pub(crate) use self::payable::Payable;
use self::saved::{Exact, Upto};
pub(crate) use self::saved::{Saved, VoucherPayment};
use crate::Payment;
use crate::payment::Payload;
use crate::reason::Reason;

impl Saved {
    pub(crate) fn restore(self) -> Arc<dyn Payable> {
        match self {
            Self::Exact(exact) => Arc::new(*exact),
            Self::Upto(upto) => Arc::new(*upto),
            Self::Voucher(payment) => Arc::new(*payment),
        }
    }
}

/// The payment in a header, if it takes up an offer at this price.
pub(crate) fn accept(
    header: &Payment,
    price: Price<'_>,
    channels: Option<ChannelTerms>,
) -> Result<Arc<dyn Payable>, Mismatch> {
    let token = price.token;
    if header.network != Some(token.network) {
        return mismatch(Reason::WRONG_NETWORK.code, format!("pay on {}", token.network));
    }
    let (asset, payee) = match &header.payload {
        Payload::Exact(signed) => (token.address, signed.authorization.to),
        Payload::Upto(signed, _) => (signed.permit.permitted.token, signed.permit.witness.to),
        Payload::Channel(payload) => (payload.channel.token, payload.channel.receiver),
    };
    let names_another = |named: &String| named.parse() != Ok(token.address);
    if asset != token.address || header.asset.as_ref().is_some_and(names_another) {
        let message = format!("pay in the token at {}", token.address);
        return mismatch(Reason::WRONG_TERMS.code, message);
    }
    if payee != price.pay_to {
        return mismatch(Reason::WRONG_PAYEE.code, format!("pay to {}", price.pay_to));
    }
    Ok(match &header.payload {
        Payload::Exact(signed) => Arc::new(Exact::accept(signed, price)?),
        Payload::Upto(signed, approval) => {
            Arc::new(Upto::accept(signed, approval.as_deref(), price)?)
        }
        Payload::Channel(payload) => Arc::new(VoucherPayment::accept(payload, price, channels)?),
    })
}
