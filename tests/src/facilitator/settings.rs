//! The network, accounts and flags that tests sell with.

use vin_x402::Scheme;

/// The network that the double and the rig stand in for.
pub const NETWORK: &str = "eip155:84532";
/// An address to be paid.
pub const PAY_TO: &str = "0x3C44CdDdB6a900fa2b585dd299e03d12FA4293BC";
/// One of anvil's public development keys. On the rig it holds tokens; the double takes any key.
pub const PAYER_KEY: &str = "59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d";
/// One of anvil's public development keys, for `VIN_CLAIM_KEY`.
pub const CLAIM_KEY: &str = "8b3a350cf5c34c9194ca85829a2df0ec3153be0318b5e2d3348e872092edffba";
/// Beside a price of 0.001 a call. A node also needs `--rpc-url`.
pub const FLAGS: [&str; 6] =
    ["--scheme", "upto,batch-settlement", "--input-price", "2", "--output-price", "10"];
pub const SCHEMES: [Scheme; 3] = [Scheme::Exact, Scheme::Upto, Scheme::BatchSettlement];

pub(crate) fn node_flags(facilitator_url: &str) -> [&str; 8] {
    [
        "--pay-to",
        PAY_TO,
        "--price",
        "0.001",
        "--network",
        NETWORK,
        "--facilitator-url",
        facilitator_url,
    ]
}
