//! Repository proofs, on trees that the tests build.

use super::{Owner, car, note};
use crate::{Error, Inclusion, verify_inclusion};

fn look_up(file: &[u8], rkey: &str) -> Result<Inclusion, Error> {
    let owner = Owner::new("author");
    verify_inclusion(file, &owner.uri(rkey), &owner.document("https://pds.example"))
}

#[test]
fn a_commit_proves_presence_and_absence() {
    let file = car(&Owner::new("author").blocks(&note()));
    for rkey in ["f", "m", "t"] {
        assert_eq!(look_up(&file, rkey).unwrap().record.unwrap().value, note());
    }
    for rkey in ["a", "g", "n", "z"] {
        assert_eq!(look_up(&file, rkey).unwrap().record, None);
    }
}

#[test]
fn a_missing_block_does_not_prove_absence() {
    let mut blocks = Owner::new("author").blocks(&note());
    blocks.remove(2);
    assert!(look_up(&car(&blocks), "t").unwrap_err().to_string().contains("is missing"));
}

#[test]
fn a_commit_counts_only_with_the_owners_key_and_did() {
    let (author, other) = (Owner::new("author"), Owner::new("other"));
    let forger = Owner { did: author.did, key: other.key };
    assert!(
        look_up(&car(&forger.blocks(&note())), "m")
            .unwrap_err()
            .to_string()
            .contains("not signed by")
    );
    let same_key = Owner { did: other.did, key: author.key };
    assert!(
        look_up(&car(&same_key.blocks(&note())), "m")
            .unwrap_err()
            .to_string()
            .contains("another repository")
    );
}

#[test]
fn every_changed_byte_and_every_cut_is_caught() {
    let file = car(&Owner::new("author").blocks(&note()));
    for at in 0..file.len() {
        let mut changed = file.clone();
        changed[at] ^= 1;
        assert!(look_up(&changed, "t").is_err(), "byte {at}");
        assert!(look_up(&file[..at], "t").is_err(), "byte {at}");
    }
}

#[test]
fn a_block_that_nests_or_claims_without_end_is_an_error() {
    for block in [
        vec![0x81; 100_000],
        b"\x9b\x7f\xff\xff\xff\xff\xff\xff\xff".to_vec(),
        b"\x5b\x7f\xff\xff\xff\xff\xff\xff\xff".to_vec(),
    ] {
        assert!(look_up(&car(&[block]), "m").is_err());
    }
}
