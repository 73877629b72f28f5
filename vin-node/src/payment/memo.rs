//! What the ledger keeps of a generation after its text is gone.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vin_atproto::{AtUri, Did};
use vin_cocore::Money;
use vin_core::Usage;
use vin_x402::LedgerEntry;

#[derive(Serialize, Deserialize)]
pub(crate) struct Memo {
    /// As the backend named it.
    pub(crate) model: String,
    /// As buyers name it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) sold_as: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) usage: Option<Usage>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) cocore: Option<CocoreWork>,
}

/// What co/core will charge the operator for.
#[derive(Serialize, Deserialize)]
pub(crate) struct CocoreWork {
    pub(crate) account: Did,
    /// Absent if its authorization could not be read.
    pub(crate) exchange: Option<Did>,
    pub(crate) receipt: AtUri,
    pub(crate) price: Money,
}

/// The little of a stored draft that a memo needs.
#[derive(Deserialize)]
struct DraftExcerpt {
    provenance: Provenance,
    sold_as: Option<String>,
    proof: Proof,
}

#[derive(Deserialize)]
struct Provenance {
    model: String,
    usage: Option<Usage>,
}

#[derive(Deserialize)]
struct Proof {
    cocore: Option<Value>,
}

impl Memo {
    pub(super) fn of_draft(draft: &[u8]) -> Value {
        let memo = serde_json::from_slice(draft).ok().map(
            |DraftExcerpt { provenance, sold_as, proof }| Self {
                model: provenance.model,
                sold_as,
                usage: provenance.usage,
                cocore: proof.cocore.as_ref().and_then(CocoreWork::of_evidence),
            },
        );
        json!(memo)
    }

    /// `None` while a sale is at work, and for one that a release without memos made.
    pub(crate) fn of_sale(sale: &LedgerEntry) -> Option<Self> {
        Self::deserialize(sale.memo.as_ref()?).ok()
    }
}

impl CocoreWork {
    fn of_evidence(evidence: &Value) -> Option<Self> {
        let receipt = evidence.pointer("/records/receipt")?;
        let exchange = evidence.pointer("/records/authorization/value/exchange");
        Some(Self {
            exchange: exchange.and_then(|exchange| Did::deserialize(exchange).ok()),
            account: Did::deserialize(receipt.pointer("/value/requester")?).ok()?,
            receipt: AtUri::deserialize(receipt.get("uri")?).ok()?,
            price: Money::deserialize(receipt.pointer("/value/price")?).ok()?,
        })
    }
}
