//! Pays a node, verifies its reply, saves the bundle and prints the text.
//!
//! `VIN_PAYER_KEY=0x… cargo run -p vin-client --example generate -- URL PROMPT [NODE_KEY]`

use anyhow::Context;
use vin_client::{Amount, Client, Network, Order, Payer, Policy, Token, USDC_DECIMALS};

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let mut words = std::env::args().skip(1);
    let (url, prompt) =
        words.next().zip(words.next()).context("usage: generate URL PROMPT [NODE_KEY]")?;
    let mut order = Order::prompt(url.parse()?, &prompt)?;
    if let Some(node_key) = words.next() {
        order = order.signed_by(node_key.parse()?);
    }

    let payer = Payer::from_hex(&std::env::var("VIN_PAYER_KEY").context("set VIN_PAYER_KEY")?)?;
    let usdc = Token::usdc(Network::BASE_SEPOLIA).context("no USDC on this network")?;
    let policy = Policy::default().allow(usdc, Amount::from_decimal("0.01", USDC_DECIMALS)?);
    let client = Client::new()?.with_payer(payer, policy).on_progress(|step| eprintln!("{step}"));

    // If the program dies before the bundle is saved, running it again finishes the same purchase.
    let generation = client.generate(order).await?;
    let file = format!("bundle-{}.json", generation.bundle().request.request_id());
    let bundle = generation.save(file.as_ref())?;

    eprintln!("saved {file}\nsigned by {}", bundle.receipt.node_key());
    println!("{}", bundle.output.clean_text);
    Ok(())
}
