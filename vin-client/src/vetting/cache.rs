//! The nodes that were vetted a moment ago. A node makes few quotes a minute, for all its callers together.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::vetted::Vetted;
use crate::NodeUrl;

const KEPT_FOR: Duration = Duration::from_secs(60);

/// Locked while its node is examined, so that calls which come together share one quote.
type Slot = Arc<tokio::sync::Mutex<Option<(Vetted, Instant)>>>;

#[derive(Clone, Default)]
pub(crate) struct VettedCache(Arc<Mutex<HashMap<NodeUrl, Slot>>>);

impl VettedCache {
    /// A recent result that `is_enough`, or else that of `examine`. A failure is not remembered.
    pub(super) async fn recall_or<E>(
        &self,
        node: &NodeUrl,
        now: Instant,
        is_enough: impl Fn(&Vetted) -> bool,
        examine: impl Future<Output = Result<Vetted, E>>,
    ) -> Result<Vetted, E> {
        let mut held = self.slot(node, now).lock_owned().await;
        if let Some(vetted) = recent(*held, now).filter(is_enough) {
            return Ok(vetted);
        }
        let vetted = examine.await?;
        *held = Some((vetted, now));
        Ok(vetted)
    }

    /// Drops this result, unless another call has replaced it already.
    pub(crate) async fn forget(&self, node: &NodeUrl, stale: Vetted) {
        self.slot(node, Instant::now()).lock_owned().await.take_if(|(held, _)| *held == stale);
    }

    fn slot(&self, node: &NodeUrl, now: Instant) -> Slot {
        let mut slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !slots.contains_key(node) {
            slots.retain(|_, slot| {
                Arc::get_mut(slot).is_none_or(|idle| recent(*idle.get_mut(), now).is_some())
            });
        }
        slots.entry(node.clone()).or_default().clone()
    }
}

fn recent(held: Option<(Vetted, Instant)>, now: Instant) -> Option<Vetted> {
    held.filter(|(_, at)| now.duration_since(*at) < KEPT_FOR).map(|(vetted, _)| vetted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_result_holds_for_a_minute_and_for_its_own_node() {
        let cache = VettedCache::default();
        let node_key = vin_core::SecretKey::from_seed(&[1; 32]).public();
        let vetted = Vetted { node_key, encryption_key: None, is_attested: true };
        let [one, other] = ["http://one.test", "http://other.test"].map(|it| it.parse().unwrap());
        let start = Instant::now();
        let recalled = async |node, seconds| {
            let now = start + Duration::from_secs(seconds);
            cache.recall_or(node, now, |_| true, async { Err(()) }).await.ok()
        };

        cache.recall_or(&one, start, |_| true, async { Ok::<_, ()>(vetted) }).await.unwrap();
        assert_eq!(recalled(&other, 59).await, None);
        assert_eq!(recalled(&one, 59).await, Some(vetted));
        assert_eq!(recalled(&one, 60).await, None);
    }
}
