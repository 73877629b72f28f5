//! Wire types, canonical JSON, keys, receipts and scores of the VIN protocol.
