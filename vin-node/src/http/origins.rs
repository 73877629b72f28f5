//! Which web pages may call the node.
//!
//! CORS only keeps a page from reading a reply. A form, or a `text/plain` POST, is sent without
//! asking, so a private node also refuses the request.

use std::time::Duration;

use axum::extract::Request;
use axum::http::header::{ORIGIN, RETRY_AFTER};
use axum::http::{HeaderName, HeaderValue, Method, StatusCode};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};
use url::Url;
use vin_support::text::excerpt;
use vin_x402::{PAYMENT_REQUIRED, PAYMENT_RESPONSE, X_PAYMENT_RESPONSE};

use super::api::Api;
use super::observe::REQUEST_ID;
use crate::error::ApiError;

impl Api {
    pub(super) fn cors(&self) -> CorsLayer {
        let named =
            AllowOrigin::list(self.options.cors_origin.iter().filter(|it| *it != "*").cloned());
        CorsLayer::new()
            .allow_origin(if self.is_open_to_all() { AllowOrigin::any() } else { named })
            .allow_methods([Method::GET, Method::POST])
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers([
                PAYMENT_REQUIRED,
                PAYMENT_RESPONSE,
                X_PAYMENT_RESPONSE,
                RETRY_AFTER,
                REQUEST_ID,
                HeaderName::from_static(vin_ehbp::RESPONSE_NONCE),
                HeaderName::from_static(vin_ehbp::KEY_SIGNATURE),
            ])
            .max_age(Duration::from_secs(7200))
    }

    pub(super) fn check_origin(&self, request: &Request) -> Result<(), ApiError> {
        let is_allowed = |origin: &&HeaderValue| {
            self.site.is_public
                || self.is_open_to_all()
                || self.options.cors_origin.contains(origin)
                || self.is_own(origin)
        };
        let Some(origin) = request.headers().get_all(ORIGIN).iter().find(|it| !is_allowed(it))
        else {
            return Ok(());
        };
        let origin = excerpt(&String::from_utf8_lossy(origin.as_bytes()), 100);
        let message = format!(
            "this node is private, and closed to pages of {origin}; its operator can name that \
             origin in --cors-origin"
        );
        Err(ApiError::new(StatusCode::FORBIDDEN, "origin_not_allowed", message))
    }

    /// On a private node with a remote backend, any page that the operator opens could otherwise
    /// use the upstream key.
    fn is_open_to_all(&self) -> bool {
        match self.options.cors_origin.as_slice() {
            [] => self.site.is_public || self.node.offering().catalogue.is_all_local(),
            named => named.iter().any(|origin| origin == "*"),
        }
    }

    /// Never by `Host`, which a page controls once its name resolves to this machine.
    fn is_own(&self, origin: &HeaderValue) -> bool {
        let listening = Url::parse(&self.site.listening_at).ok();
        let by_name = listening.clone().and_then(|mut url| {
            url.set_host(Some("localhost")).ok()?;
            Some(url)
        });
        let public = self.options.public_url.as_deref().and_then(|url| Url::parse(url).ok());
        let mut own = [listening, by_name, public].into_iter().flatten();
        own.any(|url| origin == &url.origin().ascii_serialization())
    }
}
