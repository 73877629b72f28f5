//! dstack guest-agent client and offline verification of TDX attestation reports.
