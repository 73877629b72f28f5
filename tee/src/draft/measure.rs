//! The `dstack-mr` command that recomputes a CVM's OS registers, from the report's `vm_config`.
//!
//! That text is a stranger's, and a person pastes the command into a shell. So nothing is copied
//! from it but numbers, booleans, and versions and names of a strict form.

use std::num::{NonZeroU32, NonZeroU64};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

/// `dstack-mr` takes these from the release image, or they change no register.
const NOT_NEEDED: [&str; 5] =
    ["spec_version", "os_image_hash", "ovmf_variant", "tdx_attestation_variant", "tdx_measurement"];

const MAX_NAMES_SHOWN: usize = 8;
const MAX_NUMA_NODES: usize = 64;

/// Lines of TOML comment: the command, and what it may lack.
pub(super) fn comment(vm_config: Option<&str>) -> String {
    let lines = match vm_config.map(serde_json::from_str) {
        None => without_shape("The report has no vm_config"),
        Some(Err(_)) => without_shape("The report's vm_config is not a JSON object"),
        Some(Ok(unread)) => with_shape(VmConfig { unread, unusable: Vec::new() }),
    };
    lines.iter().map(|line| format!("# {line}\n")).collect()
}

fn without_shape(cause: &str) -> Vec<String> {
    vec![
        "  dstack-mr measure --cpu CPUS --memory BYTES metadata.json".to_owned(),
        format!("{cause}, so ask the operator for the VM's shape."),
        "The QEMU version, GPUs and hotplug matter too: see dstack-mr measure --help.".to_owned(),
    ]
}

fn with_shape(mut config: VmConfig) -> Vec<String> {
    let mut lines = vec![
        format!("  dstack-mr measure {} metadata.json", flags(&mut config).join(" ")),
        "The flags are the host's unverified claim. A false one only gives other values."
            .to_owned(),
    ];
    if let Some(image) = config.take_if("image", |name: &String| is_release_name(name)) {
        lines.push(format!("The host calls its image {image}."));
    }
    // `measure` has no flag for another way of sharing files.
    config.take_if("host_share_mode", |mode: &String| ["", "9p"].contains(&mode.as_str()));
    if let Some(names) = config.not_understood() {
        lines.push(format!("Missing or not understood in vm_config: {names}."));
        lines.push("The command may be incomplete; dstack-mr diagnose reads it whole.".to_owned());
    }
    lines
}

/// A flag at its default is left out, so that a `dstack-mr` from before that flag still runs.
fn flags(config: &mut VmConfig) -> Vec<String> {
    let mut flags = vec![
        format!("--cpu {}", config.require::<NonZeroU32>("cpu_count", "CPUS")),
        format!("--memory {}", config.require::<NonZeroU64>("memory_size", "BYTES")),
    ];
    if let Some(version) = config.take_if("qemu_version", |text: &String| is_version(text)) {
        flags.push(format!("--qemu-version {version}"));
    }
    // The first pair's names are opposites, but dstack's own verifier passes the value unchanged.
    for (field, flag) in [("qemu_single_pass_add_pages", "--two-pass-add-pages"), ("pic", "--pic")]
    {
        flags.extend(config.take::<bool>(field).map(|value| format!("{flag} {value}")));
    }
    // Always written, because its default differs between releases of dstack-mr.
    flags.push(format!("--hotplug-off {}", config.take("hotplug_off").unwrap_or(false)));
    for (field, flag, default) in [
        ("pci_hole64_size", "--pci-hole64-size", 0),
        ("num_gpus", "--num-gpus", 0),
        ("num_nvswitches", "--num-nvswitches", 0),
        ("num_nics", "--num-nics", 1),
        ("num_verity_volumes", "--num-verity-volumes", 0),
    ] {
        let number = config.take::<u64>(field).filter(|number| *number != default);
        flags.extend(number.map(|number| format!("{flag} {number}")));
    }
    for (field, switch) in [("hugepages", "--hugepages"), ("swtpm", "--swtpm")] {
        if config.take(field) == Some(true) {
            flags.push(switch.to_owned());
        }
    }
    let nodes = config.take_if("numa_nodes", |nodes: &Vec<NumaNode>| nodes.len() <= MAX_NUMA_NODES);
    let buses: Vec<_> = nodes.iter().flatten().map(|node| node.pxb_bus.to_string()).collect();
    if !buses.is_empty() {
        flags.push(format!("--numa-pxb-buses {}", buses.join(",")));
    }
    flags
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NumaNode {
    pxb_bus: u8,
}

/// Each field is taken out as it is read, so what remains was not understood.
struct VmConfig {
    unread: Map<String, Value>,
    unusable: Vec<&'static str>,
}

impl VmConfig {
    fn take<T: DeserializeOwned>(&mut self, field: &'static str) -> Option<T> {
        self.take_if(field, |_| true)
    }

    fn take_if<T: DeserializeOwned>(
        &mut self,
        field: &'static str,
        is_valid: impl Fn(&T) -> bool,
    ) -> Option<T> {
        let value = self.unread.shift_remove(field).filter(|value| !value.is_null())?;
        let value = serde_json::from_value(value).ok().filter(is_valid);
        if value.is_none() {
            self.unusable.push(field);
        }
        value
    }

    /// The field's value, or a placeholder for the person to fill in.
    fn require<T: DeserializeOwned + ToString>(
        &mut self,
        field: &'static str,
        placeholder: &str,
    ) -> String {
        let value = self.take::<T>(field);
        if value.is_none() && !self.unusable.contains(&field) {
            self.unusable.push(field);
        }
        value.map_or_else(|| placeholder.to_owned(), |value| value.to_string())
    }

    fn not_understood(&self) -> Option<String> {
        let unknown = self.unread.keys().map(String::as_str);
        let unknown = unknown.filter(|name| !NOT_NEEDED.contains(name));
        let all: Vec<_> = self.unusable.iter().copied().chain(unknown).collect();
        let shown = all.iter().filter(|name| is_field_name(name)).take(MAX_NAMES_SHOWN);
        let mut names: Vec<_> = shown.map(ToString::to_string).collect();
        let hidden = all.len() - names.len();
        if hidden > 0 {
            names.push(format!("{hidden} not shown"));
        }
        (!names.is_empty()).then(|| names.join(", "))
    }
}

/// Such as `9.2.1`.
fn is_version(text: &str) -> bool {
    let is_number = |part: &str| is_made_of(part, 4, |c| c.is_ascii_digit());
    text.split('.').count() == 3 && text.split('.').all(is_number)
}

/// Such as `dstack-nvidia-0.5.5`.
fn is_release_name(text: &str) -> bool {
    let is_allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '.' | '-');
    text.strip_prefix("dstack-").is_some_and(|rest| is_made_of(rest, 40, is_allowed))
}

fn is_field_name(text: &str) -> bool {
    is_made_of(text, 32, |c| matches!(c, 'a'..='z' | '0'..='9' | '_'))
}

fn is_made_of(text: &str, max_length: usize, is_allowed: impl Fn(char) -> bool) -> bool {
    (1..=max_length).contains(&text.len()) && text.chars().all(is_allowed)
}

#[cfg(test)]
mod tests;
