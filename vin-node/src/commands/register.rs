//! `vin-node register`: the transaction that lists the node. The node holds no funded key, so it only prints it.

use anyhow::Context;
use serde_json::json;
use url::Url;
use vin_core::NodeKey;
use vin_support::guard::check_url;
use vin_x402::Registry;

use super::cells::{complain, say};
use super::options::Options;
use crate::{http, identity, tee};

#[derive(clap::Args)]
pub(super) struct Args {
    /// base, base-sepolia or eip155:CHAIN_ID:ADDRESS [default: the registry on --network]
    #[arg(long)]
    registry: Option<Registry>,
    /// Print the transaction as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: Options,
}

pub(super) async fn run(Args { registry, json, options }: Args) -> anyhow::Result<()> {
    let network = options.payment.network;
    let registry = registry.or(Registry::on(network)).with_context(|| {
        format!("no registry is known on {network}; pass --registry eip155:CHAIN_ID:ADDRESS")
    })?;
    let url = options.http.public_url.as_deref();
    let url = url.context("a listing says where callers reach the node; pass --public-url URL")?;
    let uri = Url::parse(&format!("{url}{}", http::REGISTRATION))?;
    check_url(&uri, true).context("--public-url")?;
    let key = node_key(&options).await?;
    if check_url(&uri, false).is_err() {
        complain(format_args!(
            "warning: {url} is not https on a public address, so only those who pass \
             --allow-private-network will find it"
        ));
    }
    let transaction = registry.registration(uri.as_str(), key.as_bytes());
    let (to, data, chain_id) = (transaction.to, transaction.data, registry.network.chain_id());
    if json {
        let printed = json!({
            "chain_id": chain_id, "to": to, "data": data,
            "registry": registry.to_string(), "uri": uri, "node_pubkey": key,
        });
        say(format_args!("{printed:#}"));
        return Ok(());
    }
    say(format_args!(
        "To list {url} with the key {key}:\n\n\
         1. Send this from a wallet of your own, which will own the listing. It needs gas.\n   \
            chain {chain_id}\n   to    {to}\n   data  {data}\n\n\
         2. The transaction mints a token, whose id is your AGENT_ID. It is the last topic of the Transfer log.\n\n\
         3. Start the node with this --public-url and the flag below. Until then the listing does not count.\n   \
            --registration {registry}:AGENT_ID"
    ));
    Ok(())
}

/// It makes no key: one from a mistaken data folder would be registered for nothing.
async fn node_key(options: &Options) -> anyhow::Result<NodeKey> {
    if let Some(key) = tee::lasting_key(&options.tee).await? {
        return Ok(key);
    }
    let path = options.identity.key_file(&options.storage)?;
    let key = identity::find(&options.identity, &options.storage, None).await?;
    key.map(|key| key.public()).with_context(|| {
        format!(
            "there is no key at {}; start the node once, or pass its --data-dir",
            path.display()
        )
    })
}
