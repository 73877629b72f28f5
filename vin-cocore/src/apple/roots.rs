//! Apple's root keys.

/// The public key of the Apple Enterprise Attestation Root CA.
const ENTERPRISE_ROOT: &str = "04fa26282af8fb3d4380a84fcb7cabe52739eda9a13f6745a51f1a10536e0bea4865cf8d591b62521660efb5\
    ccf9364b3f61439a33ce62eb3e64c18045917078c0dbfcbbec6122729b3dc27dad8fe1bcf65dc834d0ca11377148f3c86693e3f159";

/// The public key of the Apple App Attestation Root CA.
const APP_ATTEST_ROOT: &str = "044531e198b5b4ec04da1502045704ed4f877272d76135b26116cfc88b615d0a000719ba69858dfe77caa3b8\
    39e020ddd656141404702831e43f70b88fd6c394b608ea2bd6ae61e9f598c12f46af52937266e57f14eb61fec530f7144f53812e35";

/// The keys, as uncompressed points, under which chains must end. Only tests use others than Apple's.
#[derive(Clone, Debug)]
pub(crate) struct Roots {
    pub(crate) mda: Vec<u8>,
    pub(crate) app_attest: Vec<u8>,
}

impl Default for Roots {
    fn default() -> Self {
        let key = |text| hex::decode(text).unwrap_or_default();
        Self { mda: key(ENTERPRISE_ROOT), app_attest: key(APP_ATTEST_ROOT) }
    }
}
