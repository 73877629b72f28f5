//! The address guard, for the URLs of nodes that strangers listed.

use reqwest::ClientBuilder;
use vin_support::guard::{self, Forbidden};

use crate::BaseUrl;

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
    pub fn check(&self, url: &BaseUrl) -> Result<(), Forbidden> {
        guard::check_url(&url.route("/"), self.allow_private)
    }

    /// Makes a pool connect only to the public addresses of a name, and never through a proxy.
    pub fn restrict(&self, client: ClientBuilder) -> ClientBuilder {
        guard::restrict(client, self.allow_private)
    }
}
