//! A model folder with random weights and a vocabulary of a few words.

use std::path::PathBuf;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use serde_json::{Map, Value, json};
use tempfile::TempDir;
use vin_model::{Model, ModelError};

const MARKERS: [&str; 4] = ["<pad>", "</s>", "<unk>", "<extra_id_0>"];
/// As in flan-t5, the model has more ids than the tokenizer has tokens.
const IDS: usize = 19;
const WIDTH: usize = 64;

pub(crate) struct Toy(TempDir);

impl Toy {
    pub(crate) fn new() -> Self {
        Self::with_pieces(&["▁", "▁a", "▁b", "▁c", "▁d", "▁e", "▁f"])
    }

    /// Its pieces spell obscenities, and "class", "assess" and "Dickens".
    pub(crate) fn foul_mouthed() -> Self {
        Self::with_pieces(&[
            "▁", "▁a", "▁ass", "▁cl", "▁Dick", "▁F", "▁SHIT", "-", "ass", "ens", "es", "ess", "s",
            "uck",
        ])
    }

    pub(crate) fn with_pieces(pieces: &[&str]) -> Self {
        let toy = Self(tempfile::tempdir().unwrap());
        std::fs::create_dir(toy.path("")).unwrap();
        std::fs::write(toy.path("config.json"), config().to_string()).unwrap();
        std::fs::write(toy.path("tokenizer.json"), tokenizer(pieces).to_string()).unwrap();
        toy.save("F32", f32::to_le_bytes);
        toy
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("toy-t5").join(name)
    }

    pub(crate) async fn load(&self) -> Result<Model, ModelError> {
        Model::load(&vin_model::fetch(self.path("").to_str().unwrap()).await?)
    }

    /// Writes the same weights again, each as `encode` spells it.
    pub(crate) fn save<const BYTES: usize>(&self, dtype: &str, encode: fn(f32) -> [u8; BYTES]) {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let mut header = Map::new();
        let mut data = Vec::new();
        for (name, shape) in shapes() {
            let start = data.len();
            for _ in 0..shape.iter().product() {
                // Multiples of 1/256 below ½, which F16 and BF16 hold exactly.
                data.extend(encode(f32::from(random.next_u32() as i8) / 256.0));
            }
            let entry =
                json!({"dtype": dtype, "shape": shape, "data_offsets": [start, data.len()]});
            header.insert(format!("{name}.weight"), entry);
        }
        let header = serde_json::to_vec(&header).unwrap();
        let file = [&(header.len() as u64).to_le_bytes()[..], &header, &data].concat();
        std::fs::write(self.path("model.safetensors"), file).unwrap();
    }
}

pub(crate) fn config() -> Value {
    json!({
        "model_type": "t5", "feed_forward_proj": "gated-gelu", "tie_word_embeddings": false, "vocab_size": IDS,
        "d_model": WIDTH, "d_ff": WIDTH, "d_kv": WIDTH / 2, "num_heads": 2, "num_layers": 1,
        "layer_norm_epsilon": 1e-6, "relative_attention_num_buckets": 32, "decoder_start_token_id": 0, "eos_token_id": 1,
    })
}

fn tokenizer(pieces: &[&str]) -> Value {
    let vocab: Vec<_> = MARKERS.iter().chain(pieces).map(|piece| (piece, -1.0)).collect();
    let marker = |id: usize| {
        json!({"id": id, "content": MARKERS[id], "special": true,
               "single_word": false, "lstrip": false, "rstrip": false, "normalized": false})
    };
    json!({
        "version": "1.0",
        "truncation": {"max_length": 8, "strategy": "LongestFirst", "stride": 0},
        "added_tokens": ([0, 1, 2, 3].map(marker)),
        "pre_tokenizer": {"type": "Metaspace", "replacement": "▁"},
        "model": {"type": "Unigram", "unk_id": 2, "vocab": vocab},
    })
}

fn shapes() -> Vec<(String, Vec<usize>)> {
    let attention = |kind: &str| ["q", "k", "v", "o"].map(|part| format!("{kind}.{part}")).to_vec();
    let feed_forward =
        || ["wi_0", "wi_1", "wo"].map(|part| format!("DenseReluDense.{part}")).to_vec();
    let encoder = vec![attention("SelfAttention"), feed_forward()];
    let decoder = vec![attention("SelfAttention"), attention("EncDecAttention"), feed_forward()];

    let mut shapes =
        vec![("shared".to_owned(), vec![IDS, WIDTH]), ("lm_head".to_owned(), vec![IDS, WIDTH])];
    for (stack, layers) in [("encoder", encoder), ("decoder", decoder)] {
        shapes.push((format!("{stack}.final_layer_norm"), vec![WIDTH]));
        shapes.push((
            format!("{stack}.block.0.layer.0.SelfAttention.relative_attention_bias"),
            vec![32, 2],
        ));
        for (index, matrices) in layers.iter().enumerate() {
            let layer = format!("{stack}.block.0.layer.{index}");
            shapes.push((format!("{layer}.layer_norm"), vec![WIDTH]));
            shapes.extend(
                matrices.iter().map(|matrix| (format!("{layer}.{matrix}"), vec![WIDTH, WIDTH])),
            );
        }
    }
    shapes
}
