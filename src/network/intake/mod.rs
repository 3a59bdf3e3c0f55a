//! The route by which producers report events.
