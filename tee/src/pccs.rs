//! Fetching collateral from a provisioning certificate caching service (PCCS).

use std::time::Duration;

use bytes::Bytes;
use dcap_qvl::quote::Quote;
use dcap_qvl::{QuoteCollateralV3, intel};
use reqwest::Url;
use reqwest::header::HeaderMap;
use serde::Deserialize;
use serde_json::value::RawValue;
use vin_support::http;
use vin_support::text::excerpt;

use crate::{Collateral, Report, quote};

const DEADLINE: Duration = Duration::from_secs(15);
const MAX_REPLY_BYTES: usize = 256 << 10;

/// A client of one PCCS. The service need not be trusted: Intel signs what it serves.
#[derive(Clone, Debug)]
pub struct Pccs {
    base: String,
    client: reqwest::Client,
}

/// Why no collateral could be had.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct PccsError(String);

struct Reply {
    name: &'static str,
    headers: HeaderMap,
    body: Bytes,
}

impl Pccs {
    /// The PCCS at `url`, with or without `/sgx/certification/v4` at its end.
    pub fn new(url: &str) -> Result<Self, PccsError> {
        let usable = |url: &Url| {
            matches!(url.scheme(), "http" | "https") && url.query().or(url.fragment()).is_none()
        };
        let url = Url::parse(url.trim()).ok().filter(usable);
        let url = url.ok_or_else(|| {
            PccsError("write the PCCS's address as https://HOST[:PORT]".to_owned())
        })?;
        let base = url.as_str().trim_end_matches('/');
        let base = base
            .trim_end_matches("/sgx/certification/v4")
            .trim_end_matches("/tdx/certification/v4")
            .to_owned();
        let client = http::client()
            .timeout(DEADLINE)
            .build()
            .map_err(|error| PccsError(http::describe(&error)))?;
        Ok(Self { base, client })
    }

    /// The current collateral for the machine that made the report's quote.
    pub async fn fetch(&self, report: &Report) -> Result<Collateral, PccsError> {
        let quote = quote::decode(&report.0.quote).map_err(|error| PccsError(error.to_string()))?;
        // Most quotes carry their certificate; the others name it by an encrypted platform id.
        let fetched_chain = match quote.raw_cert_chain() {
            Ok(_) => None,
            Err(_) => Some(self.pck_chain(&quote).await?),
        };
        let chain =
            fetched_chain.as_ref().map_or(quote.inner_cert_data(), |chain| chain.as_bytes());
        let (fmspc, ca) = platform(chain)
            .ok_or_else(|| PccsError("the quote's PCK certificate is unreadable".into()))?;
        let (pck_crl, root_crl, tcb, qe) = tokio::try_join!(
            self.get("sgx", "pckcrl", format!("?ca={ca}&encoding=der")),
            self.get("sgx", "rootcacrl", String::new()),
            self.get("tdx", "tcb", format!("?fmspc={fmspc}&update=standard")),
            self.get("tdx", "qe/identity", "?update=standard".to_owned()),
        )?;
        let ((tcb_info, tcb_info_signature), (qe_identity, qe_identity_signature)) =
            (tcb.signed()?, qe.signed()?);
        let collateral = Collateral(QuoteCollateralV3 {
            pck_crl_issuer_chain: pck_crl.chain("SGX-PCK-CRL-Issuer-Chain")?,
            root_ca_crl: root_crl.der(),
            pck_crl: pck_crl.der(),
            tcb_info_issuer_chain: tcb
                .chain("SGX-TCB-Info-Issuer-Chain")
                .or_else(|_| tcb.chain("TCB-Info-Issuer-Chain"))?,
            tcb_info,
            tcb_info_signature,
            qe_identity_issuer_chain: qe.chain("SGX-Enclave-Identity-Issuer-Chain")?,
            qe_identity,
            qe_identity_signature,
            pck_certificate_chain: fetched_chain,
        });
        collateral.validity().ok_or_else(|| {
            PccsError("the PCCS sent collateral with unreadable dates".to_owned())
        })?;
        Ok(collateral)
    }

    async fn pck_chain(&self, quote: &Quote) -> Result<String, PccsError> {
        let id = quote
            .encrypted_ppid_params()
            .map_err(|_| PccsError("the quote names no PCK certificate".into()))?;
        let [qeid, ppid, cpusvn, pcesvn, pceid] =
            [quote.qeid(), &id.encrypted_ppid, &id.cpusvn, &id.pcesvn.to_le_bytes(), &id.pceid]
                .map(hex::encode_upper);
        let query = format!(
            "?qeid={qeid}&encrypted_ppid={ppid}&cpusvn={cpusvn}&pcesvn={pcesvn}&pceid={pceid}"
        );
        let reply = self.get("sgx", "pckcert", query).await?;
        Ok(format!(
            "{}\n{}",
            String::from_utf8_lossy(&reply.body),
            reply.chain("SGX-PCK-Certificate-Issuer-Chain")?
        ))
    }

    async fn get(&self, tee: &str, name: &'static str, query: String) -> Result<Reply, PccsError> {
        let request =
            self.client.get(format!("{}/{tee}/certification/v4/{name}{query}", self.base));
        let response =
            request.send().await.map_err(|error| failed(name, &http::describe(&error)))?;
        if !response.status().is_success() {
            return Err(failed(name, &format!("it answered {}", response.status())));
        }
        let headers = response.headers().clone();
        let body = http::read_body(response, MAX_REPLY_BYTES)
            .await
            .map_err(|error| failed(name, &error.to_string()))?;
        Ok(Reply { name, headers, body })
    }
}

/// The CPU family and the issuing authority, from a PEM chain that starts with a PCK certificate.
fn platform(chain: &[u8]) -> Option<(String, &'static str)> {
    let leaf = x509_parser::pem::parse_x509_pem(chain).ok()?.1.contents;
    Some((
        hex::encode_upper(intel::parse_pck_extension(&leaf).ok()?.fmspc),
        intel::pck_ca(&leaf).ok()?.as_id_str(),
    ))
}

fn failed(name: &str, cause: &str) -> PccsError {
    PccsError(format!("could not get {name} from the PCCS: {}", excerpt(cause, 200)))
}

impl Reply {
    fn chain(&self, header: &str) -> Result<String, PccsError> {
        let value = self
            .headers
            .get(header)
            .ok_or_else(|| failed(self.name, &format!("it sent no {header} header")))?;
        Ok(percent_encoding::percent_decode(value.as_bytes()).decode_utf8_lossy().into_owned())
    }

    /// Revocation lists come as DER or as its hex.
    fn der(&self) -> Vec<u8> {
        hex::decode(self.body.trim_ascii()).unwrap_or_else(|_| self.body.to_vec())
    }

    /// The text that Intel signed, byte for byte, and the signature.
    fn signed(&self) -> Result<(String, Vec<u8>), PccsError> {
        #[derive(Deserialize)]
        struct Signed {
            #[serde(rename = "tcbInfo", alias = "enclaveIdentity")]
            text: Box<RawValue>,
            #[serde(with = "hex")]
            signature: Vec<u8>,
        }
        let signed: Signed = serde_json::from_slice(&self.body).map_err(|error| {
            failed(self.name, &format!("its reply is not Intel's signed JSON: {error}"))
        })?;
        Ok((signed.text.get().to_owned(), signed.signature))
    }
}
