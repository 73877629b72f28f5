//! The PROXY protocol, versions 1 and 2, by which a gateway that relays bytes names the real caller.

use std::io;
use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

const MAX_V1_BYTES: usize = 107;
const MAX_V2_BYTES: usize = 4096;

/// Reads the header and not one byte more. `None` is a connection of the gateway's own, such as a health check.
pub(super) async fn read_source(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<Option<SocketAddr>> {
    let malformed = || {
        io::Error::other("--proxy-protocol is set, but the connection has no valid PROXY header")
    };
    let mut header = vec![0; v2::PROTOCOL_PREFIX.len()];
    stream.read_exact(&mut header).await?;
    if header == v2::PROTOCOL_PREFIX {
        let (kind, length) = (stream.read_u16().await?, stream.read_u16().await?);
        if usize::from(length) > MAX_V2_BYTES {
            return Err(malformed());
        }
        header.extend([kind, length].into_iter().flat_map(u16::to_be_bytes));
        stream.take(length.into()).read_to_end(&mut header).await?;
        let header = v2::Header::try_from(header.as_slice()).map_err(|_| malformed())?;
        return Ok(match (header.command, header.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => {
                Some((ends.source_address, ends.source_port).into())
            }
            (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => {
                Some((ends.source_address, ends.source_port).into())
            }
            _ => None,
        });
    }
    while header.starts_with(b"PROXY ") && !header.ends_with(b"\n") && header.len() < MAX_V1_BYTES {
        header.push(stream.read_u8().await?);
    }
    Ok(match v1::Header::try_from(header.as_slice()).map_err(|_| malformed())?.addresses {
        v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Unknown => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn both_versions_give_the_source_and_leave_the_request() {
        let binary = [
            v2::PROTOCOL_PREFIX,
            &[0x21, 0x11, 0, 12, 192, 0, 2, 7, 192, 0, 2, 1, 0, 80, 0, 81],
            b"GET",
        ]
        .concat();
        for mut bytes in [&b"PROXY TCP4 192.0.2.7 192.0.2.1 80 81\r\nGET"[..], &binary] {
            assert_eq!(
                read_source(&mut bytes).await.unwrap(),
                Some("192.0.2.7:80".parse().unwrap())
            );
            assert_eq!(bytes, b"GET");
        }
    }

    #[tokio::test]
    async fn a_connection_without_a_header_is_refused() {
        assert!(read_source(&mut &b"GET /health HTTP/1.1\r\n\r\n"[..]).await.is_err());
    }
}
