//! Tests that span modules, and the fixtures that they build.

mod attestations;
mod published;
mod repository;
mod robustness;
mod servers;
mod vectors;

use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use serde_json::{Value, json};

use crate::data::{encode, encode_ipld};
use crate::{AtUri, Cid, Curve, Did, DidDocument, Encoding, Evidence, Metadata, SigningKey};

/// An account whose repository the tests write themselves.
struct Owner {
    did: Did,
    key: SigningKey,
}

impl Owner {
    fn new(name: &str) -> Self {
        let key = SigningKey::from_bytes(Curve::K256, &[name.as_bytes()[0]; 32]).unwrap();
        Self { did: format!("did:plc:{name}").parse().unwrap(), key }
    }

    fn document(&self, pds: &str) -> DidDocument {
        let key = self.key.public_key().to_string().replace("did:key:", "");
        let method = json!({"id": "#atproto", "type": "Multikey", "publicKeyMultibase": key});
        let service = json!({"id": "#atproto_pds", "serviceEndpoint": pds});
        json!({"id": self.did, "verificationMethod": [method], "service": [service]})
            .try_into()
            .unwrap()
    }

    fn uri(&self, rkey: &str) -> AtUri {
        format!("at://{}/com.example.note/{rkey}", self.did).parse().unwrap()
    }

    /// The blocks of a repository that holds `record` under the keys `m` and, one level down, `t`.
    fn blocks(&self, record: &Value) -> Vec<Vec<u8>> {
        let record = encode(record, Encoding::DataModel).unwrap();
        let entry = |shared: usize, rest: &str, below: Ipld| ipld!({"p": shared, "k": Ipld::Bytes(rest.into()), "v": link(&record), "t": below});
        let lower =
            encode_ipld(&ipld!({"l": null, "e": [entry(0, "com.example.note/t", Ipld::Null)]}))
                .unwrap();
        let entries =
            vec![entry(0, "com.example.note/f", Ipld::Null), entry(17, "m", link(&lower))];
        let upper = encode_ipld(&ipld!({"l": null, "e": entries})).unwrap();
        vec![self.commit(&upper), upper, lower, record]
    }

    fn commit(&self, tree: &[u8]) -> Vec<u8> {
        let mut commit = ipld!({"did": self.did.as_str(), "version": 3, "rev": "3aaaaaaaaaaa2", "data": link(tree), "prev": null});
        let signature = self.key.sign(&encode_ipld(&commit).unwrap());
        if let Ipld::Map(fields) = &mut commit {
            fields.insert("sig".to_owned(), Ipld::Bytes(signature));
        }
        encode_ipld(&commit).unwrap()
    }
}

fn link(block: &[u8]) -> Ipld {
    Ipld::Link(Cid::of_block(block).unwrap().0)
}

/// A CAR file whose root is the first block.
fn car(blocks: &[Vec<u8>]) -> Vec<u8> {
    let header = encode_ipld(&ipld!({"version": 1, "roots": [link(&blocks[0])]})).unwrap();
    let named = blocks
        .iter()
        .map(|block| [Cid::of_block(block).unwrap().0.to_bytes(), block.clone()].concat());
    let mut file = Vec::new();
    for section in std::iter::once(header).chain(named) {
        let mut length = section.len();
        while length >= 0x80 {
            file.push(length as u8 | 0x80);
            length >>= 7;
        }
        file.push(length as u8);
        file.extend(section);
    }
    file
}

fn note() -> Value {
    json!({"$type": "com.example.note", "text": "slack water at noon", "bytes": {"$bytes": "AQID"}})
}

fn metadata() -> Metadata {
    Metadata::new(&"com.example.attestation".parse().unwrap())
}

/// The reason for the first failure, or `valid`.
fn reason(evidence: &Evidence) -> &'static str {
    evidence.verify().failure().map_or("valid", |failure| failure.reason)
}
