//! An HSS over S6t and MMEs over T6a.
