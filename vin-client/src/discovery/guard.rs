//! The address guard, for the URLs of nodes that strangers listed.

use reqwest::ClientBuilder;
use vin_support::guard::{self, Forbidden};
use vin_support::http;

use crate::NodeUrl;
use crate::transport::{Transport, TransportError};

/// Lets through only https to public addresses.
#[derive(Clone, Copy, Debug)]
pub struct Guard {
    pub(super) allow_private: bool,
}

impl Guard {
    /// With `allow_private`, plain http and private addresses pass too.
    pub fn new(allow_private: bool) -> Self {
        Self { allow_private }
    }

    /// What the URL alone shows. Call it first: a transport never sees a literal address.
    pub fn check(&self, url: &NodeUrl) -> Result<(), Forbidden> {
        guard::check_url(&url.route("/"), self.allow_private)
    }

    /// A pool that connects only to the public addresses of a name, and never through a proxy.
    pub fn transport(&self) -> Result<Transport, TransportError> {
        let client = self.restrict(http::client()).build().map_err(|error| {
            TransportError::Unreachable(format!("cannot set up HTTP: {}", http::describe(&error)))
        })?;
        Ok(Transport::with_client(client))
    }

    /// As [`Self::transport`], for a caller that sets up its own pool.
    pub fn restrict(&self, client: ClientBuilder) -> ClientBuilder {
        guard::restrict(client, self.allow_private)
    }
}
