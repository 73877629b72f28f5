//! The downloader against a hub on loopback.
