//! What a real core holds on our behalf.
