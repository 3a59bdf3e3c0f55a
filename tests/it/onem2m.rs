//! onem2m
