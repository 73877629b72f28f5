//! A folder loads, or is refused with the reason.

use half::{bf16, f16};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::toy::{self, Toy};
use crate::{ask, sampled};

async fn assert_refused(toy: &Toy, reason: &str) {
    let error = toy.load().await.unwrap_err();
    assert!(error.to_string().contains(reason), "{error}");
    assert!(!error.is_bad_request(), "{error}");
}

#[tokio::test]
async fn a_folder_is_known_by_its_name_and_the_digests_of_its_files() {
    let toy = Toy::new();
    let model = toy.load().await.unwrap();
    assert_eq!(model.id(), "toy-t5");
    let digest = |name| <[u8; 32]>::from(Sha256::digest(std::fs::read(toy.path(name)).unwrap()));
    assert_eq!(model.weights_sha256(), digest("model.safetensors"));
    assert_eq!(model.tokenizer_sha256(), digest("tokenizer.json"));
    assert_eq!(model.config_sha256(), digest("config.json"));
}

#[test]
fn only_the_names_that_are_downloaded_are_built_in() {
    for name in ["google/flan-t5-small", "flan-t5-small", "google/flan-t5-base", "flan-t5-base"] {
        assert!(vin_model::is_built_in(name), "{name}");
    }
    for name in ["./flan-t5-small", "google/flan-t5-large", "google/", ".", ""] {
        assert!(!vin_model::is_built_in(name), "{name}");
    }
}

#[tokio::test]
async fn half_precision_files_give_the_same_text() {
    let toy = Toy::new();
    let expected = ask(&toy.load().await.unwrap(), "a b c", sampled(3));
    toy.save("F16", |weight| f16::from_f32(weight).to_le_bytes());
    assert_eq!(ask(&toy.load().await.unwrap(), "a b c", sampled(3)), expected);
    toy.save("BF16", |weight| bf16::from_f32(weight).to_le_bytes());
    assert_eq!(ask(&toy.load().await.unwrap(), "a b c", sampled(3)), expected);
}

#[tokio::test]
async fn a_config_that_does_not_fit_is_refused() {
    let toy = Toy::new();
    for (key, value, reason) in [
        ("model_type", json!("llama"), "not a flan-t5 model"),
        ("d_ff", json!(100), "d_ff is 100"),
        ("num_heads", json!(0), "positive multiple"),
        ("d_ff", json!(128), "wi_0.weight of shape [128, 64]"),
        ("num_layers", json!(u64::MAX), "no tensor encoder.block.1."),
        ("eos_token_id", json!(99), "below vocab_size"),
        ("relative_attention_num_buckets", json!(0), "from 4"),
    ] {
        let mut config = toy::config();
        config[key] = value;
        std::fs::write(toy.path("config.json"), config.to_string()).unwrap();
        assert_refused(&toy, reason).await;
    }
}

#[tokio::test]
async fn broken_weights_are_refused() {
    let toy = Toy::new();
    let path = toy.path("model.safetensors");
    let whole = std::fs::read(&path).unwrap();

    std::fs::write(&path, &whole[..whole.len() - 1]).unwrap();
    assert_refused(&toy, "cut short").await;
    std::fs::write(&path, "version https://git-lfs.github.com/spec/v1\n").unwrap();
    assert_refused(&toy, "git lfs pull").await;
    toy.save("F32", |weight| (weight / 0.0).to_le_bytes());
    assert_refused(&toy, "NaN").await;
    toy.save("U8", |weight| [weight as u8]);
    assert_refused(&toy, "save the model as F32").await;
    std::fs::remove_file(&path).unwrap();
    assert_refused(&toy, "no model.safetensors here").await;
}
