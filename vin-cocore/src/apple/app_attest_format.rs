//! What App Attest's attestations and assertions share: they are CBOR maps, and name one app.

/// The App ID of co/core's provider agent.
pub(crate) const APP_ID: &str = "4L45P7CP9M.dev.cocore.provider";

pub(crate) fn cbor_field<'a>(map: &'a ciborium::Value, name: &str) -> Option<&'a ciborium::Value> {
    map.as_map()?.iter().find(|(key, _)| key.as_text() == Some(name)).map(|(_, value)| value)
}
