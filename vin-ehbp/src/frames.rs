//! A body's frames: a length in four big-endian bytes, then that much ciphertext.

use crate::Error;

pub(crate) fn write(ciphertext: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
    let length = u32::try_from(ciphertext.len()).or(Err(Error::TooLarge))?;
    out.extend_from_slice(&length.to_be_bytes());
    out.extend_from_slice(ciphertext);
    Ok(())
}

/// Takes the next frame off the front, if all of it is there. Empty frames are passed over.
pub(crate) fn take<'a>(bytes: &mut &'a [u8], limit: usize) -> Result<Option<&'a [u8]>, Error> {
    while let Some((length, rest)) = bytes.split_first_chunk() {
        let length = u32::from_be_bytes(*length) as usize;
        if length > limit {
            return Err(Error::TooLarge);
        }
        let Some((frame, rest)) = rest.split_at_checked(length) else { break };
        *bytes = rest;
        if !frame.is_empty() {
            return Ok(Some(frame));
        }
    }
    Ok(None)
}
