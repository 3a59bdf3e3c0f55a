//! The 3GPP data types that the APIs and the networks share.
