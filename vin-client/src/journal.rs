//! Authorizations that have been signed and whose bundle is not saved yet, one file each.
//!
//! A run holds a lock beside the file for as long as it works on it. The system drops the lock when the run dies, which
//! is how another run tells an abandoned purchase from one that is under way.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_buyer::channels::Channels;
use vin_buyer::spending::{Entry, Spending};
use vin_buyer::state_files::{open_lock, short};
use vin_core::{ActionRequest, NodeKey, SchemaError, Tariff};
use vin_support::files;
use vin_support::text::excerpt;
use vin_x402::SignedPayment;

use crate::vetting::Vetted;
use crate::{NodeUrl, Order};

const SCHEMA: &str = "vin.pending.v0";
/// With `vetted`. A release that does not know that member would send the prompt again unencrypted, to anyone.
const VETTED_SCHEMA: &str = "vin.pending.v1";
/// How far this clock may be ahead of the chain's, in seconds.
const CLOCK_SKEW: u64 = 60;

/// A folder of unfinished purchases. Any number of processes may share one. It is made when first needed.
#[derive(Clone, Debug)]
pub struct Journal {
    folder: PathBuf,
    pub(crate) spending: Spending,
    channels: Channels,
}

/// An unfinished purchase.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Pending {
    /// Its name in the journal.
    pub id: String,
    /// What was asked.
    pub order: Order,
    /// The authorization, which may or may not have been charged.
    pub payment: SignedPayment,
    /// The prices that the node stated with its quote.
    pub(crate) tariff: Option<Tariff>,
    /// What the node had proved when the payment was signed.
    pub(crate) vetted: Option<Vetted>,
    /// The node's reply, if one came.
    pub(crate) reply: Option<String>,
}

/// The journal could not be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JournalError {
    /// A file or the folder cannot be read or written.
    #[error("cannot keep unfinished payments in {}: {cause}", path.display())]
    Io {
        /// Where.
        path: PathBuf,
        /// Why.
        cause: io::Error,
    },
    /// A file is damaged, or from a newer release. It may hold a live authorization, so nothing replaces it unasked.
    #[error("the unfinished payment {id} cannot be read from {}: {cause}", path.display())]
    Unreadable {
        /// Its name in the journal.
        id: String,
        /// Its file.
        path: PathBuf,
        /// Why.
        cause: String,
    },
    /// Another run holds it.
    #[error("another run is working on the payment {0}; wait for it to end")]
    Busy(String),
    /// The journal has no such purchase.
    #[error("there is no unfinished payment {0:?}")]
    Unknown(String),
    /// The system names no folder for this user's state.
    #[error("this user has no home folder to keep unfinished payments in; name a folder for them")]
    NoFolder,
}

/// Why a file is not a purchase.
#[derive(Debug, thiserror::Error)]
enum DecodeError {
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("its format {0:?} needs a newer release")]
    NewerFormat(String),
    #[error(transparent)]
    Request(#[from] SchemaError),
}

#[derive(Serialize, Deserialize)]
struct Stored {
    schema: String,
    node: NodeUrl,
    node_key: Option<NodeKey>,
    request: Value,
    is_named: bool,
    out: Option<String>,
    payment: SignedPayment,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tariff: Option<Tariff>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    vetted: Option<Vetted>,
    reply: Option<String>,
}

/// The sole right to work on one purchase. Dropping it leaves the purchase in the journal.
#[derive(Debug)]
pub(crate) struct JournalClaim {
    journal: Journal,
    pub(crate) id: String,
    lock: File,
}

impl Journal {
    /// The journal in `state_dir`.
    pub fn at(state_dir: &Path) -> Self {
        Self {
            folder: state_dir.join("pending"),
            spending: Spending::at(&state_dir.join("spending")),
            channels: Channels::at(state_dir),
        }
    }

    /// The journal that `vin` uses by default: under `~/.local/state/vin` on Linux.
    pub fn for_user() -> Result<Self, JournalError> {
        let state =
            dirs::state_dir().or_else(dirs::data_local_dir).ok_or(JournalError::NoFolder)?;
        Ok(Self::at(&state.join("vin")))
    }

    /// The name of every unfinished purchase, including those that a run is working on.
    pub fn ids(&self) -> Result<Vec<String>, JournalError> {
        let names = self
            .folder
            .read_dir()
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let names: Vec<_> = match names {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Vec::new()
            }
            names => names.map_err(failed(&self.folder))?,
        };
        let ids = names
            .iter()
            .filter_map(|name| name.to_str()?.strip_suffix(".json"))
            .filter(|id| is_id(id));
        let mut ids: Vec<String> = ids.map(str::to_owned).collect();
        ids.sort();
        Ok(ids)
    }

    /// One unfinished purchase, if it is there.
    pub fn get(&self, id: &str) -> Result<Option<Pending>, JournalError> {
        let path = self.path(id, "json")?;
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => bytes.map_err(failed(&path))?,
        };
        decode(id, &bytes).map(Some).map_err(|cause| JournalError::Unreadable {
            id: id.to_owned(),
            path,
            cause: cause.to_string(),
        })
    }

    /// Gives a purchase up. Its reply can no longer be fetched, and its authorization stays good until it expires.
    pub fn forget(&self, id: &str) -> Result<(), JournalError> {
        self.claim_existing(id)?.finish()
    }

    pub(crate) fn has(&self, id: &str) -> bool {
        self.path(id, "json").is_ok_and(|path| path.exists())
    }

    pub(crate) fn state_dir(&self) -> &Path {
        self.folder.parent().unwrap_or(&self.folder)
    }

    pub(crate) fn channels(&self) -> Channels {
        self.channels.clone()
    }

    /// An abandoned purchase that this order takes up.
    pub(crate) fn take_up(
        &self,
        order: &Order,
    ) -> Result<Option<(JournalClaim, Pending)>, JournalError> {
        let prefix = short(order.identity());
        for id in self.ids()?.iter().filter(|id| id.starts_with(&prefix)) {
            let claim = match self.claim(id) {
                // Two live runs of one prompt are two purchases.
                Err(JournalError::Busy(_)) if !order.is_named => continue,
                claim => claim?,
            };
            if let Some(pending) =
                self.get(id)?.filter(|pending| pending.order.identity() == order.identity())
            {
                return Ok(Some((claim, pending)));
            }
        }
        Ok(None)
    }

    /// Every purchase that was filed under this, and that no run is working on.
    pub(crate) fn abandoned(
        &self,
        prefix: &str,
    ) -> Result<Vec<(JournalClaim, Pending)>, JournalError> {
        let mut found = Vec::new();
        for id in self.ids()?.iter().filter(|id| id.starts_with(prefix)) {
            let claim = match self.claim(id) {
                Err(JournalError::Busy(_)) => continue,
                claim => claim?,
            };
            found.extend(claim.read()?.map(|pending| (claim, pending)));
        }
        Ok(found)
    }

    pub(crate) fn claim_for(&self, order: &Order) -> Result<JournalClaim, JournalError> {
        let prefix = order.filed_under.clone().unwrap_or_else(|| short(order.identity()));
        self.claim(&format!("{prefix}-{}", short(order.request.fingerprint())))
    }

    pub(crate) fn claim_existing(&self, id: &str) -> Result<JournalClaim, JournalError> {
        if self.path(id, "json")?.exists() {
            self.claim(id)
        } else {
            Err(JournalError::Unknown(id.to_owned()))
        }
    }

    fn claim(&self, id: &str) -> Result<JournalClaim, JournalError> {
        let path = self.path(id, "lock")?;
        let _alone = self.lock_folder().map_err(failed(&self.folder))?;
        let lock = open_lock(&path).map_err(failed(&path))?;
        match lock.try_lock() {
            Ok(()) => Ok(JournalClaim { journal: self.clone(), id: id.to_owned(), lock }),
            Err(TryLockError::WouldBlock) => Err(JournalError::Busy(id.to_owned())),
            Err(TryLockError::Error(error)) => Err(failed(&path)(error)),
        }
    }

    /// Held while a lock file is opened or removed. Otherwise two runs could each lock a different file of one name.
    fn lock_folder(&self) -> io::Result<File> {
        fs::create_dir_all(&self.folder)?;
        let file = open_lock(&self.folder.join(".lock"))?;
        file.lock()?;
        Ok(file)
    }

    fn path(&self, id: &str, extension: &str) -> Result<PathBuf, JournalError> {
        if is_id(id) {
            Ok(self.folder.join(format!("{id}.{extension}")))
        } else {
            Err(JournalError::Unknown(excerpt(id, 60)))
        }
    }
}

impl Pending {
    /// Its line in the spending record.
    pub(crate) fn entry(&self) -> Entry {
        let mut entry = Entry::new(self.order.node.base(), &self.payment);
        entry.model = self.order.model().map(str::to_owned);
        entry
    }

    /// The Unix second from which no chain takes its authorization.
    pub(crate) fn replaceable_at(&self) -> u64 {
        self.payment.valid_before.saturating_add(CLOCK_SKEW)
    }
}

impl JournalClaim {
    pub(crate) fn read(&self) -> Result<Option<Pending>, JournalError> {
        self.journal.get(&self.id)
    }

    /// On disk when this returns.
    pub(crate) fn write(
        &self,
        Pending { order, payment, tariff, vetted, reply, .. }: &Pending,
    ) -> Result<(), JournalError> {
        let stored = Stored {
            schema: if vetted.is_some() { VETTED_SCHEMA } else { SCHEMA }.to_owned(),
            node: order.node.clone(),
            node_key: order.node_key,
            request: order.request.as_json().clone(),
            is_named: order.is_named,
            out: order.out.clone(),
            payment: payment.clone(),
            tariff: *tariff,
            vetted: *vetted,
            reply: reply.clone(),
        };
        let path = self.journal.path(&self.id, "json")?;
        let bytes = serde_json::to_vec_pretty(&stored).map_err(io::Error::from);
        bytes.and_then(|bytes| files::replace(&path, &bytes)).map_err(failed(&path))
    }

    pub(crate) fn finish(self) -> Result<(), JournalError> {
        let path = self.journal.path(&self.id, "json")?;
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(failed(&path)(error)),
            _ => Ok(()),
        }
    }
}

impl Drop for JournalClaim {
    fn drop(&mut self) {
        if let (Ok(alone), Ok(path)) =
            (self.journal.lock_folder(), self.journal.path(&self.id, "lock"))
        {
            // A lock file that stays is harmless: the next claim reuses it.
            let _ = (fs::remove_file(path), self.lock.unlock(), alone.unlock());
        }
    }
}

fn decode(id: &str, bytes: &[u8]) -> Result<Pending, DecodeError> {
    let json: Value = serde_json::from_slice(bytes)?;
    if let Some(other) = json
        .get("schema")
        .and_then(Value::as_str)
        .filter(|schema| ![SCHEMA, VETTED_SCHEMA].contains(schema))
    {
        return Err(DecodeError::NewerFormat(excerpt(other, 40)));
    }
    let Stored { node, node_key, request, is_named, out, payment, tariff, vetted, reply, .. } =
        serde_json::from_value(json)?;
    let request = ActionRequest::from_value(request)?;
    Ok(Pending {
        id: id.to_owned(),
        order: Order { node_key, is_named, out, ..Order::new(node, request) },
        payment,
        tariff,
        vetted,
        reply,
    })
}

fn is_id(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
}

fn failed(path: &Path) -> impl Fn(io::Error) -> JournalError {
    move |cause| JournalError::Io { path: path.to_owned(), cause }
}
