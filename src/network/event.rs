//! What the network reports, as the engine's events.
