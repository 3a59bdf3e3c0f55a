//! The configuration resource of the T8 NpConfiguration API.
