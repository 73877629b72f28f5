//! Replaying RTMR3, and reading what the OS measured before it started the app.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha384};
use vin_support::text::excerpt;

/// The type of every event that dstack extends RTMR3 with.
pub(crate) const RUNTIME_EVENT: u32 = 0x0800_0001;

/// What the OS measured at boot, from a log that replays to the quote's RTMR3.
#[derive(Clone, Debug)]
pub(crate) struct Boot {
    pub(crate) compose_hash: Vec<u8>,
    pub(crate) app_id: Vec<u8>,
    pub(crate) key_provider: Provider,
}

/// Where the CVM got its keys.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Provider {
    pub(crate) name: String,
    pub(crate) id: String,
}

#[derive(Deserialize)]
struct Entry {
    imr: u32,
    event_type: u32,
    #[serde(default, with = "hex")]
    digest: Vec<u8>,
    #[serde(default)]
    event: String,
    #[serde(default, with = "hex")]
    event_payload: Vec<u8>,
    version: Option<u64>,
}

/// Why a log does not show what the OS measured.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum EventLogError {
    #[error("the event log is malformed: {0}")]
    Malformed(Arc<serde_json::Error>),
    #[error("event {name:?} {cause}")]
    Event { name: String, cause: EventError },
    #[error("the event log does not replay to the quote's RTMR3")]
    WrongRegister,
    #[error("the event log has no system-ready event")]
    NoSystemReady,
    #[error("there must be one {name} event before system-ready, not {count}")]
    NotOnce { name: &'static str, count: usize },
    #[error("the key-provider event is malformed: {0}")]
    KeyProvider(Arc<serde_json::Error>),
}

/// Why one event has no digest. Its message follows the event's name.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum EventError {
    #[error("has type {0:#x}, which dstack does not put in RTMR3")]
    Type(u32),
    #[error("has a colon in its name")]
    ColonInName,
    #[error("has version {0}, which this release does not know")]
    Version(u64),
    #[error("{0}")]
    Encoding(Arc<serde_json::Error>),
    #[error("carries a digest that is not that of its name and payload")]
    WrongDigest,
}

/// Replays `log` against the quote's `rtmr3`.
pub(crate) fn replay(log: &str, rtmr3: &[u8; 48]) -> Result<Boot, EventLogError> {
    let mut entries: Vec<Entry> =
        serde_json::from_str(log).map_err(|error| EventLogError::Malformed(error.into()))?;
    entries.retain(|entry| entry.imr == 3);
    let mut register = [0; 48];
    for entry in &entries {
        let digest = entry
            .digest()
            .map_err(|cause| EventLogError::Event { name: excerpt(&entry.event, 40), cause })?;
        register = Sha384::new_with_prefix(register).chain_update(digest).finalize().into();
    }
    if register != *rtmr3 {
        return Err(EventLogError::WrongRegister);
    }
    // The app can append whatever it likes after this marker.
    let ready = entries.iter().position(|entry| entry.event == "system-ready");
    entries.truncate(ready.ok_or(EventLogError::NoSystemReady)?);
    let key_provider = serde_json::from_slice(only(&entries, "key-provider")?)
        .map_err(|error| EventLogError::KeyProvider(error.into()))?;
    Ok(Boot {
        compose_hash: only(&entries, "compose-hash")?.to_vec(),
        app_id: only(&entries, "app-id")?.to_vec(),
        key_provider,
    })
}

fn only<'a>(boot: &'a [Entry], name: &'static str) -> Result<&'a [u8], EventLogError> {
    match boot.iter().filter(|entry| entry.event == name).collect::<Vec<_>>().as_slice() {
        [entry] => Ok(&entry.event_payload),
        found => Err(EventLogError::NotOnce { name, count: found.len() }),
    }
}

impl Entry {
    /// Always computed: a supplied digest says nothing about the name and payload beside it.
    fn digest(&self) -> Result<[u8; 48], EventError> {
        if self.event_type != RUNTIME_EVENT {
            return Err(EventError::Type(self.event_type));
        }
        // The colon separates name from payload, so one in a name could move bytes between them.
        if self.event.contains(':') {
            return Err(EventError::ColonInName);
        }
        let measured = match self.version {
            None | Some(1) => {
                [&RUNTIME_EVENT.to_le_bytes(), self.event.as_bytes(), &self.event_payload]
                    .join(b":".as_slice())
            }
            Some(2) => {
                let payload = hex::encode(&self.event_payload);
                serde_jcs::to_vec(
                    &json!({"name": self.event, "payload": payload, "type": RUNTIME_EVENT}),
                )
                .map_err(|error| EventError::Encoding(error.into()))?
            }
            Some(version) => {
                return Err(EventError::Version(version));
            }
        };
        let digest: [u8; 48] = Sha384::digest(measured).into();
        if !self.digest.is_empty() && self.digest != digest {
            return Err(EventError::WrongDigest);
        }
        Ok(digest)
    }
}
