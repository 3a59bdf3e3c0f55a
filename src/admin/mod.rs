//! The operator's side: health, metrics, the admin API and the console.
