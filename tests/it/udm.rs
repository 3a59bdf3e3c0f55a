//! udm
