//! What exchanges have charged one account, and the rules that hold only across records.

mod account;
mod entries;
mod exchange;
mod tally;

use vin_atproto::Did;

use self::account::Account;
pub use self::entries::{Charge, Dealings, Remark, Statement};
use crate::verify::timestamp;
use crate::{FetchError, Fetcher};

impl Fetcher {
    /// Pages through the account's jobs and authorizations, and through the settlements and disputes of every exchange
    /// that it authorized, back to the Unix time `since`.
    ///
    /// An exchange lists all its members' settlements together, so this reads them all. It fails if any listing
    /// cannot be read to its end.
    pub async fn statement(
        &self,
        account: &Did,
        known: &Dealings,
        since: u64,
    ) -> Result<Statement, FetchError> {
        let (mut statement, since) = (Statement::default(), timestamp(since));
        let mut account = Account::read(self, account, known, since, &mut statement).await?;
        if account.exchanges.is_empty() {
            let reason = format!(
                "no exchange was read: no record of {} in the period names one",
                account.did
            );
            statement.not_checked.push(reason);
        }
        for exchange in account.exchanges.clone() {
            exchange::read(self, &exchange, &mut account, since, &mut statement).await?;
        }
        statement
            .charges
            .sort_by(|one, other| (one.at, &one.settlement).cmp(&(other.at, &other.settlement)));
        tally::check(&account, &mut statement);
        Ok(statement)
    }
}
