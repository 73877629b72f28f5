//! Who signed, for which model, at what charge and when, each with how far it was checked.

use jiff::Timestamp;
use serde::Serialize;
use vin_core::{Check, Verdict, link};
use vin_support::text::excerpt;
use vin_x402::{Token, Transfer};

use crate::links::found;
use crate::signed::Signed;

const NODES_WORD: &str = "the node's word";

/// One thing that was signed.
#[derive(Debug, Serialize)]
pub struct Fact {
    /// `signer`, `model`, `charge` or `date`.
    pub name: &'static str,
    /// What was signed.
    pub value: String,
    /// What it rests on.
    pub basis: &'static str,
}

/// An amount with its token and network, such as `0.001 USDC on Base`.
pub fn price(Transfer { network, asset, amount, .. }: &Transfer) -> String {
    let usdc = Token::usdc_at(*network, *asset);
    let network = network.in_words();
    match usdc {
        Some(usdc) => format!("{} USDC on {network}", amount.to_decimal(usdc.decimals)),
        None => format!("{amount} units of the token {asset} on {network}"),
    }
}

pub(crate) fn of(verdict: &Verdict, signed: Option<&Signed>) -> Vec<Fact> {
    let mut facts = Vec::from_iter(signer(verdict));
    if let Some(signed) = signed {
        facts.extend([model(verdict, signed), charge(verdict, signed), date(signed)]);
    }
    facts
}

/// The signer as a line of its own, if a signature holds.
pub fn signed_by(verdict: &Verdict) -> Option<String> {
    let Fact { value, basis, .. } = signer(verdict)?;
    Some(format!("signed by {value} ({basis})"))
}

fn signer(verdict: &Verdict) -> Option<Fact> {
    let basis = match found(verdict, link::SIGNER) {
        Check::Pass => "as expected",
        Check::Fail => "NOT the key that you expect",
        Check::NotChecked => "anyone can sign, so compare it with the key you expect",
    };
    Some(Fact { name: link::SIGNER, value: verdict.signer()?.to_string(), basis })
}

fn model(verdict: &Verdict, signed: &Signed) -> Fact {
    let name = "model";
    let Some(provenance) = &signed.provenance else {
        return Fact { name, value: "unknown".to_owned(), basis: "no valid provenance names it" };
    };
    let basis = match found(verdict, link::MODEL) {
        Check::Pass => "matches the reference",
        Check::Fail => "DOES NOT MATCH the reference",
        Check::NotChecked => NODES_WORD,
    };
    // In quotes, so that the node's name for it cannot pass for words of ours.
    Fact { name, value: format!("{:?}", excerpt(&provenance.model, 200)), basis }
}

fn charge(verdict: &Verdict, signed: &Signed) -> Fact {
    let name = "charge";
    let Some(payment) = &signed.payment else {
        return match signed.is_paid() {
            true => Fact { name, value: "unknown".to_owned(), basis: "no valid details state it" },
            false => Fact { name, value: "none".to_owned(), basis: "the receipt names no payment" },
        };
    };
    let is_voucher = payment.voucher.is_some();
    let basis = match (found(verdict, link::CHARGE), found(verdict, link::SETTLEMENT)) {
        (Check::Fail, _) => "DOES NOT FOLLOW from the tariff",
        // The chain has no trace of one voucher, so only its signature or its parties can fail.
        (_, Check::Fail) if is_voucher => "the voucher is NOT the payer's to this payee",
        (_, Check::Fail) => "the chain DOES NOT SHOW it",
        (_, Check::Pass) => "the chain shows it",
        (_, Check::NotChecked) => NODES_WORD,
    };
    let means = if is_voucher { ", by voucher" } else { "" };
    Fact { name, value: format!("{}{means}", price(&payment.transfer)), basis }
}

fn date(signed: &Signed) -> Fact {
    let seconds = signed.bundle.receipt.iat();
    let time = i64::try_from(seconds).ok().and_then(|it| Timestamp::from_second(it).ok());
    let value = match time {
        Some(time) => time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string(),
        None => format!("Unix second {seconds}"),
    };
    Fact { name: "date", value, basis: "the node's clock" }
}
