//! A paid node behind a wiretap, and its buyers.

use std::time::Duration;

use serde_json::json;
use tempfile::TempDir;
use vin_client::{Amount, Client, Journal, Order, Payer, Policy, Scheme, Verifier};
use vin_support::now;
use vin_tee::Trust;
use vin_tests::binaries::{Ran, isolated};
use vin_tests::dstack::{Agent, Forgery, Pccs, trust_file, trust_test_root};
use vin_tests::facilitator::PAYER_KEY;
use vin_tests::facilitator::market::{Layout, Market};
use vin_tests::metered::chat_request;
use vin_tests::proxy::Proxy;
use vin_tests::upstream::Act;

use crate::wiretap::Wiretap;

pub const DAY: u64 = 86_400;
pub const PROMPT: &str = "Whereabouts slumbers Quetzalcoatl";
pub const ANSWER: &str = "Underneath Popocatepetl nowadays";
pub const VIN: &str = env!("CARGO_BIN_EXE_vin-under-test-root");

pub struct Shop {
    pub market: Market,
    pub tap: Wiretap,
    /// The buyer's.
    pub home: TempDir,
    cvm: Option<(Agent, Pccs)>,
}

impl Shop {
    pub fn attested() -> Self {
        Self::in_cvm("app", Layout::Single, &[])
    }

    /// Apps with different names have different keys.
    pub fn in_cvm(app: &str, layout: Layout, flags: &[&str]) -> Self {
        let (agent, pccs) = (Agent::start(app, Forgery::Certified), Pccs::start());
        pccs.serve(Some(now() - DAY..now() + 29 * DAY));
        // The shipped node trusts only Intel's root, so it takes its own report for invalid.
        let own = ["--pccs-url", &pccs.url, "--allow-invalid-report"];
        let mut shop = Self::outside_cvm(layout, &[&agent.flags(), &own[..], flags].concat());
        shop.cvm = Some((agent, pccs));
        shop
    }

    pub fn unattested() -> Self {
        Self::outside_cvm(Layout::Single, &[])
    }

    pub fn outside_cvm(layout: Layout, flags: &[&str]) -> Self {
        trust_test_root();
        let market = Market::metered(layout, flags);
        market
            .upstream
            .always(Act::Answer(json!({"role": "assistant", "content": ANSWER}), "stop"));
        let home = tempfile::tempdir().unwrap();
        std::fs::write(home.path().join("trust.toml"), trust_file()).unwrap();
        Self { tap: Wiretap::before(&market.nodes[0].url), market, home, cvm: None }
    }

    pub fn agent(&self) -> &Agent {
        &self.cvm.as_ref().unwrap().0
    }

    pub fn node_url(&self) -> String {
        self.market.nodes[0].url.clone()
    }

    pub fn journal(&self) -> Journal {
        Journal::at(&self.home.path().join("state"))
    }

    /// It asks nothing of a node.
    pub fn client(&self, scheme: Scheme) -> Client {
        let policy = Policy::usdc(Amount::from_units(100_000)).scheme(scheme);
        let client = Client::new().unwrap().with_payer(Payer::from_hex(PAYER_KEY).unwrap(), policy);
        client.with_journal(self.journal()).with_patience(Duration::from_secs(90))
    }

    /// It requires attestation.
    pub fn careful_client(&self, scheme: Scheme) -> Client {
        let trust = Trust::parse(&std::fs::read_to_string(self.trust_path()).unwrap()).unwrap();
        let verifier = Verifier::new().unwrap().with_trust(trust).requiring("attestation");
        self.client(scheme).with_verifier(verifier)
    }

    pub fn trust_path(&self) -> String {
        self.home.path().join("trust.toml").display().to_string()
    }

    pub fn order(&self) -> Order {
        Order::from_json(self.tap.url.parse().unwrap(), chat_request(PROMPT)).unwrap()
    }

    pub fn vin(&self, args: &[&str]) -> Ran {
        Ran::of(isolated(VIN, self.home.path()).env("VIN_PAYER_KEY", PAYER_KEY).args(args))
    }

    pub fn generate(&self, flags: &str) -> Ran {
        let args = ["generate", &self.tap.url, "--prompt", PROMPT, "--max-price", "0.1"];
        self.vin(&[&args[..], &Vec::from_iter(flags.split_whitespace())].concat())
    }

    pub fn proxy(&self, flags: &[&str]) -> Proxy {
        Proxy::start_as(VIN.into(), &[&[&self.tap.url, "--max-price", "0.1"], flags].concat())
    }

    #[track_caller]
    pub fn assert_no_word_was_seen(&self) {
        for word in PROMPT.split(' ').chain(ANSWER.split(' ')) {
            assert!(!self.tap.has_seen(word), "the wiretap saw {word}");
        }
    }
}

#[track_caller]
pub fn assert_says(said: impl ToString, words: &str) {
    let said = said.to_string();
    assert!(said.contains(words), "{words:?} is not in {said:?}");
}
