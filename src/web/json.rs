//! JSON read into types, with errors that name the member.
