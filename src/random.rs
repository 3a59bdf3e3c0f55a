//! Unguessable identifiers.

use ring::rand::{SecureRandom, SystemRandom};
use subtle::ConstantTimeEq;

const ALPHABET: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// A resource identifier. Alphanumeric, since some clients cut an id at the first other character.
pub fn identifier() -> String {
    alphanumeric(20)
}

/// A secret for use in a URI: 190 random bits.
pub fn secret() -> String {
    alphanumeric(32)
}

/// Compares secrets in a time that does not tell where they differ.
pub fn same_secret(left: &str, right: &str) -> bool {
    left.as_bytes().ct_eq(right.as_bytes()).into()
}

fn alphanumeric(length: usize) -> String {
    let mut text = String::with_capacity(length);
    let mut bytes = [0_u8; 48];
    while text.len() < length {
        SystemRandom::new()
            .fill(&mut bytes)
            .expect("the operating system supplies random bytes");
        // Skipping the two values beyond the alphabet keeps every character equally likely.
        let characters = bytes
            .iter()
            .filter_map(|byte| ALPHABET.get(usize::from(byte & 63)));
        text.extend(characters.take(length - text.len()).map(|c| char::from(*c)));
    }
    text
}

/// The first eight bytes of SHA-256: the same in every release, and not to be steered by a client.
pub fn digest(bytes: &[u8]) -> u64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    let first = digest.as_ref().first_chunk();
    u64::from_be_bytes(*first.expect("a digest has 32 bytes"))
}
