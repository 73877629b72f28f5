//! Runs the target that `VIN_FUZZ_TARGET` names under libFuzzer. Start it with `tests/fuzz/run`.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs};

use libfuzzer_sys::{fuzz_mutator, fuzz_target, fuzzer_mutate};
use serde_json::{Value, json};
use vin_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("VIN_FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        eprintln!(
            "error: {name:?} is not a target; choose from {:?}",
            TARGETS.each_ref().map(|target| target.name)
        );
        std::process::exit(2)
    })
});

fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.run)(input);
});

// Most changes to the bytes of JSON end in a syntax error, so three in four change one value instead.
fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    let changed = (!seed.is_multiple_of(4))
        .then(|| change_one_value(&data[..size], seed as usize / 4))
        .flatten();
    let Some(text) = changed.filter(|text| text.len() <= max_size) else {
        return fuzzer_mutate(data, size, max_size);
    };
    data[..text.len()].copy_from_slice(text.as_bytes());
    text.len()
});

fn write_seeds() {
    let seeds = (TARGET.seeds)();
    let Some(corpus) = env::var_os("VIN_FUZZ_CORPUS").map(PathBuf::from) else { return };
    for (index, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus is writable");
    }
}

fn change_one_value(text: &[u8], mut dice: usize) -> Option<String> {
    let mut roll = |sides: usize| {
        let face = dice % sides;
        dice /= sides;
        face
    };
    let mut document: Value = serde_json::from_slice(text).ok()?;
    let places = places(&document, "");
    let other = document.pointer(&places[roll(places.len())])?.clone();
    let value = document.pointer_mut(&places[roll(places.len())])?;
    let edges = json!([
        null,
        true,
        "",
        [],
        {},
        0,
        -1,
        0.5,
        1e300,
        u32::MAX,
        (1_u64 << 53) - 1,
        i64::MIN,
        10_u64.pow(19)
    ]);
    *value = match (roll(6), value.take()) {
        (0, _) => other,
        (1, _) => edges[roll(edges.as_array()?.len())].clone(),
        (_, Value::String(text)) => String::from_utf8_lossy(&mutated(text.as_bytes(), 64)).into(),
        (_, Value::Number(number)) => {
            serde_json::from_slice(&mutated(number.to_string().as_bytes(), 8)).ok()?
        }
        (2, Value::Array(items)) => {
            items.iter().enumerate().map(|(at, item)| (at.to_string(), item.clone())).collect()
        }
        (3, Value::Array(items)) => items.into_iter().skip(1).collect(),
        (_, Value::Array(items)) => items.into_iter().chain([other]).collect(),
        (2, Value::Object(members)) => members.into_values().collect(),
        (3, Value::Object(mut members)) => {
            members.insert(String::from_utf8_lossy(&mutated(b"", 32)).into(), other);
            members.into()
        }
        (_, Value::Object(mut members)) => {
            members.shift_remove(&members.keys().nth(roll(members.len().max(1)))?.clone());
            members.into()
        }
        (_, flag) => (flag != true).into(),
    };
    Some(document.to_string())
}

fn mutated(bytes: &[u8], room: usize) -> Vec<u8> {
    let mut buffer = [bytes, &vec![0; room]].concat();
    let size = fuzzer_mutate(&mut buffer, bytes.len(), bytes.len() + room);
    buffer.truncate(size);
    buffer
}

/// The JSON pointer of every part of a value.
fn places(value: &Value, at: &str) -> Vec<String> {
    let step = |name: &str, child| {
        places(child, &format!("{at}/{}", name.replace('~', "~0").replace('/', "~1")))
    };
    let members =
        value.as_object().into_iter().flatten().flat_map(|(name, child)| step(name, child));
    let items = value
        .as_array()
        .into_iter()
        .flatten()
        .enumerate()
        .flat_map(|(n, child)| step(&n.to_string(), child));
    members.chain(items).chain([at.to_owned()]).collect()
}
