//! A reply as it arrives, decrypted if its request was encrypted.
//!
//! Anyone on the way can write an unencrypted reply, and any status or header. So after an encrypted request, only
//! the decrypted body may deliver an answer, name a payee or give a refusal its code.

use bytes::{Bytes, BytesMut};
use reqwest::header::HeaderValue;
use reqwest::{Response, StatusCode};
use serde_json::{Value, json};
use vin_ehbp::{Opener, RESPONSE_NONCE, ReplySecret, SEALED_OFFERS, WRONG_KEY_PROBLEM};
use vin_x402::PAYMENT_REQUIRED;

use super::answer::HttpReply;
use super::error::{TransportError, classify};

const NOT_ENCRYPTED: &str = "the reply to an encrypted request is not encrypted";

pub(super) struct Incoming {
    pub(super) response: Response,
    pub(super) limit: usize,
    protection: Protection,
}

enum Protection {
    NotAskedFor,
    Encrypted(Opener),
    /// A refusal that a gateway may have written, or a node that could not open the request.
    Missing,
}

impl Incoming {
    /// `secret` is that of the request, if it was encrypted. `limit` bounds the whole body, or else each frame.
    pub(super) fn new(
        response: Response,
        secret: Option<ReplySecret>,
        limit: usize,
    ) -> Result<Self, TransportError> {
        let status = response.status();
        let protection = match (secret, response.headers().get(RESPONSE_NONCE)) {
            (None, _) => Protection::NotAskedFor,
            (Some(secret), Some(nonce)) => {
                Protection::Encrypted(secret.opener(nonce.to_str().unwrap_or_default(), limit)?)
            }
            _ if status.is_success() || status == StatusCode::PAYMENT_REQUIRED => {
                return Err(TransportError::Altered(NOT_ENCRYPTED.to_owned()));
            }
            _ => Protection::Missing,
        };
        Ok(Self { response, limit, protection })
    }

    /// The next part of the body, which may be empty. `None` is its end.
    pub(super) async fn chunk(&mut self) -> Result<Option<Bytes>, TransportError> {
        let chunk = self.response.chunk().await.map_err(|error| classify(&error))?;
        let Protection::Encrypted(opener) = &mut self.protection else { return Ok(chunk) };
        Ok(match chunk {
            Some(sealed) => Some(opener.open(&sealed)?.into()),
            None => opener.finish().map(|()| None)?,
        })
    }

    pub(super) async fn whole(mut self) -> Result<HttpReply, TransportError> {
        if self.response.content_length().is_some_and(|length| length > self.limit as u64) {
            return Err(TransportError::TooLarge(self.limit));
        }
        let mut body = BytesMut::new();
        while let Some(chunk) = self.chunk().await? {
            if body.len() + chunk.len() > self.limit {
                return Err(TransportError::TooLarge(self.limit));
            }
            body.extend_from_slice(&chunk);
        }
        let headers = std::mem::take(self.response.headers_mut());
        let whole = HttpReply { status: self.response.status(), headers, body: body.freeze() };
        match self.protection {
            Protection::NotAskedFor => Ok(whole),
            Protection::Encrypted(_) => whole.authenticated(),
            Protection::Missing => whole.unauthenticated(),
        }
    }
}

impl HttpReply {
    /// Checks that a decrypted body is whole and fits its status, and takes a 402's offers from it.
    fn authenticated(mut self) -> Result<Self, TransportError> {
        // The node's bodies are JSON objects, so one that is cut between frames does not parse.
        let json: Value = serde_json::from_slice(&self.body).or(Err(vin_ehbp::Error::Truncated))?;
        let offers = json.get(SEALED_OFFERS);
        let is_refusal = json.get("error").is_some() || offers.is_some();
        if offers.is_some() != (self.status == StatusCode::PAYMENT_REQUIRED)
            || is_refusal == self.status.is_success()
        {
            let cause = "the reply's status was altered on the way";
            return Err(TransportError::Altered(cause.to_owned()));
        }
        self.headers.remove(PAYMENT_REQUIRED);
        let offers = offers.and_then(|offers| HeaderValue::from_str(offers.as_str()?).ok());
        self.headers.extend(offers.map(|offers| (PAYMENT_REQUIRED, offers)));
        Ok(self)
    }

    /// Keeps its words for a person, but not its code, on which a buyer would act.
    fn unauthenticated(self) -> Result<Self, TransportError> {
        let json: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        if json.get("type").is_some_and(|kind| kind == WRONG_KEY_PROBLEM) {
            return Err(TransportError::StaleKey);
        }
        let message = format!("{} (said without encryption)", self.refusal().message);
        Ok(Self { body: json!({"message": message.trim_start()}).to_string().into(), ..self })
    }
}
