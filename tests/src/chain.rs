//! The rig in `rigs/x402`: a real chain with Circle's token, the official facilitator, clients and middleware.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use vin_x402::{Scheme, Transfer};

/// A running chain and facilitator. Dropping it ends both.
pub struct Rig {
    stack: Server,
    http: reqwest::Client,
}

/// One of the rig's servers, with the line that it printed when it was ready.
pub struct Server {
    process: Child,
    ready: Value,
}

impl Rig {
    /// Starts it on free ports. Blocks until it is ready.
    pub fn start() -> Result<Self> {
        Self::with_receipt_wait(Duration::from_secs(30))
    }

    /// As [`Self::start`], with a facilitator that says `settlement_pending` after this long without a block.
    pub fn with_receipt_wait(wait: Duration) -> Result<Self> {
        let mut command = script("stack.mjs");
        command
            .envs([("RPC_PORT", "0"), ("FACILITATOR_PORT", "0")])
            .env("CONFIRM_MS", wait.as_millis().to_string());
        Ok(Self { stack: Server::start(command)?, http: crate::node::http() })
    }

    /// For `--facilitator-url`.
    pub fn facilitator_url(&self) -> &str {
        self.stack.said("facilitator")
    }

    /// For `--rpc-url`.
    pub fn rpc_url(&self) -> &str {
        self.stack.said("rpc")
    }

    /// The address of [`PAYER_KEY`](crate::facilitator::PAYER_KEY), which holds 1,000 USDC.
    pub fn payer(&self) -> &str {
        self.stack.said("payer")
    }

    /// The flags of a node that sells on this chain for 0.001 USDC, without `--rpc-url`.
    pub fn node_flags(&self) -> [&str; 8] {
        crate::facilitator::node_flags(self.facilitator_url())
    }

    /// A command that runs one of the rig's scripts against this chain.
    pub fn script(&self, name: &str) -> Command {
        let port = |url: &str| url.rsplit(':').next().unwrap_or_default().to_owned();
        let mut command = script(name);
        command
            .env("RPC_PORT", port(self.rpc_url()))
            .env("FACILITATOR_PORT", port(self.facilitator_url()));
        command
    }

    /// Starts the official middleware. It says its paid route's `url`.
    pub fn reference_server(&self, scheme: Scheme) -> Result<Server> {
        let mut command = self.script("reference-server.mjs");
        command.env("SERVER_PORT", "0").env("SCHEME", scheme.as_str());
        Server::start(command)
    }

    /// An account's tokens, in units.
    pub async fn balance(&self, owner: &str) -> Result<u128> {
        let data = format!("0x70a08231{:0>64}", owner.trim_start_matches("0x"));
        let word = self
            .rpc("eth_call", json!([{ "to": self.stack.said("asset"), "data": data }, "latest"]))
            .await?;
        Ok(u128::from_str_radix(word.as_str().context("no balance")?.trim_start_matches("0x"), 16)?)
    }

    /// Stops making blocks, so that a settlement stays pending.
    pub async fn pause_mining(&self) -> Result<()> {
        self.rpc("evm_setAutomine", json!([false])).await.map(drop)
    }

    /// Mines what is pending, and goes on making a block for each transaction.
    pub async fn resume_mining(&self) -> Result<()> {
        self.rpc("evm_mine", json!([])).await?;
        self.rpc("evm_setAutomine", json!([true])).await.map(drop)
    }

    /// The payer, one of anvil's own accounts, cancels an authorization.
    pub async fn cancel(&self, transfer: &Transfer) -> Result<()> {
        let fields = |all: &[(&str, &str)]| -> Value {
            all.iter().map(|(name, kind)| json!({"name": name, "type": kind})).collect()
        };
        let domain = [
            ("name", "string"),
            ("version", "string"),
            ("chainId", "uint256"),
            ("verifyingContract", "address"),
        ];
        let typed = json!({
            "types": {
                "EIP712Domain": fields(&domain),
                "CancelAuthorization": fields(&[("authorizer", "address"), ("nonce", "bytes32")]),
            },
            "primaryType": "CancelAuthorization",
            "domain": {"name": "USDC", "version": "2", "chainId": 84532, "verifyingContract": transfer.asset},
            "message": {"authorizer": transfer.payer, "nonce": transfer.nonce},
        });
        let signature = self.rpc("eth_signTypedData_v4", json!([transfer.payer, typed])).await?;
        let (r_and_s, v) = signature.as_str().context("no signature")?[2..].split_at(128);
        let (payer, nonce) = (transfer.payer.into_word(), transfer.nonce);
        // cancelAuthorization(address, bytes32, uint8, bytes32, bytes32)
        self.administer(format!("0x5a049a70{payer:x}{nonce:x}{v:0>64}{r_and_s}")).await
    }

    /// Puts an account on the token's blocklist.
    pub async fn block(&self, account: &str) -> Result<()> {
        self.administer(format!("0xf9f92be4{:0>64}", account.trim_start_matches("0x"))).await
    }

    /// Sets what the facilitator has for gas, in wei.
    pub async fn set_facilitator_gas(&self, wei: u64) -> Result<()> {
        let params = json!([self.stack.said("gasPayer"), format!("{wei:#x}")]);
        self.rpc("anvil_setBalance", params).await.map(drop)
    }

    /// Whether the facilitator's own RPC endpoint answers 429 to everything.
    pub async fn cut_facilitator_off(&self, is_cut: bool) -> Result<()> {
        let call = self.http.post(format!("{}/rpc-down", self.facilitator_url())).json(&is_cut);
        Ok(call.send().await?.error_for_status().map(drop)?)
    }

    /// The token's administrator calls it.
    async fn administer(&self, data: String) -> Result<()> {
        self.transact(self.stack.said("admin"), self.stack.said("asset"), &data).await
    }

    /// One of anvil's own accounts calls a contract.
    pub async fn transact(&self, from: &str, to: &str, data: &str) -> Result<()> {
        let call = json!({ "from": from, "to": to, "data": data });
        let receipt = self.rpc("eth_sendTransactionSync", json!([call])).await?;
        ensure!(receipt["status"] == "0x1", "the contract refused: {receipt}");
        Ok(())
    }

    /// Any JSON-RPC call to the chain.
    pub async fn rpc(&self, method: &str, params: Value) -> Result<Value> {
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let mut reply: Value =
            self.http.post(self.rpc_url()).json(&call).send().await?.json().await?;
        ensure!(reply["error"].is_null(), "{method}: {}", reply["error"]);
        Ok(reply["result"].take())
    }
}

impl Server {
    /// Runs a script until it prints its ready line.
    pub fn start(mut command: Command) -> Result<Self> {
        command.env("END_WITH_STDIN", "1").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut server =
            Self { process: command.spawn().context("cannot run node")?, ready: Value::Null };
        let mut line = String::new();
        BufReader::new(server.process.stdout.as_mut().context("no output")?)
            .read_line(&mut line)?;
        server.ready = serde_json::from_str(&line).context(
            "the x402 rig did not start; run `npm ci --ignore-scripts` in tests/rigs/x402",
        )?;
        Ok(server)
    }

    /// A field of its ready line.
    pub fn said(&self, field: &str) -> &str {
        self.ready[field].as_str().unwrap_or_default()
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Waiting closes its standard input, on which it stops its own children and exits.
        let _ended = self.process.wait();
    }
}

/// A command that runs one of the rig's scripts: with the rigs' Python for `.py`, else with Node.js.
pub fn script(name: &str) -> Command {
    let rigs = crate::binaries::checkout().join("tests/rigs");
    let mut command = Command::new(if name.ends_with(".py") {
        rigs.join(".venv/bin/python")
    } else {
        PathBuf::from("node")
    });
    command.arg(rigs.join("x402").join(name));
    command
}
