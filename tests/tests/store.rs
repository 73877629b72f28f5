//! One contract for both stores, and what replicas on PostgreSQL need besides.

use std::sync::Arc;

use futures::future::join_all;
use tempfile::TempDir;
use vin_store::{Commit, Expect, PostgresStore, SledStore, Store, StoreError, Table, Write};
use vin_tests::postgres::Postgres;

const A: Table = Table::new("a");
const AB: Table = Table::new("ab");
const NOW: u64 = 1000;

/// Two ways into one store: the same handle on sled, two replicas on PostgreSQL.
type Pair = [Arc<dyn Store>; 2];

enum Site {
    Folder(TempDir),
    Server(Postgres),
}

impl Site {
    async fn open(&self) -> Pair {
        match self {
            Self::Folder(dir) => {
                let store = Arc::new(SledStore::open(&dir.path().join("store")).unwrap());
                [store.clone(), store]
            }
            Self::Server(server) => {
                [Arc::new(replica(server).await.unwrap()), Arc::new(replica(server).await.unwrap())]
            }
        }
    }
}

async fn replica(server: &Postgres) -> Result<PostgresStore, StoreError> {
    PostgresStore::connect(&server.url(), Some(Postgres::PASSWORD)).await
}

macro_rules! contract {
    ($($promise:ident),* $(,)?) => {
        mod sled {
            use super::*;
            $(#[tokio::test]
            async fn $promise() {
                super::$promise(&Site::Folder(tempfile::tempdir().unwrap())).await;
            })*
        }
        mod postgres {
            use super::*;
            $(#[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn $promise() {
                super::$promise(&Site::Server(Postgres::start().unwrap())).await;
            })*
        }
    };
}

contract!(
    what_was_committed_is_there_after_reopening,
    a_commit_applies_whole_or_not_at_all,
    racing_commits_have_one_winner,
    an_entry_is_live_through_its_last_second_and_then_swept,
    a_scan_pages_through_a_prefix_in_key_order,
);

async fn apply(store: &Arc<dyn Store>, writes: impl IntoIterator<Item = Write>) {
    assert_eq!(store.commit(writes.into_iter().collect(), NOW).await.unwrap(), Commit::Applied);
}

async fn what_was_committed_is_there_after_reopening(site: &Site) {
    let large: Vec<u8> = (0..300_000_u32).map(|n| (n % 251) as u8).collect();
    let entries: [(Table, &[u8], &[u8]); 5] = [
        (A, b"b", b"1"),
        (AB, b"", b"2"),
        (A, b"empty", b""),
        (A, b"\0\xff'--", b"\0"),
        (A, &[9; 512], &large),
    ];
    {
        let [store, _] = &site.open().await;
        apply(
            store,
            [
                Write::put(A, "b", "old"),
                Write::put(A, "gone", "x"),
                Write::put(A, "brief", "x").until(NOW),
            ],
        )
        .await;
        apply(
            store,
            entries.map(|(table, key, value)| Write::put(table, key, value).until(u64::MAX)),
        )
        .await;
        apply(store, [Write::delete(A, "gone"), Write::delete(A, "never there")]).await;
    }
    let [store, _] = &site.open().await;
    store.ping().await.unwrap();
    for (table, key, value) in entries {
        assert!(store.get(table, key, NOW).await.unwrap().as_deref() == Some(value), "{key:?}");
    }
    assert_eq!(store.get(A, b"gone", NOW).await.unwrap(), None);
    assert_eq!(store.get(AB, b"b", NOW).await.unwrap(), None);
    assert_eq!(store.sweep(NOW + 1).await.unwrap(), 1);
    assert_eq!((store.count(A).await.unwrap(), store.count(AB).await.unwrap()), (4, 1));
}

async fn a_commit_applies_whole_or_not_at_all(site: &Site) {
    let [store, other] = &site.open().await;
    apply(store, []).await;
    apply(store, [Write::put(A, "k", "v"), Write::put(A, "empty", "")]).await;
    let beside = || Write::put(AB, "k", "new").expecting(Expect::Absent);
    for unmet in [
        Write::put(A, "k", "new").expecting(Expect::Absent),
        Write::put(A, "empty", "new").expecting(Expect::Absent),
        Write::delete(A, "k").expecting(Expect::Value("other".into())),
        Write::put(A, "missing", "new").expecting(Expect::Value(Vec::new())),
    ] {
        assert_eq!(other.commit(vec![beside(), unmet], NOW).await.unwrap(), Commit::Conflict(1));
    }
    for invalid in [beside(), Write::put(A, [0; 513], "")] {
        assert!(matches!(
            other.commit(vec![beside(), invalid], NOW).await,
            Err(StoreError::Invalid(_))
        ));
    }
    assert_eq!(store.count(AB).await.unwrap(), 0);
    apply(other, [beside(), Write::delete(A, "k").expecting(Expect::Value("v".into()))]).await;
    assert_eq!(store.get(AB, b"k", NOW).await.unwrap().unwrap(), b"new");
    assert_eq!(store.get(A, b"k", NOW).await.unwrap(), None);
}

async fn racing_commits_have_one_winner(site: &Site) {
    let stores = site.open().await;
    apply(&stores[0], [Write::put(A, "x", "expired").until(NOW - 1)]).await;
    let mut expect = Expect::Absent;
    for round in 0..10_u8 {
        let racers = (0..50_u8).map(|racer| {
            let mut writes = [(A, "x"), (A, "y"), (AB, "z")].map(|(table, key)| {
                Write::put(table, key, [round, racer]).expecting(expect.clone())
            });
            // In different orders, which would deadlock a store that locks keys as they come.
            writes.rotate_left(usize::from(racer) % 3);
            stores[usize::from(racer) % 2].commit(writes.to_vec(), NOW)
        });
        let (outcomes, swept) = tokio::join!(join_all(racers), stores[1].sweep(NOW));
        swept.unwrap();
        let winners: Vec<u8> = (0..50)
            .filter(|racer| outcomes[usize::from(*racer)].clone().unwrap() == Commit::Applied)
            .collect();
        assert_eq!(winners.len(), 1, "round {round}: {winners:?}");
        assert_eq!(stores[0].get(AB, b"z", NOW).await.unwrap().unwrap(), [round, winners[0]]);
        expect = Expect::Value(vec![round, winners[0]]);
    }
}

async fn an_entry_is_live_through_its_last_second_and_then_swept(site: &Site) {
    let [store, other] = &site.open().await;
    apply(store, ["claimed", "extended", "kept"].map(|key| Write::put(A, key, "v").until(NOW)))
        .await;
    apply(store, [Write::put(A, "extended", "v").until(NOW + 9), Write::put(A, "kept", "v")]).await;
    apply(store, (0..5001_u32).map(|key| Write::put(AB, key.to_be_bytes(), "").until(NOW))).await;
    let claim = |expect| vec![Write::put(A, "claimed", "again").expecting(expect)];

    assert_eq!(store.sweep(NOW).await.unwrap(), 0);
    assert!(store.get(A, b"claimed", NOW).await.unwrap().is_some());
    assert_eq!(store.commit(claim(Expect::Absent), NOW).await.unwrap(), Commit::Conflict(0));

    assert_eq!(store.get(A, b"claimed", NOW + 1).await.unwrap(), None);
    assert_eq!(
        store.commit(claim(Expect::Value("v".into())), NOW + 1).await.unwrap(),
        Commit::Conflict(0)
    );
    assert_eq!(store.commit(claim(Expect::Absent), NOW + 1).await.unwrap(), Commit::Applied);

    assert_eq!(store.count(AB).await.unwrap(), 5001);
    let (mine, theirs) = tokio::join!(store.sweep(NOW + 1), other.sweep(NOW + 1));
    assert_eq!(mine.unwrap() + theirs.unwrap(), 5001);
    assert_eq!((store.count(A).await.unwrap(), store.count(AB).await.unwrap()), (3, 0));
    assert_eq!(store.sweep(u64::MAX).await.unwrap(), 1);
}

async fn a_scan_pages_through_a_prefix_in_key_order(site: &Site) {
    let [store, _] = &site.open().await;
    let keys: [&[u8]; 7] = [b"", b"o", b"p", b"p\0", b"pb", b"p\xff\xff", b"q"];
    apply(store, keys.iter().rev().map(|key| Write::put(A, *key, [*key, b"!"].concat()))).await;
    apply(
        store,
        [Write::put(A, "pa", "expired").until(NOW - 1), Write::put(AB, "pc", "elsewhere")],
    )
    .await;
    let scan = async |prefix: &[u8], after: Option<&[u8]>, limit| -> Vec<Vec<u8>> {
        let entries = store.scan(A, prefix, after, limit, NOW).await.unwrap();
        assert!(entries.iter().all(|entry| entry.value == [&entry.key[..], b"!"].concat()));
        entries.into_iter().map(|entry| entry.key).collect()
    };
    assert_eq!(scan(b"", None, usize::MAX).await, keys);
    assert_eq!(scan(b"p", None, 3).await, keys[2..5]);
    assert_eq!(scan(b"p", Some(b"p"), 9).await, keys[3..6]);
    assert_eq!(scan(b"p", Some(b"a"), 9).await, keys[2..6]);
    assert_eq!(scan(b"p\xff", None, 9).await, keys[5..6]);
    assert!(scan(b"p", Some(b"z"), 9).await.is_empty());
    assert!(scan(b"p", None, 0).await.is_empty());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_start_at_once_and_stay_correct_under_other_server_defaults() {
    let server = Postgres::start().unwrap();
    server.sql("ALTER ROLE vin SET default_transaction_isolation = 'repeatable read'").unwrap();
    server.sql("ALTER ROLE vin SET synchronous_commit = off").unwrap();
    for started in join_all((0..8).map(|_| replica(&server))).await {
        started.unwrap();
    }
    assert_eq!(server.sql("SELECT version FROM vin_format").unwrap(), "1");
    server
        .sql("ALTER TABLE vin_entries ADD sync text DEFAULT current_setting('synchronous_commit')")
        .unwrap();
    let site = Site::Server(server);
    racing_commits_have_one_winner(&site).await;
    let Site::Server(server) = site else { unreachable!() };
    assert_eq!(server.sql("SELECT sync FROM vin_entries WHERE key = 'z'").unwrap(), "on");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_crashed_server_is_refused_until_it_is_back_with_every_commit() {
    let mut server = Postgres::start().unwrap();
    let store = replica(&server).await.unwrap();
    let claim = || vec![Write::put(A, "k", "v").expecting(Expect::Absent)];
    assert_eq!(store.commit(claim(), NOW).await.unwrap(), Commit::Applied);
    server.stop().unwrap();
    let errors = [
        store.commit(claim(), NOW).await.err(),
        store.ping().await.err(),
        replica(&server).await.err(),
    ];
    for error in errors.map(Option::unwrap) {
        assert!(
            matches!(&error, StoreError::Unavailable(cause) if cause.contains("127.0.0.1")),
            "{error}"
        );
    }
    server.resume().unwrap();
    assert_eq!(store.commit(claim(), NOW).await.unwrap(), Commit::Conflict(0));

    let wrong =
        PostgresStore::connect(&server.url(), Some("hunter2")).await.err().unwrap().to_string();
    assert!(wrong.contains("password authentication failed"), "{wrong}");
    assert!(!wrong.contains("hunter2"), "{wrong}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_read_only_server_is_unavailable_until_it_takes_writes() {
    let mut server = Postgres::start().unwrap();
    let store = replica(&server).await.unwrap();
    for read_only in [true, false] {
        server.stop().unwrap();
        server.resume().unwrap();
        server
            .sql(&format!("BEGIN READ WRITE; ALTER ROLE vin SET default_transaction_read_only = {read_only}; END"))
            .unwrap();
        // The first call may meet the connection that the restart broke.
        let _either = store.ping().await;
        let outcome = store.commit(vec![Write::put(A, "k", "v")], NOW).await;
        assert_eq!(matches!(outcome, Err(StoreError::Unavailable(_))), read_only, "{outcome:?}");
        assert_eq!(store.ping().await.is_err(), read_only);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn damage_and_unknown_versions_are_refused_running_or_starting() {
    let server = Postgres::start().unwrap();
    for (damage, words) in [
        ("UPDATE vin_format SET version = 2", "format version 2"),
        ("DELETE FROM vin_format", "start afresh"),
        ("DROP TABLE vin_format", "start afresh"),
        ("DROP TABLE vin_entries", "start afresh"),
        ("DROP TABLE vin_entries, vin_format", "start afresh"),
        ("TRUNCATE vin_entries", "emptied"),
    ] {
        server.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public").unwrap();
        let running = replica(&server).await.unwrap();
        server.sql(damage).unwrap();
        for error in [running.ping().await.err(), replica(&server).await.err()] {
            assert!(
                matches!(&error, Some(StoreError::Corrupt(cause)) if cause.contains(words)),
                "{damage}: {error:?}"
            );
        }
        if damage.contains("vin_entries") {
            assert!(matches!(
                running.commit(vec![Write::put(A, "k", "")], NOW).await,
                Err(StoreError::Corrupt(_))
            ));
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tls_is_verified_against_the_trust_store() {
    // The trust store is chosen by the environment, so the trusting half runs in a process of its own.
    if let Ok(url) = std::env::var("TRUSTED_URL") {
        PostgresStore::connect(&url, Some(Postgres::PASSWORD)).await.unwrap();
        return;
    }
    let mut server = Postgres::start().unwrap();
    let url = format!("{}?sslmode=verify-full", server.url());
    let refusal = async || {
        PostgresStore::connect(&url, Some(Postgres::PASSWORD)).await.err().unwrap().to_string()
    };
    assert!(refusal().await.contains("does not support TLS"));

    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    server.offer_tls(&identity.cert.pem(), &identity.signing_key.serialize_pem()).unwrap();
    assert!(refusal().await.contains("invalid peer certificate"));

    let roots = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&roots, identity.cert.pem()).unwrap();
    let trusting = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--ignored", "--exact", "tls_is_verified_against_the_trust_store"])
        .env("TRUSTED_URL", &url)
        .env("SSL_CERT_FILE", roots.path())
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&trusting.stdout).contains("1 passed"), "{trusting:?}");
}
