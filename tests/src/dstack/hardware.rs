//! Version 4 TDX quotes, laid out as Intel's are, under the test authority.

use sha2::{Digest, Sha256};

use super::authority::{AUTHORITY, Key, SVN};

/// MRTD and RTMR0 to RTMR2. No two are alike, so a verifier that mixes them up fails.
pub(super) const OS_REGISTERS: [[u8; 48]; 4] = [[0xd0; 48], [0xa0; 48], [0xa1; 48], [0xa2; 48]];

/// Who signed the quoting enclave.
pub(super) const QE_SIGNER: [u8; 32] = [0x9e; 32];
pub(super) const QE_PRODUCT: u8 = 2;

/// The TDX module's major version.
pub(super) const MODULE_VERSION: u8 = 1;

/// How the agent forges its quotes.
#[derive(Clone, Copy, Debug)]
pub enum Forgery {
    /// Writes the report data into a quote that is already signed, as dstack's simulator does.
    Edited,
    /// Signs each quote under the test authority, whose root no shipped binary trusts.
    Certified,
}

/// A quote whose PCK certificate was issued at the Unix time `certified_at`.
pub(super) fn quote(
    rtmr3: &[u8],
    report_data: &[u8],
    forgery: Forgery,
    certified_at: u64,
) -> Vec<u8> {
    let key = Key::named("attestation");
    let body = header_and_report(rtmr3, report_data);
    let signature = match forgery {
        Forgery::Certified => key.sign_raw(&body),
        Forgery::Edited => key.sign_raw(&header_and_report(rtmr3, &[0; 64])),
    };
    let certification = certification(&key, certified_at);
    let auth = [&signature, key.coordinates(), &certification].concat();
    [body, sized(&auth)].concat()
}

fn header_and_report(rtmr3: &[u8], report_data: &[u8]) -> Vec<u8> {
    let [mrtd, rtmrs @ ..] = OS_REGISTERS;
    let mut body = vec![0; 632];
    // Version 4, a P-256 key, TDX; then Intel's vendor id.
    body[..8].copy_from_slice(&[4, 0, 2, 0, 0x81, 0, 0, 0]);
    body[12..28].copy_from_slice(&hex::decode("939a7233f79c4ca9940a0db3957f0607").unwrap());
    // TEE_TCB_SVN, whose second byte names the module.
    body[48..64].fill(SVN);
    body[49] = MODULE_VERSION;
    // SEPT_VE_DISABLE, the one attribute that a verifier demands.
    body[171] = 0x10;
    body[184..232].copy_from_slice(&mrtd);
    body[376..520].copy_from_slice(rtmrs.as_flattened());
    body[520..568].copy_from_slice(rtmr3);
    body[568..].copy_from_slice(report_data);
    body
}

/// The quoting enclave's report, which vouches for the attestation key, with the PCK's signature and chain.
fn certification(key: &Key, certified_at: u64) -> Vec<u8> {
    const PCK_CHAIN: [u8; 2] = [5, 0];
    const QE_REPORT: [u8; 2] = [6, 0];
    let auth_data = [0; 32];
    let mut report = vec![0; 384];
    report[128..160].copy_from_slice(&QE_SIGNER);
    report[256] = QE_PRODUCT;
    report[258] = SVN;
    report[320..352].copy_from_slice(&Sha256::digest([key.coordinates(), &auth_data].concat()));
    let signature = AUTHORITY.pck.sign_raw(&report);
    let chain = sized(AUTHORITY.pck_chain(certified_at).as_bytes());
    let content =
        [report.as_slice(), &signature, &[32, 0], &auth_data, &PCK_CHAIN, &chain].concat();
    [QE_REPORT.as_slice(), &sized(&content)].concat()
}

fn sized(data: &[u8]) -> Vec<u8> {
    [&u32::try_from(data.len()).unwrap().to_le_bytes(), data].concat()
}
