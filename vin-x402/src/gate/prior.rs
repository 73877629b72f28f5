//! The earlier sale that a request belongs to, or collides with.

use vin_store::{StoreError, Table, Write};

use super::answer::{Paid, Sold};
use super::call::Call;
use super::sale::Sale;
use super::store::{IDENTIFIERS, ORDERS, Record, UNCOLLECTED, identifier_key, uncollected_key};

const ID_TAKEN: &str = "this request id has been used; choose a new one";
const AUTHORIZATION_TAKEN: &str =
    "this authorization has been used for another request; sign a new one";
const IDENTIFIER_TAKEN: &str =
    "this payment identifier has been used for another request; choose a new one";

pub(super) enum Prior {
    None,
    /// An id whose sale is gone, or that never had one.
    Taken(&'static str),
    /// A sale, and what to say if it is not this request's.
    Sale(Box<Record>, &'static str),
}

impl Call<'_> {
    /// Earlier sales come before the offer and the clock: a reply that was paid for is owed at any later price or time.
    pub(super) async fn prior(&mut self) -> Result<Prior, StoreError> {
        let awaited = self.awaited.as_ref().map(|lock| lock.key).filter(|key| *key != self.key);
        for key in [self.key].into_iter().chain(awaited) {
            let Some(record) = self.gate.sales.sale(&key).await? else { continue };
            let is_voucher = key == self.key && self.header.channel().is_some();
            self.is_voucher_used = is_voucher && !self.retries_voucher(&record.sale).await?;
            if self.is_voucher_used {
                return Ok(Prior::None);
            }
            return Ok(Prior::Sale(Box::new(record), AUTHORIZATION_TAKEN));
        }
        self.is_voucher_used = false;
        self.awaited = None;
        let found = match &self.header.identifier {
            Some(id) => {
                self.linked(IDENTIFIERS, &identifier_key(self.header.payer(), id), IDENTIFIER_TAKEN)
                    .await?
            }
            None if self.is_unnamed() => self.uncollected().await?,
            None => Prior::None,
        };
        match found {
            Prior::None => self.linked(ORDERS, self.order.id.as_bytes(), ID_TAKEN).await,
            found => Ok(found),
        }
    }

    /// A buyer who has not learnt its last charge signs the same voucher again. If that is because
    /// the reply was lost, the same content is a retry. After a stream it need not be.
    async fn retries_voucher(&self, sale: &Sale) -> Result<bool, StoreError> {
        let order = &sale.order;
        if !self.repeats(sale) || !self.order.is_named && order.identifier != self.header.identifier
        {
            return Ok(false);
        }
        if !(order.is_live && order.is_unnamed) || sale.is_open() {
            return Ok(true);
        }
        let is_own = self.awaited.as_ref().is_some_and(|lock| lock.key == self.key);
        let link = uncollected_key(&self.key, &order.fingerprint);
        Ok(is_own
            || !self.gate.awaited.is_taken(&self.key)
                && self.gate.sales.get(UNCOLLECTED, &link).await?.is_some())
    }

    async fn linked(
        &self,
        table: Table,
        name: &[u8],
        taken: &'static str,
    ) -> Result<Prior, StoreError> {
        let sales = &self.gate.sales;
        let mut link = sales.get(table, name).await?;
        while let Some(key) = link {
            if !key.is_empty()
                && let Some(record) = sales.sale(&key).await?
            {
                return Ok(Prior::Sale(Box::new(record), taken));
            }
            // The sale may have been abandoned between the two reads.
            link = sales.get(table, name).await?;
            if link.as_ref() == Some(&key) {
                return Ok(Prior::Taken(taken));
            }
        }
        Ok(Prior::None)
    }

    /// A sale of the same content whose caller has gone. While that caller waits, a second request is no retry but
    /// another purchase, such as one more sample of the same prompt.
    async fn uncollected(&self) -> Result<Prior, StoreError> {
        let sales = &self.gate.sales;
        let prefix = [self.header.payer().as_slice(), &self.order.fingerprint].concat();
        let limit = (self.gate.config.max_unsettled_per_payer as usize).saturating_mul(2);
        for entry in sales.scan(UNCOLLECTED, &prefix, None, limit).await? {
            if !self.gate.awaited.is_taken(&entry.value)
                && let Some(record) = sales.sale(&entry.value).await?
            {
                return Ok(Prior::Sale(Box::new(record), ID_TAKEN));
            }
        }
        Ok(Prior::None)
    }

    /// Becomes the request that waits for an unnamed sale, unless another does or has had its reply.
    pub(super) async fn adopt(&mut self, sale: &Sale) -> Result<bool, StoreError> {
        if self.awaited.as_ref().is_some_and(|lock| lock.key == sale.key()) {
            return Ok(true);
        }
        let Ok(lock) = self.gate.awaited.take(sale.key()) else { return Ok(false) };
        let key = uncollected_key(&lock.key, &sale.order.fingerprint);
        let link = self.gate.sales.get(UNCOLLECTED, &key).await?;
        self.awaited = link.map(|_| lock);
        Ok(self.awaited.is_some())
    }

    /// Marks an unnamed sale as collected, after the answer. If that is lost, the payer gets one
    /// reply twice, which is better than paying twice.
    pub(super) fn hand_over(&mut self, paid: Paid) -> Sold {
        let sold = Sold::new(paid, self.header.version);
        let Some(lock) = self.awaited.take() else { return sold };
        let gate = self.gate.clone();
        let key = uncollected_key(&lock.key, &self.order.fingerprint);
        self.gate.tasks.spawn(async move {
            if let Err(error) = gate.sales.commit(vec![Write::delete(UNCOLLECTED, key)]).await {
                tracing::warn!(%error, "a reply that was handed over is still listed as uncollected");
            }
            drop(lock);
        });
        sold
    }
}
