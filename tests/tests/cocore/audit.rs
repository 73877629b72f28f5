//! `vin-node audit-cocore`.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value, json};
use vin_tests::binaries::Ran;
use vin_tests::cocore::signer::{self, Signer, credits};
use vin_tests::cocore::{Act, Cocore, Owner, PdsFault};
use vin_tests::facilitator::market::sales;
use vin_tests::facilitator::{Fault, Step};
use vin_tests::pds::Pds;
use vin_tests::stored::{fixture, unpack};

use crate::Shop;

const SALES: usize = 50;
const STRANGER: &str = "did:web:stranger.test";

struct Books {
    cocore: Cocore,
    shop: Shop,
    policy: Value,
}

impl Books {
    async fn of(cocore: Cocore) -> Self {
        Self { shop: Shop::open(cocore.node()), policy: cocore.policy().await, cocore }
    }

    async fn on_stored(archive: &str, folder: &Path) -> Self {
        unpack(&fixture(archive), folder);
        let cocore = Cocore::start().await;
        let shop = Shop::open(cocore.node().env("VIN_DATA_DIR", folder.display()));
        Self { shop, policy: cocore.policy().await, cocore }
    }

    fn audit(&self, flags: &[&str]) -> Ran {
        let network =
            ["audit-cocore", "--plc-url", self.cocore.plc_url(), "--allow-private-network"];
        self.shop.node.run(&[&network, flags].concat())
    }

    /// The exit code and the report.
    fn report(&self, flags: &[&str]) -> (Option<i32>, Value) {
        let ran = self.audit(&[&["--format", "json"], flags].concat());
        (ran.code, ran.json())
    }

    fn settlement(
        &self,
        (receipt, authorization): &(Value, Value),
        edit: impl FnOnce(&mut Value),
    ) -> Value {
        let mut settlement =
            signer::settlement(receipt, authorization, &self.policy, vin_support::now());
        edit(&mut settlement);
        self.cocore.exchange_key().sign(settlement, "sig")
    }

    async fn charge(&self, work: &(Value, Value)) -> Value {
        self.cocore.put(Owner::Exchange, self.settlement(work, |_| {})).await
    }

    async fn sell(&self) -> (Value, Value) {
        self.shop.sells().await;
        self.cocore.work().pop().unwrap()
    }

    async fn put_signed(&self, record: Value) -> Value {
        self.cocore.put(Owner::Exchange, self.cocore.exchange_key().sign_typed(record)).await
    }

    fn authorization(&self) -> Value {
        let mut authorization = signer::authorization(vin_support::now());
        authorization["exchange"] = self.cocore.did(Owner::Exchange).into();
        authorization
    }

    /// A charge made at this time, for work that no sale has.
    async fn charge_of_the_past(&self, time: u64) -> Value {
        let mut authorization = self.authorization();
        authorization["createdAt"] = signer::time(time).into();
        let authorization = self.cocore.put(Owner::Requester, authorization).await;
        let receipt = json!({"uri": format!("at://{STRANGER}/dev.cocore.compute.receipt/a"), "cid": self.policy["cid"]});
        let charge = self.settlement(&(receipt, authorization), |it| {
            it["settledAt"] = signer::time(time).into()
        });
        self.cocore.put(Owner::Exchange, charge).await
    }

    /// Jobs that no provider took, and other members' settlements: three records for each.
    async fn pad(&self, count: usize) {
        let authorizations = (0..count).map(|_| self.authorization()).collect();
        let authorizations = self.cocore.put_all(Owner::Requester, authorizations).await;
        let job = |authorization| signer::job(authorization, "user: Hi", vin_support::now());
        self.cocore.put_all(Owner::Requester, authorizations.iter().map(job).collect()).await;
        let named = |kind| json!({"uri": format!("at://{STRANGER}/dev.cocore.compute.{kind}/a"), "cid": self.policy["cid"]});
        let strangers = self.settlement(&(named("receipt"), named("paymentAuthorization")), |_| {});
        self.cocore.put_all(Owner::Exchange, vec![strangers; count]).await;
    }
}

fn findings(report: &Value) -> BTreeSet<(&str, &str)> {
    let all = report["findings"].as_array().unwrap();
    let pairs: BTreeSet<_> = all
        .iter()
        .map(|it| (it["kind"].as_str().unwrap(), it["record"].as_str().unwrap()))
        .collect();
    assert_eq!(pairs.len(), all.len(), "{report}");
    pairs
}

fn expected<'a>(planted: &'a [(&'a str, Value)]) -> BTreeSet<(&'a str, &'a str)> {
    planted.iter().map(|(kind, record)| (*kind, record["uri"].as_str().unwrap())).collect()
}

fn totals(report: &Value) -> String {
    let line =
        |it: &Value| format!("{} {}", it["kind"].as_str().unwrap(), it["amount"].as_str().unwrap());
    report["totals"].as_array().unwrap().iter().map(line).collect::<Vec<_>>().join(", ")
}

#[tokio::test]
#[ignore = "needs the PDS rig"]
async fn clean_books_have_no_finding_and_each_planted_one_is_found_among_2000_records() {
    let pds = Pds::start().await;
    let mut books = Books::of(Cocore::on(&pds).await).await;
    let (mut work, mut charges) = (Vec::new(), Vec::new());
    for _ in 0..SALES {
        work.push(books.sell().await);
        charges.push(books.charge(work.last().unwrap()).await);
        books.pad(13).await;
    }
    let (code, report) = books.report(&["--credit-price", "10"]);
    assert_eq!((code, findings(&report)), (Some(0), BTreeSet::new()), "{report}");
    assert_eq!([&report["jobs"], &report["charges"], &report["sales"]], [700, SALES, SALES]);
    assert_eq!(
        totals(&report),
        "earned 0.05, charged 2000, refunded 0, unsettled 0, cost 2000, break-even 25, margin 0.03"
    );
    assert!(
        report["not_checked"][0].as_str().unwrap().contains("no P-256 signing key"),
        "{report}"
    );

    // Each is planted on a page of its own, far from the record that it clashes with.
    let (cocore, now, mut planted) = (&books.cocore, vin_support::now(), Vec::new());
    cocore.next(Act::FailPartWay);
    books.shop.fails("tokens-estimated").await;
    planted.push(("no-sale", books.charge(&cocore.work().pop().unwrap()).await));
    planted.push(("settled-twice", books.charge(&work[0]).await));
    books.pad(100).await;

    planted.push(("nonce-reused", cocore.put(Owner::Requester, work[1].1["value"].clone()).await));
    let job = signer::job(&work[2].1, "user: Hi", now);
    cocore.put(Owner::Requester, job.clone()).await;
    books.pad(100).await;
    planted.push(("nonce-reused", cocore.put(Owner::Requester, job).await));
    planted.push(("nonce-reused", books.charge(&(books.sell().await.0, work[3].1.clone())).await));

    let mut session = books.authorization();
    session["scope"] = "session".into();
    session["sessionBudget"] = credits(80);
    let session = cocore.put(Owner::Requester, session).await;
    for _ in 0..2 {
        books.charge(&(books.sell().await.0, session.clone())).await;
    }
    books.pad(100).await;
    planted.push(("session-budget-exceeded", books.charge(&(books.sell().await.0, session)).await));

    let dearer = books.settlement(&books.sell().await, |it| {
        (it["amountCharged"], it["providerPayout"]) = (credits(50), credits(48));
    });
    planted.push(("wrong-amount", cocore.put(Owner::Exchange, dearer).await));
    let uneven = books.settlement(&books.sell().await, |it| it["exchangeFee"] = credits(3));
    planted.push(("invalid-record", cocore.put(Owner::Exchange, uneven).await));

    let refund = books.put_signed(signer::refund(&charges[4], 30, now)).await;
    books.put_signed(signer::dispute(&charges[4], Some(&refund), now)).await;
    planted.push(("refund", refund));
    planted.push(("open-dispute", books.put_signed(signer::dispute(&charges[5], None, now)).await));
    books.sell().await;

    books.shop.node.kill();
    let (code, report) = books.report(&["--credit-price", "25"]);
    assert_eq!((code, findings(&report)), (Some(1), expected(&planted)), "{report}");
    assert_eq!(report["discrepancies"], 8);
    assert_eq!(
        totals(&report),
        "earned 0.057, charged 2330, refunded 30, unsettled 40, cost 2340, break-even 24.358974, loss 0.0015"
    );
    for format in ["table", "csv"] {
        let shown = books.audit(&["--format", format]).stdout;
        for (kind, record) in expected(&planted) {
            assert!(
                shown.lines().any(|line| line.contains(kind) && line.contains(record)),
                "{kind}: {shown}"
            );
        }
    }
}

#[tokio::test]
async fn a_forged_charge_an_unpaid_sale_and_too_many_refunds_are_discrepancies() {
    let books = Books::of(Cocore::start().await).await;
    let (cocore, now, mut planted) = (&books.cocore, vin_support::now(), Vec::new());
    let charge = books.charge(&books.sell().await).await;
    planted.push(("refund", books.put_signed(signer::refund(&charge, 30, now)).await));
    let (code, report) = books.report(&[]);
    assert_eq!((code, findings(&report)), (Some(0), expected(&planted)), "{report}");
    assert_eq!(report["not_checked"], json!([]));

    let second = books.put_signed(signer::refund(&charge, 30, now)).await;
    planted.extend([("refund", second.clone()), ("invalid-record", second)]);
    let forged = Signer::new(9).sign(books.settlement(&books.sell().await, |_| {}), "sig");
    planted.push(("invalid-record", cocore.put(Owner::Exchange, forged).await));
    let malformed = books.settlement(&books.sell().await, |it| it["amountCharged"] = "=1+1".into());
    planted.push(("invalid-record", cocore.put(Owner::Exchange, malformed).await));
    books.shop.facilitator.next(Step::Settle, [Fault::Refuse("insufficient_funds")]);
    assert_eq!(books.shop.buy().await.status, 402);
    planted.push(("no-sale", books.charge(&cocore.work().pop().unwrap()).await));
    let (code, report) = books.report(&[]);
    assert_eq!((code, findings(&report)), (Some(1), expected(&planted)), "{report}");
    assert!(
        totals(&report).starts_with("earned 0.003, charged 120, refunded 40, unsettled 40"),
        "{report}"
    );
}

#[tokio::test]
async fn a_second_charge_is_found_however_it_is_dated_or_authorized_and_whatever_is_deleted() {
    let books = Books::of(Cocore::start().await).await;
    let (cocore, mut planted) = (&books.cocore, Vec::new());
    let work = books.sell().await;
    books.charge(&work).await;
    let backdated = books.settlement(&work, |it| it["settledAt"] = signer::time(0).into());
    cocore.put(Owner::Exchange, backdated).await;
    let others = cocore.put(Owner::Provider, books.authorization()).await;
    let on_another_account = books.charge(&(work.0, others)).await;
    planted.extend([
        ("settled-twice", on_another_account.clone()),
        ("invalid-record", on_another_account),
    ]);
    let greedy = books.settlement(&books.sell().await, |it| {
        (it["providerPayout"], it["exchangeFee"]) = (credits(20), credits(20));
    });
    planted.push(("invalid-record", cocore.put(Owner::Exchange, greedy).await));
    // The backdated one counts from its authorization, so either of the first two may be the later.
    let kinds = |report: &Value| {
        Vec::from_iter(findings(report).into_iter().map(|(kind, _)| kind.to_owned()))
    };
    let (_, report) = books.report(&[]);
    assert_eq!(
        kinds(&report),
        ["invalid-record", "invalid-record", "settled-twice", "settled-twice"]
    );
    assert!(findings(&report).is_superset(&expected(&planted)), "{report}");

    for (receipt, authorization) in cocore.work() {
        cocore.delete(Owner::Requester, &authorization).await;
        cocore.delete(Owner::Requester, &receipt["value"]["job"]).await;
    }
    let (code, report) = books.report(&[]);
    assert_eq!((code, findings(&report)), (Some(1), expected(&planted)), "{report}");
    assert!(report["not_checked"].to_string().contains("no longer has the authorization"));
}

#[tokio::test]
async fn a_charge_from_before_the_period_or_the_ledger_is_not_called_unsold() {
    let books = Books::of(Cocore::start().await).await;
    books.sell().await;
    let old = [("no-sale", books.charge_of_the_past(vin_support::now() - 100 * 86_400).await)];

    let (code, report) = books.report(&[]);
    assert_eq!((code, &report["not_checked"]), (Some(0), &json!([])), "{report}");
    let (code, report) = books.report(&["--since", "2020-01-01"]);
    assert_eq!(code, Some(0));
    assert!(
        report["not_checked"][0].as_str().unwrap().contains("not kept that far back"),
        "{report}"
    );
    let (_, report) = books.report(&["--ledger-retention", "365d"]);
    assert_eq!(findings(&report), expected(&old));
    assert_eq!(books.report(&["--ledger-retention", "365d", "--since", "7d"]).0, Some(0));
}

#[tokio::test]
async fn an_audit_that_cannot_be_finished_reports_nothing_as_clean() {
    let books = Books::of(Cocore::start().await).await;
    let fails = |flags: &[&str], cause: &str| {
        let ran = books.audit(flags);
        assert_eq!((ran.code, &*ran.stdout), (Some(2), ""), "{ran:?}");
        assert!(ran.stderr.contains(cause), "{ran:?}");
    };
    fails(&[], "--account DID");
    fails(&["--since", "20261101"], "write a date as");
    let unused = books.audit(&["--account", books.cocore.did(Owner::Requester)]).ok().stdout;
    assert!(unused.contains("no exchange was read"), "{unused}");
    books.sell().await;
    books.cocore.set_pds_fault(Some(PdsFault::EndlessList));
    fails(&[], "does not come to the end");
}

#[tokio::test]
async fn a_stored_sale_still_names_its_account_and_its_price() {
    let folder = tempfile::tempdir().unwrap();
    let books = Books::on_stored("cocore/node-data.tar.gz", folder.path()).await;
    let (_, report) = books.report(&["--ledger-retention", "36500d"]);
    assert_eq!(report["accounts"], json!([books.cocore.did(Owner::Requester)]));
    assert!(
        totals(&report).starts_with("earned 0.001, charged 0, refunded 0, unsettled 40"),
        "{report}"
    );
}

#[tokio::test]
async fn a_charge_beside_a_sale_of_an_earlier_release_is_not_called_unsold() {
    let folder = tempfile::tempdir().unwrap();
    let books = Books::on_stored("node-data.tar.gz", folder.path()).await;
    let sold_at = sales(&books.shop.node)[0].created_at;
    books.sell().await;
    books.charge_of_the_past(sold_at + 5).await;
    let (code, report) = books.report(&["--ledger-retention", "36500d"]);
    assert_eq!((code, &report["charges"]), (Some(0), &json!(0)), "{report}");
    assert!(report["not_checked"][0].as_str().unwrap().contains("did not note their receipts"));
}
