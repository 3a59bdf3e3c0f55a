//! Reads the settings from a file and the environment.
