//! Repository proofs: the CAR file that `com.atproto.sync.getRecord` returns.

use std::collections::{BTreeMap, HashMap};

use ipld_core::ipld::Ipld;

use crate::data::{Cid, Record, encode_ipld, to_json};
use crate::document::DidDocument;
use crate::error::Error;
use crate::syntax::AtUri;

/// A tree of SHA-256 keys with four branches a level has at most this many.
const MAX_TREE_DEPTH: usize = 129;
/// More than the way through an honest tree passes.
const MAX_NEIGHBOURS: usize = 256;

/// What a signed commit says about one address. It speaks for that revision only, not for today.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inclusion {
    /// The commit's revision.
    pub revision: String,
    /// The record there, or `None` when the commit proves that there is none.
    pub record: Option<Record>,
    /// Some of the addresses that sort before it: those that the proof passes on its way.
    pub neighbours: Vec<AtUri>,
}

/// Checks, offline, that `car` holds a commit signed by the owner of `uri`, and follows its tree to the record.
pub fn verify_inclusion(car: &[u8], uri: &AtUri, owner: &DidDocument) -> Result<Inclusion, Error> {
    if owner.id() != uri.did() {
        return Err(Error::Invalid(format!(
            "the DID document is that of {}, not of {}",
            owner.id(),
            uri.did()
        )));
    }
    let (root, blocks) = read_car(car)?;
    let mut commit = blocks.get(root)?;
    let signature: Vec<u8> = commit.take("sig")?;
    owner
        .key("atproto")?
        .verify(&encode_ipld(&Ipld::Map(commit.0.clone()))?, &signature)
        .map_err(|error| broken(&format!("the commit is not signed by {}: {error}", uri.did())))?;
    if commit.take::<String>("did")? != uri.did().as_str() {
        return Err(broken("the commit is for another repository"));
    }
    if commit.take::<i64>("version")? != 3 {
        return Err(broken("only version 3 commits are known"));
    }
    let tree = commit.link("data")?.ok_or_else(|| broken("the commit has no tree"))?;
    let (wanted, mut seen) = (format!("{}/{}", uri.collection(), uri.rkey()), Vec::new());
    let leaf = blocks.find(tree, wanted.as_bytes(), &mut seen)?;
    let address = |key| format!("at://{}/{}", uri.did(), String::from_utf8(key).ok()?).parse().ok();
    Ok(Inclusion {
        revision: commit.take("rev")?,
        record: leaf.map(|cid| blocks.record(uri, cid)).transpose()?,
        neighbours: seen.into_iter().filter_map(address).collect(),
    })
}

fn broken(cause: &str) -> Error {
    Error::Invalid(format!("bad repository proof: {cause}"))
}

/// The root, and the blocks under their true CIDs.
fn read_car(mut car: &[u8]) -> Result<(Cid, Blocks<'_>), Error> {
    let mut header = Fields::decode(section(&mut car)?)?;
    let (1, [Ipld::Link(root), ..]) =
        (header.take::<i64>("version")?, &*header.take::<Vec<Ipld>>("roots")?)
    else {
        return Err(broken("not a version 1 CAR file with a root"));
    };
    let root = Cid(*root);
    let mut blocks = HashMap::new();
    while !car.is_empty() {
        let (name, bytes) =
            section(&mut car)?.split_at_checked(36).ok_or_else(|| broken("a block has no CID"))?;
        let cid = Cid::of_block(bytes)?;
        if cid.0.to_bytes() != name {
            return Err(broken("a block does not match its CID"));
        }
        blocks.insert(cid, bytes);
    }
    Ok((root, Blocks(blocks)))
}

/// Takes a LEB128 length, then that many bytes.
fn section<'a>(car: &mut &'a [u8]) -> Result<&'a [u8], Error> {
    let cut_short = || broken("the file is cut short");
    let mut length = 0;
    for shift in [0, 7, 14, 21] {
        let byte = car.split_off_first().ok_or_else(cut_short)?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return car.split_off(..length).ok_or_else(cut_short);
        }
    }
    Err(broken("a block is too large"))
}

struct Blocks<'a>(HashMap<Cid, &'a [u8]>);

impl Blocks<'_> {
    /// A missing block is an error: only a null link proves absence.
    fn get(&self, cid: Cid) -> Result<Fields, Error> {
        Fields::decode(self.0.get(&cid).ok_or_else(|| broken(&format!("block {cid} is missing")))?)
    }

    fn record(&self, uri: &AtUri, cid: Cid) -> Result<Record, Error> {
        let record = Record::new(uri.clone(), to_json(Ipld::Map(self.get(cid)?.0)))?;
        if record.cid == cid {
            Ok(record)
        } else {
            Err(broken("the record is not stored in canonical form"))
        }
    }

    /// Walks the Merkle search tree. Each key of a node is `p` bytes of the key before it, then `k`.
    /// The keys that it passes, which sort before the wanted one, go into `seen`.
    fn find(
        &self,
        mut at: Cid,
        wanted: &[u8],
        seen: &mut Vec<Vec<u8>>,
    ) -> Result<Option<Cid>, Error> {
        for _ in 0..MAX_TREE_DEPTH {
            let mut node = self.get(at)?;
            let mut below = node.link("l")?;
            let mut previous = Vec::new();
            for entry in node.take::<Vec<Ipld>>("e")? {
                let mut entry = Fields::of(entry)?;
                let shared = previous
                    .get(..entry.take::<usize>("p")?)
                    .ok_or_else(|| broken("a key's prefix is too long"))?;
                let key = [shared, &entry.take::<Vec<u8>>("k")?].concat();
                if key <= previous || key.len() > 1024 {
                    return Err(broken("a key is out of order or too long"));
                }
                if key == wanted {
                    return entry.link("v")?.map(Some).ok_or_else(|| broken("a key has no value"));
                }
                if key.as_slice() > wanted {
                    break;
                }
                if seen.len() < MAX_NEIGHBOURS {
                    seen.push(key.clone());
                }
                (below, previous) = (entry.link("t")?, key);
            }
            let Some(next) = below else { return Ok(None) };
            at = next;
        }
        Err(broken("the tree is too deep"))
    }
}

/// A CBOR map being taken apart.
struct Fields(BTreeMap<String, Ipld>);

impl Fields {
    fn decode(bytes: &[u8]) -> Result<Self, Error> {
        Self::of(
            serde_ipld_dagcbor::from_slice(bytes).map_err(|_| broken("a block is not DAG-CBOR"))?,
        )
    }

    fn of(value: Ipld) -> Result<Self, Error> {
        if let Ipld::Map(fields) = value { Ok(Self(fields)) } else { Err(broken("expected a map")) }
    }

    fn take<T: TryFrom<Ipld>>(&mut self, name: &str) -> Result<T, Error> {
        let value = self.0.remove(name).and_then(|value| T::try_from(value).ok());
        value.ok_or_else(|| broken(&format!("field {name} is missing or of the wrong type")))
    }

    fn link(&mut self, name: &str) -> Result<Option<Cid>, Error> {
        match self.0.remove(name) {
            Some(Ipld::Link(cid)) => Ok(Some(Cid(cid))),
            Some(Ipld::Null) | None => Ok(None),
            Some(_) => Err(broken(&format!("field {name} is not a link"))),
        }
    }
}
