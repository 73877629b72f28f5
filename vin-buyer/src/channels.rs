//! A buyer's `batch-settlement` channels, one file each.
//!
//! A channel takes one call at a time, so a run holds a lock beside the file while it uses one.
//! Calls in parallel each get a channel of their own.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vin_core::Digest;
use vin_support::files;
use vin_x402::{Amount, B256, Channel, ChargeError, Payer, Quote, SignError, SignedPayment, Token};

use crate::BaseUrl;
use crate::read_cache::ReadCache;
use crate::state_files::{open_lock, short};

const SCHEMA: &str = "vin.channel.v0";
/// Where the seller suggests no deposit.
const CEILINGS_IN_A_DEPOSIT: u128 = 10;
/// One deposit takes no more than this part of the room under the cap, which leaves some for others.
const SHARES: u128 = 4;

/// A folder of channels. Any number of processes may share one.
#[derive(Clone, Debug)]
pub struct Channels {
    folder: PathBuf,
    /// Each voucher looks at every channel, and a burst of calls leaves hundreds. Without this
    /// cache, each would open and parse them all.
    listed: Arc<ReadCache<SavedChannel>>,
}

/// A channel with a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedChannel {
    schema: String,
    /// The seller.
    pub node: BaseUrl,
    /// The name and version in the token's EIP-712 domain, and its decimals.
    token: (String, String, u8),
    /// The buyer's own account of it.
    #[serde(flatten)]
    pub channel: Channel,
    /// The unfinished purchase whose charge is not booked yet.
    pub purchase: Option<String>,
    /// Whether the node counts more than the receipts support. It then takes no more calls.
    pub is_disputed: bool,
}

/// The sole right to change one channel.
#[derive(Debug)]
pub struct HeldChannel {
    path: PathBuf,
    /// As it is on disk, until it is changed and saved.
    pub saved: SavedChannel,
    _lock: File,
}

/// A voucher that is on record.
#[derive(Debug)]
pub struct RecordedVoucher {
    /// Keep it until the charge is booked.
    pub held: HeldChannel,
    /// What to send.
    pub payment: SignedPayment,
    /// What that also deposits.
    pub deposit: Amount,
}

/// What a voucher is wanted for.
#[derive(Clone, Copy)]
pub struct VoucherRequest<'a> {
    /// The seller.
    pub node: &'a BaseUrl,
    /// Its offer.
    pub quote: &'a Quote,
    /// Who pays.
    pub payer: &'a Payer,
    /// The most that all channels in this token may hold.
    pub max_deposit: Amount,
    /// The channel of a voucher that this one replaces. On another, the node could claim both.
    pub replacing: Option<B256>,
}

/// A channel could not be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChannelError {
    /// A file or the folder cannot be read or written, or is damaged.
    #[error("cannot use the channel at {}: {cause}", path.display())]
    Io {
        /// Where.
        path: PathBuf,
        /// Why.
        cause: io::Error,
    },
    /// The call needs a deposit that the cap does not allow.
    #[error(
        "not paying: the call needs a deposit of {}, and channels already hold {} of the {} allowed",
        needed.to_decimal(*decimals), locked.to_decimal(*decimals), limit.to_decimal(*decimals)
    )]
    OverCap {
        /// The least that would do.
        needed: Amount,
        /// What all channels in this token hold.
        locked: Amount,
        /// The cap.
        limit: Amount,
        /// The token's decimals.
        decimals: u8,
    },
    /// The node's account of a channel is not what its receipts support.
    #[error("not paying on the channel {id}: {cause}")]
    Disputed {
        /// The channel, which takes no more calls.
        id: B256,
        /// How they differ.
        cause: ChargeError,
    },
    /// The voucher could not be signed.
    #[error(transparent)]
    Sign(#[from] SignError),
}

impl Channels {
    /// The channels in `state_dir`.
    pub fn at(state_dir: &Path) -> Self {
        Self { folder: state_dir.join("channels"), listed: Arc::default() }
    }

    /// Every channel, or those with one node.
    pub fn list(&self, node: Option<&BaseUrl>) -> Result<Vec<SavedChannel>, ChannelError> {
        let prefix = node.map(prefix).unwrap_or_default();
        let entries = match self.folder.read_dir() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(failed(&self.folder))?,
        };
        let mut all = Vec::new();
        for entry in entries {
            let entry = entry.map_err(failed(&self.folder))?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(&prefix) && name.ends_with(".json") && !name.starts_with('.') {
                all.push(self.listed.get(entry.path(), read)?);
            }
        }
        all.sort_by_cached_key(|saved| (saved.node.to_string(), saved.channel.config.salt));
        Ok(all)
    }

    /// Signs a voucher on the fullest free channel, or on a new one, with any deposit that it needs.
    ///
    /// `purchase` keeps the channel for itself after this run, for as long as `is_unfinished` says.
    pub fn sign_voucher(
        &self,
        wanted: VoucherRequest<'_>,
        purchase: Option<&str>,
        is_unfinished: impl Fn(&str) -> bool,
    ) -> Result<RecordedVoucher, ChannelError> {
        let VoucherRequest { quote, payer, .. } = wanted;
        let is_free = |saved: &SavedChannel| {
            !(saved.is_disputed || saved.channel.is_withdrawing)
                && saved.channel.takes(quote)
                && saved.channel.config.payer == payer.address()
                && !saved.purchase.as_deref().is_some_and(&is_unfinished)
        };
        let mut known = self.list(Some(wanted.node))?;
        known.sort_by_cached_key(|SavedChannel { channel, .. }| {
            std::cmp::Reverse((Some(channel.id()) == wanted.replacing, channel.left()))
        });
        let mut free = None;
        for saved in known.iter().filter(|saved| is_free(saved)) {
            free = self.try_hold(saved)?.filter(|held| is_free(&held.saved));
            if free.is_some() {
                break;
            }
        }
        fs::create_dir_all(&self.folder).map_err(failed(&self.folder))?;
        let left = free.as_ref().map_or(Amount::ZERO, |held| held.saved.channel.left());
        let needed = quote.amount().saturating_sub(left);
        // Held until the deposit is on disk, so that runs in parallel share the cap.
        let cap_lock = self.folder.join(".lock");
        let _alone = (needed != Amount::ZERO).then(|| wait_for(&cap_lock)).transpose()?;
        let deposit = if needed == Amount::ZERO { needed } else { self.deposit(wanted, needed)? };
        let limit = free.as_ref().and_then(|held| held.saved.channel.deposit_limit);
        let deposit = limit.map_or(deposit, |limit| deposit.min(limit).max(needed));
        let mut held = match free {
            Some(held) => held,
            None => self.open(wanted)?,
        };
        let channel = &mut held.saved.channel;
        let payment = payer.sign_voucher(quote, channel, deposit, vin_support::now())?;
        held.saved.purchase = purchase.map(str::to_owned);
        held.save()?;
        Ok(RecordedVoucher { held, payment, deposit })
    }

    /// The channel that an unfinished purchase has kept, if it still has one.
    pub fn kept_by(
        &self,
        node: &BaseUrl,
        id: B256,
        purchase: &str,
    ) -> Result<Option<HeldChannel>, ChannelError> {
        let path = self.path(node, id);
        if !path.exists() || read(&path)?.purchase.as_deref() != Some(purchase) {
            return Ok(None);
        }
        // Another run holds it only for as long as it takes to see that it is kept.
        let _lock = wait_for(&path.with_extension("lock"))?;
        Ok(Some(HeldChannel { saved: read(&path)?, path, _lock }))
    }

    /// `None` if a run is using it.
    pub fn try_hold(&self, saved: &SavedChannel) -> Result<Option<HeldChannel>, ChannelError> {
        let path = self.path(&saved.node, saved.channel.id());
        let lock = open_lock(&path.with_extension("lock")).map_err(failed(&path))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(HeldChannel { saved: read(&path)?, path, _lock: lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(failed(&path)(error)),
        }
    }

    fn deposit(&self, wanted: VoucherRequest<'_>, needed: Amount) -> Result<Amount, ChannelError> {
        let VoucherRequest { quote, max_deposit: limit, .. } = wanted;
        let token = quote.token();
        let all = self.list(None)?.into_iter().map(|saved| saved.channel);
        let in_token =
            all.filter(|it| (it.network, it.config.token) == (token.network, token.address));
        let locked = in_token.fold(Amount::ZERO, |sum, it| sum.saturating_add(it.locked()));
        let room = limit.saturating_sub(locked);
        if needed > room {
            return Err(ChannelError::OverCap { needed, locked, limit, decimals: token.decimals });
        }
        let usual = quote.amount().units().saturating_mul(CEILINGS_IN_A_DEPOSIT);
        let suggested = quote.suggested_deposit().map_or(usual, Amount::units);
        Ok(Amount::from_units(suggested.min(room.units() / SHARES)).max(needed))
    }

    fn open(
        &self,
        VoucherRequest { node, quote, payer, .. }: VoucherRequest<'_>,
    ) -> Result<HeldChannel, ChannelError> {
        let channel = payer.open(quote)?;
        let Token { name, version, decimals, .. } = quote.token().clone();
        let saved = SavedChannel {
            schema: SCHEMA.to_owned(),
            node: node.clone(),
            token: (name, version, decimals),
            channel,
            purchase: None,
            is_disputed: false,
        };
        let path = self.path(node, channel.id());
        Ok(HeldChannel { _lock: wait_for(&path.with_extension("lock"))?, path, saved })
    }

    fn path(&self, node: &BaseUrl, id: B256) -> PathBuf {
        self.folder.join(format!("{}-{id:x}.json", prefix(node)))
    }
}

impl SavedChannel {
    /// The token that it holds.
    pub fn token(&self) -> Token {
        let (name, version, decimals) = &self.token;
        Token::new(self.channel.network, self.channel.config.token, name, version, *decimals)
    }
}

impl RecordedVoucher {
    /// Takes the deposit off the record again. Only for a payment that was never sent.
    pub fn discard(mut self) -> Result<(), ChannelError> {
        let channel = &mut self.held.saved.channel;
        channel.balance = channel.balance.saturating_sub(self.deposit);
        self.held.save()
    }
}

impl HeldChannel {
    /// On disk when this returns.
    pub fn save(&self) -> Result<(), ChannelError> {
        let bytes = serde_json::to_vec_pretty(&self.saved).map_err(io::Error::from);
        bytes.and_then(|bytes| files::replace(&self.path, &bytes)).map_err(failed(&self.path))
    }

    /// Ends the channel's call with a change to its account. If the node's figure is refused, the
    /// channel takes no more calls.
    pub fn conclude<T>(
        mut self,
        change: impl FnOnce(&mut Channel) -> Result<T, ChargeError>,
    ) -> Result<T, ChannelError> {
        let changed = change(&mut self.saved.channel);
        self.saved.purchase = None;
        self.saved.is_disputed |= changed.is_err();
        self.save()?;
        changed.map_err(|cause| ChannelError::Disputed { id: self.saved.channel.id(), cause })
    }
}

fn read(path: &Path) -> Result<SavedChannel, ChannelError> {
    let read = || {
        let json: serde_json::Value = serde_json::from_slice(&fs::read(path)?)?;
        if json.get("schema").is_some_and(|schema| schema != SCHEMA) {
            return Err(io::Error::other("its format needs a newer release"));
        }
        Ok(serde_json::from_value(json)?)
    };
    read().map_err(failed(path))
}

fn wait_for(lock: &Path) -> Result<File, ChannelError> {
    open_lock(lock).and_then(|file| file.lock().map(|()| file)).map_err(failed(lock))
}

fn prefix(node: &BaseUrl) -> String {
    short(Digest::of(node.to_string()))
}

fn failed(path: &Path) -> impl Fn(io::Error) -> ChannelError {
    move |cause| ChannelError::Io { path: path.to_owned(), cause }
}
