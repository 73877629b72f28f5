//! Paying for challenges, within a cap for each call, each round and each day.

mod balance;
mod config;
mod metered;
mod wallet;

pub(crate) use self::config::PaymentConfig;
pub(crate) use self::metered::OpenPayment;
pub(crate) use self::wallet::RoundWallet;
