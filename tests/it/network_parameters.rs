//! network_parameters
