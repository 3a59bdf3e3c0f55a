//! Every route, with every kind of wrong credential.
