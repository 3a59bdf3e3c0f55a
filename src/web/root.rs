//! What links begin with.
