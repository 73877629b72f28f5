//! The Merkle tree of RFC 6962, section 2.1.

use sha2::{Digest as _, Sha256};

use crate::Digest;

/// The hash of one leaf.
pub fn leaf(bytes: &[u8]) -> Digest {
    Digest::from_bytes(Sha256::new().chain_update([0]).chain_update(bytes).finalize().into())
}

/// The root over these leaf hashes.
pub fn root(leaves: &[Digest]) -> Digest {
    match leaves {
        [] => Digest::of(""),
        [only] => *only,
        _ => {
            let (left, right) = leaves.split_at(split(leaves.len() as u64) as usize);
            parent(root(left), root(right))
        }
    }
}

/// The audit path of a leaf, from its sibling up.
pub(crate) fn path(leaves: &[Digest], index: usize) -> Vec<Digest> {
    if leaves.len() < 2 {
        return Vec::new();
    }
    let (left, right) = leaves.split_at(split(leaves.len() as u64) as usize);
    let (mut below, other) = if index < left.len() {
        (path(left, index), right)
    } else {
        (path(right, index - left.len()), left)
    };
    below.push(root(other));
    below
}

/// The root that a path leads to, if it has the shape of a path to `index` in a tree of `size` leaves.
pub(crate) fn follow(leaf: Digest, index: u64, size: u64, path: &[Digest]) -> Option<Digest> {
    if size < 2 {
        return (index < size && path.is_empty()).then_some(leaf);
    }
    let ((other, below), left) = (path.split_last()?, split(size));
    Some(match index.checked_sub(left) {
        None => parent(follow(leaf, index, left, below)?, *other),
        Some(index) => parent(*other, follow(leaf, index, size - left, below)?),
    })
}

/// The largest power of two below `size`, which is at least 2.
fn split(size: u64) -> u64 {
    1 << (size - 1).ilog2()
}

fn parent(left: Digest, right: Digest) -> Digest {
    let hash = Sha256::new()
        .chain_update([1])
        .chain_update(left.as_bytes())
        .chain_update(right.as_bytes());
    Digest::from_bytes(hash.finalize().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_root_is_that_of_certificate_transparency() {
        let inputs = [
            "",
            "00",
            "10",
            "2021",
            "3031",
            "40414243",
            "5051525354555657",
            "606162636465666768696a6b6c6d6e6f",
        ];
        let leaves = inputs.map(|input| leaf(&const_hex::decode(input).unwrap()));
        assert_eq!(
            root(&leaves[..3]).to_string(),
            "aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77"
        );
        assert_eq!(
            root(&leaves).to_string(),
            "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328"
        );
    }

    #[test]
    fn a_path_proves_its_own_leaf_at_its_own_place_only() {
        for size in 1..20_u8 {
            let leaves: Vec<_> = (0..size).map(|byte| leaf(&[byte])).collect();
            for index in 0..size {
                let path = path(&leaves, index.into());
                let proves = |byte, at: u8| {
                    follow(leaf(&[byte]), at.into(), size.into(), &path) == Some(root(&leaves))
                };
                assert!((0..=size).all(|at| proves(index, at) == (at == index)));
                assert!(!proves(size, index));
            }
        }
    }
}
