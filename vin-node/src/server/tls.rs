//! HTTPS from a certificate chain and its key.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;
use vin_support::files::read_text;

pub(super) fn acceptor(chain_file: &Path, key_file: &Path) -> anyhow::Result<TlsAcceptor> {
    let chain = CertificateDer::pem_slice_iter(read_text(chain_file)?.as_bytes())
        .collect::<Result<Vec<_>, _>>();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain
        .with_context(|| format!("--tls-cert {} holds no PEM certificate", chain_file.display()))?;
    let key = PrivateKeyDer::from_pem_slice(read_text(key_file)?.as_bytes()).ok();
    let key = key.with_context(|| {
        format!("--tls-key {} holds no unencrypted PEM key", key_file.display())
    })?;
    let builder =
        ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = builder
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key);
    Ok(Arc::new(config.context("--tls-key does not fit --tls-cert")?).into())
}
