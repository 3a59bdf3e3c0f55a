//! capif
