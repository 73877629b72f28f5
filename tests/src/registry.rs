//! The double of ERC-8004's identity registry on the [`Rig`]'s chain.

use alloy_primitives::{B256, Bytes, U256};
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::chain::Rig;
use crate::node::Node;

/// Where Base Sepolia has the real one.
pub const ADDRESS: &str = "0x8004A818BFB912233c491871b3d84c89A494BD9e";
/// For `--discover`, beside the rig's `--rpc-url`. The local chain is shorter than Base Sepolia.
pub const SOURCE: &str = "base-sepolia@0";
/// One of anvil's own accounts, with gas and no tokens.
pub const OPERATOR: &str = "0x90F79bf6EB2c4f870365E785982E1f101E93b906";

/// Does all that an operator does: [`register`], and a restart with the new flags. Gives the agent's id.
pub async fn list(rig: &Rig, node: &mut Node) -> Result<u64> {
    list_as(rig, node, &node.url.clone()).await
}

/// The same for a node that stands behind this URL.
pub async fn list_as(rig: &Rig, node: &mut Node, url: &str) -> Result<u64> {
    let id = register_as(rig, node, url).await?;
    confirm_as(node, url, id).map(|()| id)
}

/// Sends the transaction that `vin-node register` prints, and gives the agent's id.
pub async fn register(rig: &Rig, node: &Node) -> Result<u64> {
    register_as(rig, node, &node.url).await
}

async fn register_as(rig: &Rig, node: &Node, url: &str) -> Result<u64> {
    let printed = node.run(&["register", "--json", "--public-url", url]).ok().json();
    let call = json!({"from": OPERATOR, "to": printed["to"], "data": printed["data"]});
    minted(&rig.rpc("eth_sendTransactionSync", json!([call])).await?)
}

/// Restarts the node with its `--public-url`, and this agent as its `--registration`.
pub fn confirm(node: &mut Node, id: u64) -> Result<()> {
    confirm_as(node, &node.url.clone(), id)
}

fn confirm_as(node: &mut Node, url: &str, id: u64) -> Result<()> {
    let setup = node.setup.clone().env("VIN_PUBLIC_URL", url);
    node.setup = setup.env("VIN_REGISTRATION", format!("eip155:84532:{ADDRESS}:{id}"));
    node.restart()
}

/// [`OPERATOR`] calls the registry.
pub async fn transact(rig: &Rig, data: Vec<u8>) -> Result<()> {
    rig.transact(OPERATOR, ADDRESS, &Bytes::from(data).to_string()).await
}

fn minted(receipt: &Value) -> Result<u64> {
    ensure!(receipt["status"] == "0x1", "the registry refused: {receipt}");
    let id: B256 = receipt["logs"][0]["topics"][3].as_str().context("no token")?.parse()?;
    Ok(U256::from_be_bytes(id.0).to())
}
