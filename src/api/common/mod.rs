//! What the 3GPP-style APIs share.
