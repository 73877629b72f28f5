//! Keeps URLs that strangers chose away from the local network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use reqwest::ClientBuilder;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

/// Why a URL may not be fetched. A request that [`restrict`] stopped has it among its causes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Forbidden(String);

/// Blocks of the IANA special-purpose registry that are not globally reachable, and multicast.
const SPECIAL_V4: [([u8; 4], u32); 14] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 0, 2, 0], 24),
    ([192, 88, 99, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([198, 51, 100, 0], 24),
    ([203, 0, 113, 0], 24),
    ([224, 0, 0, 0], 3),
];

fn is_public_v4(address: Ipv4Addr) -> bool {
    !SPECIAL_V4
        .iter()
        .any(|(block, bits)| (address.to_bits() ^ u32::from_be_bytes(*block)) >> (32 - bits) == 0)
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // NAT64 leads to the IPv4 address in its last bits.
        [0x64, 0xff9b, 0, 0, 0, 0, ..] => {
            is_public_v4(Ipv4Addr::from_bits(address.to_bits() as u32))
        }
        // Protocol assignments (Teredo among them), documentation and 6to4.
        [0x2001, 0..=0x1ff | 0xdb8, ..] | [0x2002, ..] | [0x3fff, 0..=0xfff, ..] => false,
        [first, ..] => (0x2000..=0x3fff).contains(&first),
    }
}

fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

/// Whether the URL names this machine.
pub fn is_loopback(url: &Url) -> bool {
    url.domain() == Some("localhost") || literal(url).is_some_and(|address| address.is_loopback())
}

fn literal(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}

/// What can be told from the URL alone. A name is checked later by [`restrict`], which never sees a literal address.
pub fn check_url(url: &Url, allow_private: bool) -> Result<(), Forbidden> {
    let origin = url.origin().ascii_serialization();
    if !matches!(url.scheme(), "http" | "https")
        || !url.username().is_empty()
        || url.password().is_some()
    {
        return Err(Forbidden(
            "a server's URL must be https, with no user name or password in it".to_owned(),
        ));
    }
    match (allow_private, url.scheme(), literal(url)) {
        (false, "http", _) => Err(forbidden(&origin, "is not https")),
        (false, _, Some(address)) if !is_public(address) => {
            Err(forbidden(&origin, "is not a public address"))
        }
        _ => Ok(()),
    }
}

/// Keeps a client from the private addresses that names resolve to. Each URL must also pass [`check_url`].
pub fn restrict(client: ClientBuilder, allow_private: bool) -> ClientBuilder {
    // A proxy would resolve names itself, out of the guard's sight.
    let client = client.no_proxy();
    if allow_private { client } else { client.dns_resolver(PublicOnly) }
}

fn forbidden(server: &str, cause: &str) -> Forbidden {
    Forbidden(format!("{server} {cause}; for a server of your own, pass --allow-private-network"))
}

/// Hands the connector public addresses only, so the address that was checked is the one connected to.
struct PublicOnly;

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let public: Vec<_> = found.filter(|address| is_public(address.ip())).collect();
            if public.is_empty() {
                return Err(forbidden(name.as_str(), "has no public address").into());
            }
            Ok(Box::new(public.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_https_to_a_public_address_passes() {
        let passes = |url: &str, allow| check_url(&url.parse().unwrap(), allow).is_ok();
        let private = "127.0.0.1 2130706433 0x7f.1 0.0.0.0 10.1.2.3 100.127.0.1 169.254.0.1 172.31.0.1 192.168.0.1 \
            198.19.0.1 224.0.0.1 255.255.255.255 [::] [::1] [::ffff:10.0.0.1] [64:ff9b::a00:1] [2002:a00:1::] \
            [2001::1] [fd00::1] [fe80::1] [ff02::1]";
        for host in private.split_whitespace() {
            assert!(!passes(&format!("https://{host}"), false), "{host}");
            assert!(passes(&format!("http://{host}"), true), "{host}");
        }
        for host in
            ["pds.example.com", "172.32.0.1", "100.128.0.1", "[2600::1]", "[64:ff9b::ac20:1]"]
        {
            assert!(passes(&format!("https://{host}"), false), "{host}");
            assert!(!passes(&format!("http://{host}"), false), "{host}");
        }
        assert!(!passes("https://user:secret@pds.example.com", true));
        assert!(!passes("file:///tmp/a", true));
    }
}
