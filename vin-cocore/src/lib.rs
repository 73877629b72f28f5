//! co/core chat client and offline verification of provider records.
