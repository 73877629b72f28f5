//! Why a call to a node got no usable answer.

use vin_support::http::describe;
use vin_support::text::excerpt;

const CONNECT_TIMEOUT: &str = "could not connect in time";

/// A call that got no usable answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TransportError {
    /// No connection could be made, so nothing was sent.
    #[error("{0}")]
    Unreachable(String),
    /// The time ran out. The node may have the request.
    #[error("no complete answer in time")]
    TimedOut,
    /// The reply is larger than this many bytes.
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
    /// The connection broke. The node may have the request.
    #[error("the connection broke: {0}")]
    Broken(String),
    /// Something answered `/health`, but not as a healthy node does.
    #[error("not a healthy VIN node: {0}")]
    Unhealthy(String),
    /// The node could not open an encrypted request, and has done nothing with it.
    #[error("the node does not hold the key that the request was encrypted to")]
    StaleKey,
    /// The reply to an encrypted request is not as the node sent it. The node may have the request.
    #[error("{0}")]
    Altered(String),
}

impl TransportError {
    /// Whether nothing answered at the address. After any other failure to connect, such as a bad
    /// certificate or the wrong scheme, something did.
    ///
    /// [`Self::Unreachable`] is a released variant that holds only words, so a refusal is known by
    /// what Unix and Windows call it.
    pub(crate) fn is_silence(&self) -> bool {
        let Self::Unreachable(cause) = self else { return false };
        let refusals = ["Connection refused", "actively refused"];
        cause == CONNECT_TIMEOUT || refusals.iter().any(|words| cause.contains(words))
    }
}

impl From<vin_ehbp::Error> for TransportError {
    fn from(error: vin_ehbp::Error) -> Self {
        Self::Altered(error.to_string())
    }
}

pub(super) fn classify(error: &reqwest::Error) -> TransportError {
    let cause = excerpt(&describe(error), 300);
    match (error.is_connect(), error.is_timeout()) {
        (true, true) => TransportError::Unreachable(CONNECT_TIMEOUT.to_owned()),
        (true, false) => TransportError::Unreachable(cause),
        (false, true) => TransportError::TimedOut,
        (false, false) => TransportError::Broken(cause),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_refused_connection_is_silence_and_a_bad_certificate_is_not() {
        let not_listening = tokio::net::TcpSocket::new_v4().unwrap();
        not_listening.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("http://{}", not_listening.local_addr().unwrap());
        let http = vin_support::http::client().no_proxy().build().unwrap();
        let refused = classify(&http.get(url).send().await.unwrap_err());
        assert!(refused.is_silence(), "{refused}");

        let untrusted = "could not connect: its TLS certificate is not trusted";
        assert!(!TransportError::Unreachable(untrusted.to_owned()).is_silence());
    }
}
