//! CPU time, memory and disk of a process, from Linux's `/proc`, and the baseline of one bare signature.

use std::hint::black_box;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use ed25519_dalek::{Signer, SigningKey};
use rustix::time::{ClockId, clock_gettime};

/// About the size of a receipt's payload.
pub const SIGNED_BYTES: usize = 750;

/// The user and system time of a process, all threads together, in steps of 10 ms.
pub fn cpu_time(pid: u32) -> anyhow::Result<Duration> {
    ticks(pid, 11)
}

/// The same for a process and the running children of its main thread, such as nginx's workers.
pub fn cpu_time_with_workers(pid: u32) -> anyhow::Result<Duration> {
    let list = format!("/proc/{pid}/task/{pid}/children");
    let workers = std::fs::read_to_string(&list).context(list)?;
    workers
        .split_whitespace()
        .try_fold(cpu_time(pid)?, |sum, worker| Ok(sum + cpu_time(worker.parse()?)?))
}

/// The same for all the children of this process that have ended and been waited for.
pub fn children_cpu_time() -> anyhow::Result<Duration> {
    ticks(std::process::id(), 13)
}

/// The user and system time of the calling thread.
pub fn thread_cpu_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

fn ticks(pid: u32, first_field: usize) -> anyhow::Result<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let fields = stat.rsplit_once(')').context("/proc/PID/stat")?.1.split_whitespace();
    let ticks: u64 =
        fields.skip(first_field).take(2).map(str::parse::<u64>).sum::<Result<_, _>>()?;
    Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
}

/// The ticks for which a virtual machine's cores have had work but the host ran something else, and all ticks with work.
pub fn stolen_and_busy_ticks() -> anyhow::Result<[u64; 2]> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks =
        stat.split_whitespace().skip(1).take(8).map(str::parse).collect::<Result<Vec<u64>, _>>()?;
    let [user, nice, system, _idle, _waiting, irq, soft_irq, stolen] = ticks[..] else {
        anyhow::bail!("/proc/stat")
    };
    Ok([stolen, user + nice + system + irq + soft_irq + stolen])
}

/// Resident memory now, in MB.
pub fn memory_mb(pid: u32) -> anyhow::Result<f64> {
    status_mb(pid, "VmRSS:")
}

/// The most resident memory so far, in MB.
pub fn peak_memory_mb(pid: u32) -> anyhow::Result<f64> {
    status_mb(pid, "VmHWM:")
}

fn status_mb(pid: u32, field: &str) -> anyhow::Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().next())
        .context("it has ended")?;
    Ok(kib.parse::<f64>()? * 1024.0 / 1e6)
}

/// The disk that the files under a path take, in MB.
pub fn disk_mb(path: &Path) -> f64 {
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| disk_mb(&entry.path())).sum(),
        Err(_) => path
            .metadata()
            .map_or(0.0, |file| std::os::unix::fs::MetadataExt::blocks(&file) as f64 * 512.0 / 1e6),
    }
}

/// The CPU time of one strict Ed25519 verification of [`SIGNED_BYTES`], under a key that is already parsed.
pub fn bare_verification(count: usize) -> Duration {
    let (key, message) = (SigningKey::from_bytes(&[7; 32]), [42; SIGNED_BYTES]);
    let (signature, public) = (key.sign(&message), key.verifying_key());
    let before = thread_cpu_time();
    for _ in 0..count {
        assert!(public.verify_strict(black_box(&message), black_box(&signature)).is_ok());
    }
    (thread_cpu_time() - before) / count as u32
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    percentile(values, 50)
}

/// The value that `percent` in a hundred of the values come before.
pub fn percentile(values: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() * percent / 100).copied().unwrap_or(f64::NAN)
}

/// The median of each figure over several runs.
pub fn medians<const N: usize>(runs: &[[f64; N]]) -> [f64; N] {
    std::array::from_fn(|figure| median(runs.iter().map(|run| run[figure])))
}
