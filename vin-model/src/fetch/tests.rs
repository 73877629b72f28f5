//! The downloader against a hub on loopback.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::download::ATTEMPTS;
use super::*;

const CONTENT: &str = "hello world";
const TINY: Release = Release {
    id: "google/tiny",
    pins: &[Pin {
        name: WEIGHTS,
        bytes: 11,
        sha256: "b94d27b9934d3e08a52e52d7da7dabfac484efe37a5380ee9088f7ace2efcde9",
    }],
};

const WHOLE: &str = "200 OK\r\ncontent-length: 11\r\n\r\nhello world";
const CUT: &str = "200 OK\r\ncontent-length: 11\r\n\r\nhello";
const REST: &str =
    "206 Partial Content\r\ncontent-range: bytes 5-10/11\r\ncontent-length: 6\r\n\r\n world";
const BUSY: &str = "503 Service Unavailable\r\ncontent-length: 0\r\n\r\n";

/// A cache, and a hub that gives scripted replies and keeps the requests.
struct Rig {
    cache: TempDir,
    endpoint: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Rig {
    async fn new(replies: &[&'static str]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://user:secret@{}/mirror/", listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let (seen, mut replies) = (requests.clone(), VecDeque::from(replies.to_vec()));
        tokio::spawn(async move {
            loop {
                let mut stream = BufReader::new(listener.accept().await.unwrap().0);
                let mut request = String::new();
                while !request.ends_with("\r\n\r\n")
                    && stream.read_line(&mut request).await.unwrap() > 0
                {}
                seen.lock().unwrap().push(request);
                // With no reply left, the connection just closes.
                if let Some(reply) = replies.pop_front() {
                    let reply = format!(
                        "HTTP/1.1 {}",
                        reply.replacen("\r\n", "\r\nconnection: close\r\n", 1)
                    );
                    stream.write_all(reply.as_bytes()).await.unwrap();
                }
            }
        });
        Self { cache: tempfile::tempdir().unwrap(), endpoint, requests }
    }

    async fn fetch(&self) -> Result<ModelFiles, ModelError> {
        TINY.fetch(self.cache.path(), &self.endpoint, Duration::ZERO).await
    }

    fn path(&self, name: &str) -> PathBuf {
        self.cache.path().join("models/tiny").join(name)
    }

    fn leave(&self, name: &str, content: &str) {
        std::fs::create_dir_all(self.path("")).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    fn weights(&self) -> Option<String> {
        std::fs::read_to_string(self.path(WEIGHTS)).ok()
    }

    fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

#[tokio::test]
async fn a_model_is_downloaded_once_through_a_redirect() {
    let rig =
        Rig::new(&["302 Found\r\nlocation: /storage\r\ncontent-length: 0\r\n\r\n", WHOLE]).await;
    rig.fetch().await.unwrap();
    assert_eq!(rig.fetch().await.unwrap().id, "google/tiny");
    assert_eq!(rig.weights().unwrap(), CONTENT);
    let [first, second] = &rig.requests()[..] else { panic!("{:?}", rig.requests()) };
    assert!(first.starts_with("GET /mirror/google/tiny/resolve/main/model.safetensors "));
    assert!(second.starts_with("GET /storage "));
}

#[tokio::test]
async fn nodes_that_start_together_share_one_download() {
    let rig = Rig::new(&[BUSY, WHOLE]).await;
    tokio::try_join!(rig.fetch(), rig.fetch(), rig.fetch()).unwrap();
    assert_eq!((rig.weights().unwrap().as_str(), rig.requests().len()), (CONTENT, 2));
}

#[tokio::test]
async fn a_cut_download_resumes_where_it_broke() {
    let rig = Rig::new(&[CUT, BUSY, REST]).await;
    rig.fetch().await.unwrap();
    assert_eq!(rig.weights().unwrap(), CONTENT);
    assert!(rig.requests()[2].contains("range: bytes=5-\r\n"));
}

#[tokio::test]
async fn a_server_without_ranges_starts_over() {
    let rig = Rig::new(&["200 OK\r\n\r\nhello", WHOLE]).await;
    rig.fetch().await.unwrap();
    assert_eq!(rig.weights().unwrap(), CONTENT);
}

#[tokio::test]
async fn a_bad_leftover_is_thrown_away() {
    let rig = Rig::new(&[REST, WHOLE]).await;
    rig.leave("model.safetensors.part", "HELLO");
    rig.fetch().await.unwrap();
    assert_eq!(rig.weights().unwrap(), CONTENT);
}

#[tokio::test]
async fn a_cached_file_of_the_wrong_size_is_downloaded_again() {
    let rig = Rig::new(&[WHOLE]).await;
    rig.leave(WEIGHTS, "hello");
    rig.fetch().await.unwrap();
    assert_eq!(rig.weights().unwrap(), CONTENT);
}

#[tokio::test]
async fn other_bytes_than_the_pinned_ones_are_never_kept() {
    for reply in
        ["200 OK\r\ncontent-length: 11\r\n\r\nHELLO WORLD", "200 OK\r\n\r\nhello world and more"]
    {
        let rig = Rig::new(&[reply]).await;
        let message = rig.fetch().await.unwrap_err().to_string();
        assert!(message.contains("not the pinned b94d27"), "{message}");
        assert!(rig.weights().is_none());
        assert!(!rig.path("model.safetensors.part").exists());
    }
}

#[tokio::test]
async fn a_hub_that_stays_down_is_named_with_the_ways_out() {
    let rig = Rig::new(&[CUT]).await;
    let message = rig.fetch().await.unwrap_err().to_string();
    assert!(message.contains("from http://127.0.0.1:"), "{message}");
    assert!(message.contains("HF_ENDPOINT"), "{message}");
    assert!(!message.contains("secret"), "{message}");
    assert_eq!((rig.weights(), rig.requests().len()), (None, ATTEMPTS as usize));
}

#[tokio::test]
async fn a_missing_file_is_not_asked_for_twice() {
    let rig = Rig::new(&["404 Not Found\r\ncontent-length: 0\r\n\r\n"]).await;
    assert!(rig.fetch().await.unwrap_err().to_string().contains("404 Not Found"));
    assert_eq!(rig.requests().len(), 1);
}

#[tokio::test]
async fn an_unusable_cache_or_endpoint_names_its_variable() {
    let rig = Rig::new(&[]).await;
    let error = TINY.fetch(rig.cache.path(), "mirror.example", Duration::ZERO).await.unwrap_err();
    assert!(error.to_string().starts_with("HF_ENDPOINT is not a URL"));
    rig.leave("file", "");
    let error = TINY.fetch(&rig.path("file"), &rig.endpoint, Duration::ZERO).await.unwrap_err();
    assert!(error.to_string().contains("set VIN_CACHE_DIR"));
}

#[tokio::test]
async fn a_mistyped_name_gets_a_suggestion() {
    assert!(
        fetch("flan-t5-smal")
            .await
            .unwrap_err()
            .to_string()
            .ends_with("did you mean \"flan-t5-small\"?")
    );
}

#[test]
fn a_file_that_changed_in_the_cache_is_caught_as_it_is_loaded() {
    let folder = tempfile::tempdir().unwrap();
    let config = r#"{"model_type": "t5", "feed_forward_proj": "gated-gelu", "tie_word_embeddings": false, "vocab_size": 9,
        "d_model": 64, "d_ff": 64, "d_kv": 64, "num_heads": 1, "num_layers": 1, "layer_norm_epsilon": 1e-6,
        "relative_attention_num_buckets": 32, "decoder_start_token_id": 0, "eos_token_id": 1}"#;
    std::fs::write(folder.path().join(CONFIG), config).unwrap();
    std::fs::write(folder.path().join(WEIGHTS), "HELLO WORLD").unwrap();
    for (pins, damaged) in [(TINY.pins, WEIGHTS), (RELEASES[0].pins, CONFIG)] {
        let files = ModelFiles { id: String::new(), folder: folder.path().to_owned(), pins };
        let error = crate::Model::load(&files).unwrap_err();
        assert!(matches!(&error, ModelError::Damaged(path) if path.ends_with(damaged)), "{error}");
    }
}
