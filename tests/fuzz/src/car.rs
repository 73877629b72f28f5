//! Repository proofs: a changed CAR file, and any tree that a repository's owner might sign.

use std::sync::LazyLock;

use ipld_core::cid::Cid;
use ipld_core::cid::multihash::Multihash;
use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use p256::ecdsa::signature::Signer;
use p256::ecdsa::{Signature, SigningKey};
use sha2::{Digest, Sha256};
use vin_atproto::{Record, verify_inclusion};

use crate::atproto::{AUTHOR, DOCUMENT, SECRET};

/// Between the blocks of a `tree` input. The last block is the root.
const SEPARATOR: u8 = 0xfe;
/// In a `tree` input, a link with this digest stands for the block before.
const PREVIOUS: [u8; 32] = [b'*'; 32];

static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_slice(&SECRET).unwrap());
static RECORD: LazyLock<Vec<u8>> = LazyLock::new(|| {
    encode(
        &ipld!({"$type": "a.b.c", "parts": [Ipld::Bytes(vec![1]), Ipld::Link(cid(&[0; 32])), -1, true, null]}),
    )
});

fn encode(value: &Ipld) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(value).unwrap()
}

fn cid(digest: &[u8]) -> Cid {
    Cid::new_v1(0x71, Multihash::wrap(0x12, digest).unwrap())
}

fn name(block: &[u8]) -> Cid {
    cid(&Sha256::digest(block))
}

/// The record at `t`, one level below `f` and `m`.
pub(crate) fn tree_seeds() -> Vec<Vec<u8>> {
    let previous = || Ipld::Link(cid(&PREVIOUS));
    let entry = |shared: usize, rest: &str, below: Ipld| ipld!({"p": shared, "k": Ipld::Bytes(rest.into()), "v": previous(), "t": below});
    let lower = ipld!({"l": null, "e": [entry(0, "a.b.c/t", Ipld::Null)]});
    let upper =
        ipld!({"l": null, "e": [entry(0, "a.b.c/f", Ipld::Null), entry(6, "m", previous())]});
    vec![[RECORD.clone(), encode(&lower), encode(&upper)].join(&SEPARATOR)]
}

pub(crate) fn car_seeds() -> Vec<Vec<u8>> {
    vec![signed_car(&blocks(&tree_seeds()[0]))]
}

fn blocks(input: &[u8]) -> Vec<Vec<u8>> {
    let mut digest = [0; 32];
    let link = |block: &[u8]| {
        let mut block = block.to_vec();
        while let Some(at) = block.windows(32).position(|window| window == PREVIOUS) {
            block[at..at + 32].copy_from_slice(&digest);
        }
        digest = Sha256::digest(&block).into();
        block
    };
    input.split(|byte| *byte == SEPARATOR).map(link).collect()
}

fn signed_car(blocks: &[Vec<u8>]) -> Vec<u8> {
    let root = Ipld::Link(name(blocks.last().unwrap()));
    let mut commit = ipld!({"did": AUTHOR.as_str(), "version": 3, "rev": "3aaaaaaaaaaa2", "data": root, "prev": null});
    let signature: Signature = KEY.sign(&encode(&commit));
    if let Ipld::Map(fields) = &mut commit {
        fields.insert("sig".to_owned(), Ipld::Bytes(signature.normalize_s().to_vec()));
    }
    let commit = encode(&commit);
    let header = encode(&ipld!({"version": 1, "roots": [Ipld::Link(name(&commit))]}));
    let named = [&commit]
        .into_iter()
        .chain(blocks)
        .map(|block| [name(block).to_bytes(), block.clone()].concat());
    let with_length = |section: Vec<u8>| {
        let digits = (section.len().ilog2() / 7) as usize;
        let digit =
            |at: usize| (section.len() >> (7 * at)) as u8 & 0x7f | u8::from(at < digits) << 7;
        [(0..=digits).map(digit).collect(), section].concat()
    };
    [header].into_iter().chain(named).flat_map(with_length).collect()
}

/// `None` if the file proves nothing about the key; `Some(None)` if it proves it absent.
fn look_up(car: &[u8], rkey: &str) -> Option<Option<Record>> {
    let uri = format!("at://{}/a.b.c/{rkey}", *AUTHOR).parse().unwrap();
    verify_inclusion(car, &uri, &DOCUMENT).ok().map(|inclusion| inclusion.record)
}

pub(crate) fn car(input: &[u8]) -> bool {
    let Some(found) = look_up(input, "t") else { return false };
    assert_eq!(found.expect("the record is there").cid.to_string(), name(&RECORD).to_string());
    assert_eq!(look_up(input, "n"), Some(None));
    true
}

pub(crate) fn tree(input: &[u8]) -> bool {
    let blocks = blocks(input);
    let Some(Some(record)) = look_up(&signed_car(&blocks), "t") else { return false };
    let rebuilt = vin_atproto::Cid::of_record(&record.value).unwrap().to_string();
    assert!(
        blocks.iter().any(|block| name(block).to_string() == rebuilt),
        "the record is none of the blocks"
    );
    assert!(
        blocks.iter().any(|block| lists(block, b"a.b.c/t", &rebuilt)),
        "no node has it under this key"
    );
    true
}

fn lists(node: &[u8], wanted: &[u8], record: &str) -> bool {
    let node: Ipld = serde_ipld_dagcbor::from_slice(node).unwrap_or(Ipld::Null);
    let Ok(Some(Ipld::List(entries))) = node.get("e") else { return false };
    let mut key = Vec::<u8>::new();
    entries.iter().any(|entry| match ["p", "k", "v"].map(|field| entry.get(field).ok().flatten()) {
        [Some(Ipld::Integer(shared)), Some(Ipld::Bytes(rest)), value] => {
            key.truncate(*shared as usize);
            key.extend(rest);
            key == wanted && matches!(value, Some(Ipld::Link(cid)) if cid.to_string() == record)
        }
        _ => false,
    })
}
