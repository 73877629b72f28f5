//! What the sled store does when its process is killed, its disk fills up or its files are damaged.
#![cfg(all(unix, feature = "sled"))]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::panic)]

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use futures::future::join_all;
use vin_store::{Commit, Expect, SledStore, Store, StoreError, Table, Write};

const COUNTERS: Table = Table::new("counters");
const COPIES: Table = Table::new("copies");
const LANES: u8 = 8;

/// `VIN_STORE_ROUNDS` makes the long form of the tests that repeat.
fn rounds(usual: usize) -> usize {
    std::env::var("VIN_STORE_ROUNDS").map_or(usual, |rounds| rounds.parse().unwrap())
}

async fn counter(store: &SledStore, lane: u8) -> Result<u32, StoreError> {
    Ok(store
        .get(COUNTERS, &[lane], 0)
        .await?
        .map_or(0, |bytes| u32::from_be_bytes(bytes.try_into().unwrap())))
}

fn copy_of(count: u32) -> Vec<u8> {
    count.to_be_bytes().repeat(count as usize * 397 % 3000)
}

/// Raises a counter and its bulky copy in another table, together.
async fn step(store: &SledStore, lane: u8) -> Result<u32, StoreError> {
    let count = counter(store, lane).await? + 1;
    let writes = vec![
        Write::put(COUNTERS, [lane], count.to_be_bytes()),
        Write::put(COPIES, [lane], copy_of(count)),
        Write::put(COPIES, format!("{lane}/{count}"), [0; 1000]).expecting(Expect::Absent),
    ];
    assert_eq!(store.commit(writes, 0).await?, Commit::Applied);
    Ok(count)
}

/// In a process started by [`spawn`], steps until the store fails, reporting each commit. Elsewhere it does nothing.
async fn serve_as_child() {
    let Some(dir) = std::env::var_os("CHILD_STORE") else { return };
    let store = &SledStore::open(dir.as_ref()).unwrap_or_else(|error| stop(&error));
    join_all((0..LANES).map(async |lane| {
        while let Ok(count) = step(store, lane).await {
            println!("\nacknowledged {lane} {count}");
        }
    }))
    .await;
    assert!(step(store, 0).await.is_err());
    stop(&store.ping().await.unwrap_err());
}

fn stop(error: &StoreError) -> ! {
    println!("\nstopped: {error}");
    std::process::exit(0)
}

/// Runs the calling test again as a child process, after some shell commands.
fn spawn(dir: &Path, setup: &str) -> (Child, impl Iterator<Item = String> + use<>) {
    let mut child = Command::new("sh")
        .args(["-c", &format!("{setup} exec \"$@\""), "sh"])
        .arg(std::env::current_exe().unwrap())
        .args(["--nocapture", "--exact", std::thread::current().name().unwrap()])
        .env("CHILD_STORE", dir)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    (child, lines.filter(|line| line.starts_with("acknowledged") || line.starts_with("stopped")))
}

async fn assert_kept(store: &SledStore, reports: &[String]) {
    let mut entries = 0;
    for lane in 0..LANES {
        let prefix = format!("acknowledged {lane} ");
        let acknowledged =
            reports.iter().filter_map(|line| line.strip_prefix(&prefix)?.parse().ok()).max();
        let count = counter(store, lane).await.unwrap();
        assert!(
            count >= acknowledged.unwrap_or(0),
            "lane {lane} is at {count} after {acknowledged:?}"
        );
        assert!(
            store.get(COPIES, &[lane], 0).await.unwrap() == (count > 0).then(|| copy_of(count))
        );
        entries += u64::from(count + count.min(1));
    }
    assert_eq!(store.count(COPIES).await.unwrap(), entries);
}

#[tokio::test]
async fn a_killed_process_loses_no_commit_and_tears_none() {
    serve_as_child().await;
    let home = tempfile::tempdir().unwrap();
    let dir = home.path().join("store");
    for round in 0..rounds(8) {
        let (mut child, mut lines) = spawn(&dir, "");
        // Every other round is long enough for the journal to take a few turns.
        let commits = 1 + round * 37 % 100 + round % 2 * (round * 277 % 900);
        let mut reports: Vec<String> = lines.by_ref().take(commits).collect();
        assert!(!reports.is_empty());
        std::thread::sleep(std::time::Duration::from_micros(round as u64 * 1777 % 9000));
        child.kill().unwrap();
        let store = SledStore::open(&dir).unwrap();
        reports.extend(lines);
        child.wait().unwrap();
        assert_kept(&store, &reports).await;
    }
    assert_eq!(
        fs::read_dir(dir.join("blobs")).unwrap().count(),
        0,
        "sled does not sync these files"
    );
}

#[tokio::test]
async fn a_full_disk_stops_the_store_and_nothing_acknowledged_is_lost() {
    serve_as_child().await;
    for blocks in (0..rounds(3)).map(|round| 1024 + round * 1977 % 5000) {
        let home = tempfile::tempdir().unwrap();
        let dir = home.path().join("store");
        let mut reports = Vec::new();
        // Later starts find the disk still full, which must not pass for damage.
        for blocks in [blocks, blocks, 0] {
            let (mut child, lines) = spawn(&dir, &format!("trap '' XFSZ; ulimit -f {blocks};"));
            reports.extend(lines);
            assert!(child.wait().unwrap().success());
            let last = reports.last().unwrap();
            assert!(reports.len() > 1 && last.contains("see that the disk has room"), "{last}");
        }
        let store = SledStore::open(&dir).unwrap();
        assert_kept(&store, &reports).await;
        step(&store, 0).await.unwrap();
    }
}

#[test]
fn a_second_opener_is_told_that_the_folder_is_in_use() {
    let home = tempfile::tempdir().unwrap();
    let _first = SledStore::open(&home.path().join("store")).unwrap();
    let second = SledStore::open(&home.path().join("store/")).err().unwrap();
    assert!(second.to_string().contains("in use by another process"), "{second}");
}

/// Makes a store, with a copy of its `db` from halfway in `older`.
async fn used_store(home: &Path) -> PathBuf {
    let dir = home.join("store");
    for _ in 0..2 {
        let _none_at_first = fs::copy(dir.join("db"), home.join("older"));
        let store = SledStore::open(&dir).unwrap();
        for _ in 0..10 {
            step(&store, 0).await.unwrap();
        }
    }
    dir
}

fn edit(path: PathBuf, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[tokio::test]
async fn a_damaged_store_is_refused_every_time() {
    type Damage = fn(&Path);
    let damages: [(&str, Damage); 10] = [
        ("folder deleted", |dir| fs::remove_dir_all(dir).unwrap()),
        ("db deleted", |dir| fs::remove_file(dir.join("db")).unwrap()),
        ("conf deleted", |dir| fs::remove_file(dir.join("conf")).unwrap()),
        ("db emptied", |dir| edit(dir.join("db"), Vec::clear)),
        ("db truncated", |dir| edit(dir.join("db"), |bytes| bytes.truncate(20_000))),
        ("db zeroed", |dir| edit(dir.join("db"), |bytes| bytes.fill(0))),
        ("db garbled", |dir| {
            edit(dir.join("db"), |bytes| {
                bytes.iter_mut().skip(999).step_by(999).for_each(|b| *b ^= 1)
            })
        }),
        ("db rolled back", |dir| fs::rename(dir.with_file_name("older"), dir.join("db")).unwrap()),
        ("marker deleted", |dir| fs::remove_file(dir.with_extension("marker")).unwrap()),
        ("marker truncated", |dir| edit(dir.with_extension("marker"), |bytes| bytes.truncate(25))),
    ];
    for (name, damage) in damages {
        let home = tempfile::tempdir().unwrap();
        let dir = used_store(home.path()).await;
        damage(&dir);
        for _ in 0..2 {
            let error = SledStore::open(&dir).err();
            let refused = matches!(&error, Some(StoreError::Corrupt(cause)) if cause.contains("To start afresh"));
            assert!(refused, "{name}: {error:?}");
        }
        let _gone = (fs::remove_dir_all(&dir), fs::remove_file(dir.with_extension("marker")));
        assert_eq!(SledStore::open(&dir).unwrap().count(COUNTERS).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn a_killed_store_whose_journal_is_damaged_is_refused() {
    serve_as_child().await;
    type Damage = fn(PathBuf);
    let damages: [Damage; 3] = [
        |file| fs::remove_file(file).unwrap(),
        |file| edit(file, |bytes| bytes.truncate(2_000)),
        |file| edit(file, |bytes| bytes[100] ^= 1),
    ];
    for damage in damages {
        let home = tempfile::tempdir().unwrap();
        let dir = home.path().join("store");
        // The limit keeps it within the journal's first turn, however late the kill comes.
        let (mut child, mut lines) = spawn(&dir, "trap '' XFSZ; ulimit -f 2000;");
        assert_eq!(lines.by_ref().take(20).count(), 20);
        child.kill().and_then(|()| child.wait()).unwrap();
        damage(dir.join("journal.0"));
        assert!(matches!(SledStore::open(&dir), Err(StoreError::Corrupt(_))));
    }
}

#[tokio::test]
async fn an_unknown_version_is_refused_and_left_alone() {
    let home = tempfile::tempdir().unwrap();
    let dir = used_store(home.path()).await;
    fs::write(dir.with_extension("marker"), "vin-store 3\nsomething new\n").unwrap();
    let before = fs::read(dir.join("db")).unwrap();
    let error = SledStore::open(&dir).err().unwrap();
    assert!(
        matches!(&error, StoreError::Corrupt(cause) if cause.contains("format version 3")),
        "{error}"
    );
    assert!(fs::read(dir.join("db")).unwrap() == before);
}

#[tokio::test]
async fn version_1_is_upgraded_by_a_write_and_not_by_a_read() {
    let home = tempfile::tempdir().unwrap();
    let dir = used_store(home.path()).await;
    let marker = || fs::read_to_string(dir.with_extension("marker")).unwrap();
    fs::write(dir.with_extension("marker"), marker().replace("vin-store 2", "vin-store 1"))
        .unwrap();
    assert_eq!(counter(&SledStore::open(&dir).unwrap(), 0).await.unwrap(), 20);
    assert!(marker().starts_with("vin-store 1\n"));
    assert_eq!(step(&SledStore::open(&dir).unwrap(), 0).await.unwrap(), 21);
    assert!(marker().starts_with("vin-store 2\n"));
}

#[tokio::test]
async fn one_changed_byte_is_refused_or_harmless() {
    let original = tempfile::tempdir().unwrap();
    let dir = used_store(original.path()).await;
    let mut files: Vec<_> =
        fs::read_dir(&dir).unwrap().flatten().filter(|file| file.path().is_file()).collect();
    files.sort_by_key(fs::DirEntry::file_name);
    let mut refused = 0;
    for trial in 0..rounds(30) {
        let home = tempfile::tempdir().unwrap();
        let copy = home.path().join("store");
        fs::create_dir(&copy).unwrap();
        fs::copy(dir.with_extension("marker"), copy.with_extension("marker")).unwrap();
        for file in &files {
            fs::copy(file.path(), copy.join(file.file_name())).unwrap();
        }
        edit(copy.join(files[trial % files.len()].file_name()), |bytes| {
            let position = trial * 7919 % bytes.len();
            bytes[position] ^= 1 << (trial % 8);
        });
        match SledStore::open(&copy) {
            Ok(store) => assert_kept(&store, &["acknowledged 0 20".to_owned()]).await,
            Err(StoreError::Corrupt(_)) => refused += 1,
            Err(other) => panic!("trial {trial}: {other}"),
        }
    }
    assert!(refused > 0);
}
