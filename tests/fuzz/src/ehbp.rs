//! Encrypted bodies, and the key that they are sealed to.
//!
//! Sealing is random, so an input cannot hold a ciphertext. Its bytes from [`PART`] up stand for
//! the parts that this process sealed.

use std::sync::LazyLock;

use vin_ehbp::{Error, PublicKey, ReplySecret, SealedRequest, SecretKey};

const PART: u8 = 0xf0;
const PROMPT: &[u8] = b"Name a tide.";
const ANSWER: [&[u8]; 3] = [b"Neap", b", or", b" spring."];

static NODE: LazyLock<SecretKey> = LazyLock::new(|| SecretKey::derive(&[9; 32]));
static REQUEST: LazyLock<SealedRequest> =
    LazyLock::new(|| NODE.public().seal_request(PROMPT).unwrap().0);
/// The nonce, and each frame.
static REPLY: LazyLock<(String, [Vec<u8>; 3])> = LazyLock::new(|| {
    let (nonce, mut sealer) = secret().sealer().unwrap();
    (nonce, ANSWER.map(|text| sealer.seal(text).unwrap()))
});

fn secret() -> ReplySecret {
    NODE.open_request(&REQUEST.encapsulated_key, &REQUEST.body).unwrap().1
}

fn expand(input: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let part = |byte: &u8| parts.get(usize::from(byte.checked_sub(PART)?)).copied();
    input.chunks(1).flat_map(|byte| part(&byte[0]).unwrap_or(byte)).copied().collect()
}

pub(crate) fn key_seeds() -> Vec<Vec<u8>> {
    vec![NODE.public().to_config()]
}

/// A configuration that is read names our suite and no other: it is written back but for its id.
pub(crate) fn key(input: &[u8]) -> bool {
    let Ok(key) = PublicKey::from_config(input) else { return false };
    assert_eq!(key.to_config()[1..], input[1..]);
    let Ok((sealed, _)) = key.seal_request(PROMPT) else { return false };
    let opened = NODE.open_request(&sealed.encapsulated_key, &sealed.body);
    assert_eq!(opened.is_ok(), key == NODE.public());
    true
}

pub(crate) fn request_seeds() -> Vec<Vec<u8>> {
    vec![[&[PART, b'\n'], &REQUEST.body[..4], &[PART + 1]].concat()]
}

/// The input is the header, a line end and the body. Only what was sealed opens.
pub(crate) fn request(input: &[u8]) -> bool {
    let parts = [REQUEST.encapsulated_key.as_bytes(), &REQUEST.body[4..]];
    let mut halves = input.splitn(2, |byte| *byte == b'\n').map(|half| expand(half, &parts));
    let header = String::from_utf8_lossy(&halves.next().unwrap()).into_owned();
    let body = halves.next().unwrap_or_default();
    let Ok((prompt, _)) = NODE.open_request(&header, &body) else { return false };
    assert_eq!(prompt, PROMPT);
    assert!(header.trim().eq_ignore_ascii_case(&REQUEST.encapsulated_key), "{header:?} opens it");
    let padding = body.len() - REQUEST.body.len();
    let marks = |bytes: &[u8]| bytes.iter().filter(|byte| **byte != 0).count();
    assert!(padding.is_multiple_of(4), "a part of a frame is passed over");
    assert_eq!(marks(&body), marks(&REQUEST.body), "more than empty frames is passed over");
    true
}

pub(crate) fn reply_seeds() -> Vec<Vec<u8>> {
    let frames = REPLY.1.iter().zip(PART..);
    vec![frames.flat_map(|(frame, part)| [&frame[..4], &[part]].concat()).collect()]
}

/// Every split of a body gives one result, and what opens is the start of what was sealed.
pub(crate) fn reply(input: &[u8]) -> bool {
    let (nonce, frames) = &*REPLY;
    let body = expand(input, &frames.each_ref().map(|frame| &frame[4..]));
    let answer = ANSWER.concat();
    let open = |size: usize| -> Result<Vec<u8>, Error> {
        let mut opener = secret().opener(nonce, 256)?;
        let mut plain = Vec::new();
        for piece in body.chunks(size) {
            plain.extend(opener.open(piece)?);
            assert!(answer.starts_with(&plain), "{plain:?} was not sealed");
        }
        opener.finish().map(|()| plain)
    };
    let whole = open(body.len().max(1));
    for size in [1, 2 + input.len() % 29] {
        assert_eq!(open(size), whole, "the split changes the reply");
    }
    whole == Ok(answer)
}
