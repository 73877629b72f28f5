//! The arithmetic, pinned to the bit. If a hash here has to change, so does [`ARITHMETIC`].
//!
//! CI runs these again under `qemu-x86_64 -cpu Nehalem`, which has neither AVX2 nor FMA, with
//! another number of threads: `cargo test -p vin-model --lib -- --include-ignored pinned_bits`.

// These tests need the logits, which are private, and so cannot live beside the toy.
#[path = "../../tests/engine/toy.rs"]
mod toy;

use sha2::{Digest, Sha256};

use super::*;
use crate::obscenity::OBSCENITIES;
use toy::Toy;

/// Of the logits before each token of each answer, with the prompt's own tokens as the answer.
fn hash_logits(model: &Model, prompts: &[&str], steps: usize) -> String {
    let mut hasher = Sha256::new();
    for prompt in prompts {
        let prompt = model.vocabulary.encode(prompt).unwrap();
        let mut answer = Answer::start(&model.network, &model.vocabulary, &prompt);
        for token in prompt.iter().cycle().take(steps) {
            answer.logits().iter().for_each(|logit| hasher.update(logit.to_le_bytes()));
            answer.push(*token);
        }
    }
    hex::encode(hasher.finalize())
}

/// Of one answer for each seed, greedy and sampled in turn.
fn hash_answers(model: &Model, prompt: &str, seeds: u64, max_tokens: usize) -> String {
    let settings = [(0.0, 1.0), (1.0, 1.0), (0.7, 0.9), (3.0, 0.99)];
    let mut hasher = Sha256::new();
    for (seed, (temperature, top_p)) in (0..seeds).zip(settings.into_iter().cycle()) {
        let sampling = Sampling { temperature, top_p, seed, max_tokens };
        hasher.update(model.generate(prompt, &sampling, &|_| true).unwrap().text + "\n");
    }
    hex::encode(hasher.finalize())
}

#[test]
fn the_name_stands_for_one_list_of_obscenities() {
    let words: Vec<&str> = OBSCENITIES.split_ascii_whitespace().collect();
    assert_eq!(ARITHMETIC, "w8a16-g64-v2");
    assert_eq!(
        hex::encode(Sha256::digest(words.join(" "))),
        "41e685a4d06436f3bdaf3eeb0e1addf96db15208b8bddd051debe0a58b572d56"
    );
}

#[tokio::test]
async fn the_toy_model_gives_the_pinned_bits() {
    let model = Toy::new().load().await.unwrap();
    // The long one reaches every position bucket, and leaves its last tile part empty.
    let logits = hash_logits(&model, &["a", "f e d c b", &"a b c d e f c ".repeat(21)], 140);
    let answers = hash_answers(&model, "a b c", 40, 50);
    let model = Toy::foul_mouthed().load().await.unwrap();
    let filtered = hash_answers(&model, "a", 200, 50);
    assert_eq!(
        [logits, answers, filtered],
        [
            "564eba8b24f7adba4d611f3bea91781c5c7f4be25a4d96c6dd0bca95dc1ff021",
            "638785f7dbe88a9fb215b3cea7b2374ca304ada553dc573d51d4bb158caf8af6",
            "397c1a3a17d9e5a44b728305d03bbc3caebc4c9560e07b39c9bfc850ef281f54"
        ]
    );
    #[cfg(target_arch = "x86_64")]
    emulated::describe_cpu();
}

#[tokio::test]
#[ignore = "needs google/flan-t5-small (a 308 MB download)"]
async fn the_default_model_gives_the_pinned_bits() {
    let model = Model::load(&crate::fetch(crate::DEFAULT_MODEL).await.unwrap()).unwrap();
    let passage =
        "The helmet is in locker 41. The rope is in locker 17. Which locker holds the rope?";
    let logits = hash_logits(&model, &[passage], 12);
    let answers = hash_answers(&model, "Write a haiku about rain.", 4, 12);
    assert_eq!(
        [logits, answers],
        [
            "9eef2838d574b261ccc846d652964712a6ed895af9af1e17a31a3b11adba6067",
            "f72b059d9eb005bdc3cf71839d93a5fd309b78fc708886b50443f84a8bcbb7ec"
        ]
    );
    #[cfg(target_arch = "x86_64")]
    emulated::describe_cpu();
}

#[cfg(target_arch = "x86_64")]
mod emulated {
    use std::process::Command;

    /// Says where a pinned test passed, so that an emulator that hides nothing is noticed.
    pub(super) fn describe_cpu() {
        let avx2 = is_x86_feature_detected!("avx2");
        let fma = is_x86_feature_detected!("fma");
        println!("pinned with avx2={avx2} fma={fma} threads={}.", rayon::current_num_threads());
    }

    #[tokio::test]
    #[ignore = "needs qemu-x86_64 (Debian's qemu-user) and google/flan-t5-small (a 308 MB download)"]
    async fn an_old_cpu_with_another_thread_count_gives_the_pinned_bits() {
        // Downloaded here, at full speed.
        crate::fetch(crate::DEFAULT_MODEL).await.unwrap();
        let threads = if rayon::current_num_threads() == 3 { 5 } else { 3 };
        let run = Command::new("qemu-x86_64")
            .args(["-cpu", "Nehalem"])
            .arg(std::env::current_exe().unwrap())
            .args(["model_gives_the_pinned_bits", "--include-ignored", "--show-output"])
            .env("RAYON_NUM_THREADS", threads.to_string())
            .output()
            .expect("cannot run qemu-x86_64; install qemu-user");
        let output = String::from_utf8_lossy(&run.stdout) + String::from_utf8_lossy(&run.stderr);
        assert!(run.status.success(), "{output}");
        let expected = format!("pinned with avx2=false fma=false threads={threads}.");
        assert_eq!(output.matches(&expected).count(), 2, "{output}");
    }
}
