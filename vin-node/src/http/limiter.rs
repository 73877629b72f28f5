//! The rate limit for each caller, and who the caller is.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU32;

use axum::http::HeaderMap;
use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota};
use ipnet::IpNet;

use crate::error::ApiError;

pub(super) struct Limiter {
    /// Callers are hashed into 65,536 buckets under a secret key, so no number of addresses can grow this.
    buckets: Option<DefaultKeyedRateLimiter<u16>>,
    hasher: RandomState,
    trusted_proxies: Vec<IpNet>,
}

/// A network, or one address.
pub(super) fn network(text: &str) -> Result<IpNet, &'static str> {
    let one = || text.parse::<IpAddr>().ok().map(IpNet::from);
    text.parse().ok().or_else(one).ok_or("write an address, or a network such as 10.0.0.0/8")
}

impl Limiter {
    pub(super) fn new(per_second: u32, trusted_proxies: Vec<IpNet>) -> Self {
        let quota =
            |rate: NonZeroU32| Quota::per_second(rate).allow_burst(rate.saturating_add(rate.get()));
        let buckets = NonZeroU32::new(per_second).map(quota).map(DefaultKeyedRateLimiter::keyed);
        Self { buckets, hasher: RandomState::new(), trusted_proxies }
    }

    /// Gives the address that the request counts against.
    pub(super) fn admit(&self, peer: IpAddr, headers: &HeaderMap) -> Result<IpAddr, ApiError> {
        let caller = match self.caller(peer, headers) {
            // One subscriber has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let Some(buckets) = &self.buckets else { return Ok(caller) };
        buckets.check_key(&(self.hasher.hash_one(caller) as u16)).map_err(|later| {
            ApiError::rate_limited(
                "too many requests from this address",
                later.wait_time_from(buckets.clock().now()),
            )
        })?;
        Ok(caller)
    }

    /// Each proxy appends the address that it saw, so the list is believed from its end, and only through trusted ones.
    fn caller(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let lines = headers.get_all("x-forwarded-for").iter().rev();
        let mut hops = lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(','));
        let mut caller = peer.to_canonical();
        while self.trusted_proxies.iter().any(|proxies| proxies.contains(&caller))
            && let Some(Ok(before)) = hops.next().map(|hop| hop.trim().parse::<IpAddr>())
        {
            caller = before.to_canonical();
        }
        caller
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn caller(trusted: &[&str], forwarded: &'static str) -> String {
        let limiter = Limiter::new(1, trusted.iter().map(|text| network(text).unwrap()).collect());
        let headers = HeaderMap::from_iter([(
            "x-forwarded-for".parse().unwrap(),
            forwarded.parse().unwrap(),
        )]);
        limiter.caller("10.0.0.1".parse().unwrap(), &headers).to_string()
    }

    #[test]
    fn forwarded_for_is_not_believed_by_default() {
        assert_eq!(caller(&[], "192.0.2.1"), "10.0.0.1");
    }

    #[test]
    fn what_a_caller_wrote_before_the_proxy_is_ignored() {
        assert_eq!(caller(&["10.0.0.0/8"], "192.0.2.9, 192.0.2.1, 10.0.0.2"), "192.0.2.1");
        assert_eq!(caller(&["10.0.0.1"], "192.0.2.9, nonsense"), "10.0.0.1");
    }
}
