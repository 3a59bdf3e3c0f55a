//! Request bodies, read within their limits.
