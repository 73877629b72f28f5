//! HTTPS from a certificate chain and its key.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;
use vin_support::files::read_text;

#[derive(Clone)]
pub(crate) struct Certificate {
    pub(super) acceptor: TlsAcceptor,
    /// When every certificate of the chain is valid.
    valid_from: Timestamp,
    pub(crate) valid_until: Timestamp,
}

impl Certificate {
    pub(super) fn read(chain_file: &Path, key_file: &Path) -> anyhow::Result<Self> {
        let unreadable = || format!("--tls-cert {} holds no PEM certificate", chain_file.display());
        let chain = CertificateDer::pem_slice_iter(read_text(chain_file)?.as_bytes())
            .collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty()).with_context(unreadable)?;
        let [valid_from, valid_until] = validity(&chain).with_context(unreadable)?;
        let key = PrivateKeyDer::from_pem_slice(read_text(key_file)?.as_bytes()).ok();
        let key = key.with_context(|| {
            format!("--tls-key {} holds no unencrypted PEM key", key_file.display())
        })?;
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .context("--tls-key does not fit --tls-cert")?;
        Ok(Self { acceptor: Arc::new(config).into(), valid_from, valid_until })
    }

    pub(crate) fn check_dates(&self, now: Timestamp) -> anyhow::Result<()> {
        let Self { valid_from, valid_until, .. } = self;
        ensure!(
            now <= *valid_until,
            "a certificate in --tls-cert expired on {valid_until}; renew it"
        );
        ensure!(
            now >= *valid_from,
            "a certificate in --tls-cert is not valid before {valid_from}; check the clock"
        );
        Ok(())
    }
}

fn validity(chain: &[CertificateDer<'_>]) -> Option<[Timestamp; 2]> {
    chain.iter().try_fold([Timestamp::MIN, Timestamp::MAX], |[from, until], der| {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let dates = [certificate.validity().not_before, certificate.validity().not_after];
        // The date that means "never" is a little beyond the last timestamp.
        let [start, end] =
            dates.map(|date| Timestamp::from_second(date.timestamp()).unwrap_or(Timestamp::MAX));
        Some([from.max(start), until.min(end)])
    })
}
