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

/// An entry that may leave memory.
fn lasting(key: String, filling: u8) -> Write {
    Write::put(COPIES, key, [filling; 1000]).until(9)
}

/// Raises a counter and its bulky copy in another table, together.
async fn step(store: &SledStore, lane: u8) -> Result<u32, StoreError> {
    let count = counter(store, lane).await? + 1;
    let mut writes = vec![
        Write::put(COUNTERS, [lane], count.to_be_bytes()),
        Write::put(COPIES, [lane], copy_of(count)),
        lasting(format!("{lane}/{count}"), 0).expecting(Expect::Absent),
    ];
    // In a long run this one has left memory.
    if count % 16 == 0 {
        let earlier = lasting(format!("{lane}/{}", count / 16), 1);
        writes.push(earlier.expecting(Expect::Value(vec![0; 1000])));
    }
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
    assert!(dir.join("overflow.sqlite").exists());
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
            assert!(reports.len() > 1, "{last}");
            assert!(last.contains("see that the disk has room"), "{last}");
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
    fs::write(dir.with_extension("marker"), "vin-store 4\nsomething new\n").unwrap();
    let before = fs::read(dir.join("db")).unwrap();
    let error = SledStore::open(&dir).err().unwrap();
    assert!(
        matches!(&error, StoreError::Corrupt(cause) if cause.contains("format version 4")),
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

async fn fill(store: &SledStore, keys: std::ops::Range<u32>) {
    let writes = keys.map(|n| lasting(format!("{n:05}"), 0)).collect();
    assert_eq!(store.commit(writes, 0).await.unwrap(), Commit::Applied);
    store.sweep(0).await.unwrap();
}

#[tokio::test]
async fn a_store_whose_overflow_is_damaged_is_refused() {
    type Damage = fn(PathBuf);
    let damages: [(&str, Damage); 5] = [
        ("deleted", |file| fs::remove_file(file).unwrap()),
        ("emptied", |file| edit(file, Vec::clear)),
        ("truncated", |file| edit(file, |bytes| bytes.truncate(bytes.len() / 2))),
        ("zeroed", |file| edit(file, |bytes| bytes.fill(0))),
        ("rolled back", |file| fs::rename(file.with_extension("older"), file).unwrap()),
    ];
    for (name, damage) in damages {
        let home = tempfile::tempdir().unwrap();
        let dir = home.path().join("store");
        let file = dir.join("overflow.sqlite");
        for keys in [0..1100, 1100..2200] {
            let _none_at_first = fs::copy(&file, file.with_extension("older"));
            fill(&SledStore::open(&dir).unwrap(), keys).await;
        }
        damage(file);
        for _ in 0..2 {
            let error = SledStore::open(&dir).err();
            assert!(matches!(&error, Some(StoreError::Corrupt(_))), "{name}: {error:?}");
        }
    }
}

#[tokio::test]
async fn a_store_is_of_version_3_only_once_entries_have_left_memory() {
    let home = tempfile::tempdir().unwrap();
    let dir = home.path().join("store");
    let marker = || fs::read_to_string(dir.with_extension("marker")).unwrap();
    let store = SledStore::open(&dir).unwrap();
    let window =
        (0..2000_u32).map(|n| Write::put(Table::new("nonces"), n.to_be_bytes(), "").until(9));
    assert_eq!(store.commit(window.collect(), 0).await.unwrap(), Commit::Applied);
    fill(&store, 0..1000).await;
    assert!(marker().starts_with("vin-store 2\n"));
    fill(&store, 1000..1100).await;
    assert!(marker().starts_with("vin-store 3\n"));
}

/// A map in memory is the measure, through changes to old and new entries, sweeps and restarts.
#[tokio::test]
async fn entries_behave_alike_in_memory_and_out_of_it() {
    let home = tempfile::tempdir().unwrap();
    let dir = home.path().join("store");
    let mut model = std::collections::BTreeMap::<Vec<u8>, (Vec<u8>, u64)>::new();
    let mut seed = 1_u64;
    let mut draw = |below: u64| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 33) % below
    };
    let mut store = SledStore::open(&dir).unwrap();
    for now in 1..=60 {
        model.retain(|_, (_, until)| *until >= now);
        let keys: std::collections::BTreeSet<_> = (0..200).map(|_| draw(4000)).collect();
        let mut writes = Vec::new();
        for key in keys.into_iter().map(|key| key.to_string().into_bytes()) {
            let was = model.remove(&key).map(|(value, _)| value);
            assert_eq!(store.get(COPIES, &key, now).await.unwrap(), was);
            let value = draw(1000).to_string().into_bytes();
            let until = if draw(20) == 0 { u64::MAX } else { now + draw(40) };
            let write = match draw(5) {
                0 => Write::delete(COPIES, key),
                _ => {
                    model.insert(key.clone(), (value.clone(), until));
                    Write::put(COPIES, key, value).until(until)
                }
            };
            writes.push(write.expecting(was.map_or(Expect::Absent, Expect::Value)));
        }
        assert_eq!(store.commit(writes, now).await.unwrap(), Commit::Applied);

        let prefix = draw(4).to_string().into_bytes();
        let mut found: Vec<vin_store::Entry> = Vec::new();
        loop {
            let after = found.last().map(|entry| entry.key.clone());
            let page = store.scan(COPIES, &prefix, after.as_deref(), 70, now).await.unwrap();
            if page.is_empty() {
                break;
            }
            found.extend(page);
        }
        let expected = model.iter().filter(|(key, _)| key.starts_with(&prefix));
        assert!(found.iter().map(|it| (&it.key, &it.value)).eq(expected.map(|(k, v)| (k, &v.0))));
        if now % 7 == 0 {
            store.sweep(now).await.unwrap();
            assert_eq!(store.count(COPIES).await.unwrap(), model.len() as u64);
        }
        if now % 25 == 0 {
            drop(store);
            store = SledStore::open(&dir).unwrap();
        }
    }
    assert!(dir.join("overflow.sqlite").exists());
}

#[tokio::test]
async fn the_room_of_entries_that_have_left_is_given_back_and_later_commits_are_kept() {
    let home = tempfile::tempdir().unwrap();
    let dir = home.path().join("store");
    let size = || fs::metadata(dir.join("db")).unwrap().len();
    let store = SledStore::open(&dir).unwrap();
    fill(&store, 0..2000).await;
    let window = Table::new("nonces");
    for key in 0..90 {
        let bulk = Write::put(window, [key], vec![key; 1 << 20]).until(1);
        assert_eq!(store.commit(vec![bulk], 0).await.unwrap(), Commit::Applied);
    }
    assert!(size() > 80 << 20);
    assert_eq!(store.sweep(2).await.unwrap(), 90);
    assert!(size() < 10 << 20, "{}", size());
    step(&store, 0).await.unwrap();

    // A copy of an idle store is what a kill would leave.
    let killed = tempfile::tempdir().unwrap();
    let mut copy = Command::new("cp");
    assert!(
        copy.arg("-R").arg(home.path().join(".")).arg(killed.path()).status().unwrap().success()
    );
    drop(store);
    for dir in [dir.clone(), killed.path().join("store")] {
        let store = SledStore::open(&dir).unwrap();
        assert_eq!(counter(&store, 0).await.unwrap(), 1);
        assert_eq!(store.scan(COPIES, b"", None, 9999, 0).await.unwrap().len(), 2002);
    }
}
