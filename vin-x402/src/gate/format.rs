//! A sale as it is stored: a byte for the format, then one flat JSON object.
//!
//! Format 2 adds the state `written_off`, and format 3 the metered schemes. A sale is written in
//! the lowest that holds it, so replicas of an earlier release can share a store during an upgrade.

use std::borrow::Cow;
use std::sync::Arc;

use alloy_primitives::B256;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_store::StoreError;

use super::sale::{Phase, Retry, Sale, State, StoredOrder, Unresolved};
use crate::reason::Reason;
use crate::scheme::Saved;

#[derive(Serialize, Deserialize)]
struct Stored<'a> {
    state: State,
    order: Cow<'a, str>,
    fingerprint: B256,
    identifier: Option<Cow<'a, str>>,
    is_unnamed: bool,
    url: Cow<'a, str>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_live: bool,
    #[serde(flatten)]
    payment: Saved,
    slot: u32,
    created_at: u64,
    updated_at: u64,
    leased_until: u64,
    retry_at: u64,
    attempts: u32,
    in_doubt: bool,
    transaction: Option<B256>,
    reason: Option<Cow<'a, str>>,
    /// The code of an unknown sale's last failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    on_chain: Option<bool>,
    /// A release that does not know it passes over it, so it needs no format of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    memo: Option<Cow<'a, Value>>,
}

pub(super) fn encode(sale: &Sale) -> Vec<u8> {
    let Sale { order, phase, .. } = sale;
    let unresolved = if let Phase::Unknown(unresolved) = phase { Some(unresolved) } else { None };
    let stored = Stored {
        state: phase.state(),
        order: order.id.as_str().into(),
        fingerprint: order.fingerprint,
        identifier: order.identifier.as_deref().map(Cow::from),
        is_unnamed: order.is_unnamed,
        url: order.url.as_str().into(),
        is_live: order.is_live,
        payment: sale.payment.saved(),
        slot: sale.slot,
        created_at: sale.created_at,
        updated_at: sale.updated_at,
        leased_until: sale.leased_until,
        retry_at: phase.retry().at,
        attempts: phase.retry().attempts,
        in_doubt: unresolved.map_or(!matches!(phase, Phase::Working), |it| it.in_doubt),
        transaction: phase.transaction(),
        reason: phase.remark().map(Cow::from),
        code: unresolved.map(|it| it.reason.code.into()),
        on_chain: phase.on_chain(),
        memo: sale.memo.as_deref().map(Cow::Borrowed),
    };
    let mut record = Vec::with_capacity(1024);
    record.push(match stored.state {
        _ if !sale.payment.scheme().is_exact() => 3,
        State::WrittenOff => 2,
        _ => 1,
    });
    let _infallible = serde_json::to_writer(&mut record, &stored);
    record
}

pub(super) fn decode(record: &[u8]) -> Result<Sale, StoreError> {
    let corrupt = |cause: String| StoreError::Corrupt(format!("a sale {cause}"));
    let stored: Stored<'_> = match record {
        [1..=3, json @ ..] => {
            serde_json::from_slice(json).map_err(|error| corrupt(format!("is damaged: {error}")))?
        }
        [other, ..] => {
            return Err(corrupt(format!("has format {other}, which needs a newer release")));
        }
        [] => return Err(corrupt("is empty".to_owned())),
    };
    let phase = phase(&stored).ok_or_else(|| corrupt("is paid by no transaction".to_owned()))?;
    let order = StoredOrder {
        id: stored.order.into_owned(),
        fingerprint: stored.fingerprint,
        identifier: stored.identifier.map(Cow::into_owned),
        is_unnamed: stored.is_unnamed,
        url: stored.url.into_owned(),
        is_live: stored.is_live,
    };
    Ok(Sale {
        order: Arc::new(order),
        payment: stored.payment.restore(),
        slot: stored.slot,
        created_at: stored.created_at,
        updated_at: stored.updated_at,
        leased_until: stored.leased_until,
        phase,
        memo: stored.memo.map(|memo| Arc::new(memo.into_owned())),
    })
}

fn phase(stored: &Stored<'_>) -> Option<Phase> {
    let Stored { transaction, on_chain, in_doubt, .. } = *stored;
    let cause = stored.reason.as_deref().unwrap_or_default().to_owned();
    let retry = Retry { at: stored.retry_at, attempts: stored.attempts };
    Some(match stored.state {
        State::Working => Phase::Working,
        State::Settling => Phase::Settling,
        State::Unknown => Phase::Unknown(Unresolved {
            reason: stored.code.as_deref().and_then(Reason::parse).unwrap_or(Reason::UNKNOWN),
            detail: cause,
            in_doubt,
            broadcast: transaction,
            retry,
        }),
        State::Unsigned => Phase::Unsigned { transaction: transaction?, cause, retry },
        State::Paid => Phase::Paid { transaction: transaction?, on_chain },
        State::Refused if transaction.is_none() => Phase::Refused { code: cause },
        // Format 1 has no other state for a sale that was closed, then paid, and has no reply.
        State::Refused | State::WrittenOff => Phase::WrittenOff { transaction, cause },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_another_format_is_a_clear_error() {
        let error = decode(b"\x04{}").err().unwrap();
        assert!(error.to_string().contains("format 4, which needs a newer release"));
    }
}
