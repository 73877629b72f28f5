//! A server that sells AI generations over x402 and signs a receipt for each.
