//! What a buyer is willing to sign, and the choice of an offer under it.

use std::time::Duration;

use alloy_primitives::Address;
use http::HeaderMap;
use serde::Deserialize;
use serde_json::Value;
use vin_support::text::excerpt;

use crate::wire::{self, Extra, Offer, PAYMENT_REQUIRED, Version};
use crate::{Amount, Network, Scheme, Token};

/// The escrow's least, in seconds.
pub(crate) const MIN_WITHDRAW_DELAY: u32 = 900;
/// The longest that a buyer waits for its deposit, once a seller has gone.
pub(crate) const MAX_WITHDRAW_DELAY: u32 = 7 * 86_400;

/// The tokens that a buyer pays in, the most it pays in each for one call, and how long a signature may live.
#[derive(Clone, Debug)]
pub struct Policy {
    allowed: Vec<(Token, Amount)>,
    max_validity: Duration,
    scheme: Scheme,
}

/// [`Policy`], by a name that is not also that of a node's rules for a prompt.
pub type PaymentPolicy = Policy;

/// An offer that a [`PaymentPolicy`] accepted. Nothing has been signed yet.
#[derive(Clone, Debug)]
pub struct Quote {
    pub(crate) token: Token,
    pub(crate) pay_to: Address,
    pub(crate) amount: Amount,
    pub(crate) valid_for: u64,
    pub(crate) version: Version,
    pub(crate) method: Method,
    /// The seller's own words, which it expects back unchanged.
    pub(crate) offer: Value,
    pub(crate) resource: Option<Value>,
    pub(crate) extensions: Option<Value>,
}

/// A scheme, with the terms that only it has.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Method {
    Exact,
    Permit { facilitator: Address },
    Channel { authorizer: Address, withdraw_delay: u32, min_deposit: Option<Amount> },
}

/// Why no offer was chosen.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SelectError {
    /// The reply is not an x402 challenge.
    #[error("the 402 reply holds no x402 challenge: {0}")]
    NoChallenge(String),
    /// An offer would do, but for its price.
    #[error("the price is {}, above the limit of {}", price.to_decimal(*decimals), limit.to_decimal(*decimals))]
    TooExpensive {
        /// The lowest price asked.
        price: Amount,
        /// The most that the policy pays.
        limit: Amount,
        /// The token's decimals.
        decimals: u8,
    },
    /// No offer is of a kind that the policy allows.
    #[error("no offer can be paid: {0}")]
    NotAllowed(String),
}

/// Why one offer cannot be paid.
#[derive(Debug, thiserror::Error)]
enum OfferError {
    #[error("an offer is malformed: {0}")]
    Malformed(serde_json::Error),
    #[error("an offer is of scheme {offered:?}, not {wanted}")]
    OtherScheme { offered: String, wanted: Scheme },
    #[error("an offer of {0} does not move the token by {method}", method = .0.transfer_method())]
    OtherTransferMethod(Scheme),
    #[error("an offer of {scheme} needs x402 v2 and a {member}")]
    NoAddress { scheme: Scheme, member: &'static str },
    #[error("a withdrawal would wait {0} s, and not 15 minutes to 7 days")]
    WithdrawDelay(u32),
    #[error("the token {asset} on {network} is not allowed")]
    OtherToken { asset: String, network: String },
    #[error("the seller has the token's domain wrong: it is {name:?}, {version:?}")]
    WrongDomain { name: String, version: String },
    #[error("{0:?} is not an address")]
    BadPayee(String),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Challenge {
    x402_version: u64,
    accepts: Vec<Value>,
    resource: Option<Value>,
    extensions: Option<Value>,
}

impl Default for Policy {
    /// Allows no token, the scheme `exact`, and signatures that live up to ten minutes.
    fn default() -> Self {
        Self { allowed: Vec::new(), max_validity: Duration::from_secs(600), scheme: Scheme::Exact }
    }
}

impl Policy {
    /// Allows USDC on Base and Base Sepolia, up to `max_price` a call.
    pub fn usdc(max_price: Amount) -> Self {
        let tokens = [Network::BASE, Network::BASE_SEPOLIA].into_iter().filter_map(Token::usdc);
        tokens.fold(Self::default(), |policy, token| policy.allow(token, max_price))
    }

    /// Also allows this token, up to `max_price` a call. Tokens allowed earlier are preferred.
    pub fn allow(mut self, token: Token, max_price: Amount) -> Self {
        self.allowed.push((token, max_price));
        self
    }

    /// Signs for no longer than this, whatever the seller asks.
    pub fn max_validity(self, max_validity: Duration) -> Self {
        Self { max_validity, ..self }
    }

    /// Pays in this scheme, and in no other. In a metered one the limit holds for the ceiling.
    pub fn scheme(self, scheme: Scheme) -> Self {
        Self { scheme, ..self }
    }

    /// Chooses from a 402 reply: from its version 2 header, or else its version 1 body.
    pub fn select(&self, headers: &HeaderMap, body: &[u8]) -> Result<Quote, SelectError> {
        let unreadable = |cause: &str| SelectError::NoChallenge(excerpt(cause, 200));
        let header = headers.get(PAYMENT_REQUIRED).map(|value| wire::decode(value.as_bytes()));
        let header = header
            .map(|json| json.ok_or_else(|| unreadable("its header is not base64")))
            .transpose()?;
        let challenge: Challenge = serde_json::from_slice(header.as_deref().unwrap_or(body))
            .map_err(|error| unreadable(&error.to_string()))?;
        let version = match challenge.x402_version {
            1 => Version::V1,
            2 => Version::V2,
            other => return Err(unreadable(&format!("version {other} is not known"))),
        };
        let (mut usable, mut causes) = (Vec::new(), Vec::new());
        for offer in challenge.accepts {
            match self.judge(offer, version) {
                Ok(candidate) => usable.push(candidate),
                Err(cause) => causes.push(cause.to_string()),
            }
        }
        match usable
            .into_iter()
            .min_by_key(|(rank, limit, quote)| (quote.amount > *limit, *rank, quote.amount))
        {
            Some((_, limit, quote)) if quote.amount > limit => Err(SelectError::TooExpensive {
                price: quote.amount,
                limit,
                decimals: quote.token.decimals,
            }),
            Some((.., quote)) => Ok(Quote {
                resource: challenge.resource,
                extensions: challenge.extensions,
                ..quote
            }),
            None if causes.is_empty() => {
                Err(SelectError::NotAllowed("the challenge lists none".to_owned()))
            }
            None => Err(SelectError::NotAllowed(excerpt(&causes.join("; "), 400))),
        }
    }

    /// An offer as a quote, after its token's rank and price limit.
    fn judge(&self, raw: Value, version: Version) -> Result<(usize, Amount, Quote), OfferError> {
        let offer = Offer::deserialize(&raw).map_err(OfferError::Malformed)?;
        let extra = offer.extra.unwrap_or_default();
        let scheme = self.scheme;
        if offer.scheme != scheme.as_str() {
            return Err(OfferError::OtherScheme { offered: offer.scheme, wanted: scheme });
        }
        let method = Method::of(scheme, &extra, version)?;
        let offered = |token: &Token| {
            offer.network.parse() == Ok(token.network) && offer.asset.parse() == Ok(token.address)
        };
        let Some((rank, (token, limit))) =
            self.allowed.iter().enumerate().find(|(_, (token, _))| offered(token))
        else {
            return Err(OfferError::OtherToken { asset: offer.asset, network: offer.network });
        };
        if extra.name.is_some_and(|name| name != token.name)
            || extra.version.is_some_and(|it| it != token.version)
        {
            return Err(OfferError::WrongDomain {
                name: token.name.clone(),
                version: token.version.clone(),
            });
        }
        let pay_to =
            offer.pay_to.parse().map_err(|_| OfferError::BadPayee(offer.pay_to.clone()))?;
        let valid_for = offer.max_timeout_seconds.min(self.max_validity.as_secs());
        let (token, amount) = (token.clone(), offer.amount);
        Ok((
            rank,
            *limit,
            Quote {
                token,
                pay_to,
                amount,
                valid_for,
                version,
                method,
                offer: raw,
                resource: None,
                extensions: None,
            },
        ))
    }
}

impl Method {
    fn of(scheme: Scheme, extra: &Extra, version: Version) -> Result<Self, OfferError> {
        let wanted = scheme.transfer_method();
        if extra.asset_transfer_method.as_ref().is_some_and(|method| method != wanted) {
            return Err(OfferError::OtherTransferMethod(scheme));
        }
        let address = |given: &Option<String>, member: &'static str| {
            let address = given.as_ref().and_then(|text| text.parse::<Address>().ok());
            let address = address.filter(|address| !address.is_zero() && version == Version::V2);
            address.ok_or(OfferError::NoAddress { scheme, member })
        };
        Ok(match scheme {
            Scheme::Exact => Self::Exact,
            Scheme::Upto => Self::Permit {
                facilitator: address(&extra.facilitator_address, "facilitatorAddress")?,
            },
            Scheme::BatchSettlement => {
                let withdraw_delay = extra.withdraw_delay.unwrap_or(MIN_WITHDRAW_DELAY);
                if !(MIN_WITHDRAW_DELAY..=MAX_WITHDRAW_DELAY).contains(&withdraw_delay) {
                    return Err(OfferError::WithdrawDelay(withdraw_delay));
                }
                let authorizer = address(&extra.receiver_authorizer, "receiverAuthorizer")?;
                Self::Channel { authorizer, withdraw_delay, min_deposit: extra.min_deposit }
            }
        })
    }
}

impl Quote {
    /// How it is paid.
    pub fn scheme(&self) -> Scheme {
        match self.method {
            Method::Exact => Scheme::Exact,
            Method::Permit { .. } => Scheme::Upto,
            Method::Channel { .. } => Scheme::BatchSettlement,
        }
    }

    /// The deposit that the seller of a `batch-settlement` offer would like.
    pub fn suggested_deposit(&self) -> Option<Amount> {
        if let Method::Channel { min_deposit, .. } = self.method { min_deposit } else { None }
    }

    /// The token to pay in.
    pub fn token(&self) -> &Token {
        &self.token
    }

    /// Who is paid.
    pub fn pay_to(&self) -> Address {
        self.pay_to
    }

    /// The price, or in a metered scheme the ceiling.
    pub fn amount(&self) -> Amount {
        self.amount
    }

    /// How long its signature will live: what the seller asks, within the policy's limit.
    pub fn validity(&self) -> Duration {
        Duration::from_secs(self.valid_for)
    }
}
