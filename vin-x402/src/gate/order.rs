//! What a seller tells the gate of a request, and what the gate tells the work.

use alloy_primitives::{Address, B256};
use http::{HeaderName, HeaderValue};

use crate::{Amount, Resource, Scheme};

/// What a request asks for.
#[derive(Clone, Copy, Debug)]
pub struct Order<'a> {
    pub(super) id: &'a str,
    pub(super) fingerprint: [u8; 32],
    pub(super) resource: &'a Resource,
    pub(super) is_named: bool,
    pub(super) price: Option<Amount>,
    pub(super) wants_live: bool,
}

impl<'a> Order<'a> {
    /// `id` is served once in the id window, and is at most 512 bytes. Two requests are the same if their fingerprints
    /// are, so it must cover all that the buyer sent, the id too.
    pub fn new(id: &'a str, fingerprint: [u8; 32], resource: &'a Resource) -> Self {
        Self { id, fingerprint, resource, is_named: true, price: None, wants_live: false }
    }

    /// An order whose id the seller made up for this try, and left out of the fingerprint.
    ///
    /// The same payer with the same fingerprint then resumes a sale whose reply was never handed over and that no
    /// request here is waiting for. Otherwise it makes a new purchase.
    pub fn unnamed(id: &'a str, fingerprint: [u8; 32], resource: &'a Resource) -> Self {
        Self { is_named: false, ..Self::new(id, fingerprint, resource) }
    }

    /// Its own price, in place of the gate's. `exact` charges this, and the other schemes at most this.
    pub fn priced(self, ceiling: Amount) -> Self {
        Self { price: Some(ceiling), ..self }
    }

    /// Asks to show the work while it is done. [`Admission::is_live`] says whether that is granted.
    pub fn live(self, wants_live: bool) -> Self {
        Self { wants_live, ..self }
    }
}

/// What the work of a new sale is told of its payment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Admission {
    /// How it pays.
    pub scheme: Scheme,
    /// Whose signature was verified: the payer, or the key that signs its vouchers.
    pub signer: Address,
    /// The payment's name.
    pub nonce: B256,
    /// Whether the work may be shown while it is done. It is polled only once its sale is stored.
    pub is_live: bool,
    /// The payment response for a reply that starts before its charge is known, if it has one.
    pub header: Option<(HeaderName, HeaderValue)>,
}
