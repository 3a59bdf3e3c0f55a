//! Feature masks (TS 29.122, 5.2.7).

use super::schema::texts;

texts! {
    /// A mask of any length. Its last digit holds features 1 to 4, feature 1 in the lowest bit.
    SupportedFeatures = "hexadecimal digits", |text| text.bytes().all(|c| c.is_ascii_hexdigit());
}

impl SupportedFeatures {
    /// The mask of these feature numbers, each from 1 to 128.
    pub fn of(features: impl IntoIterator<Item = u8>) -> Self {
        let bits = features.into_iter().map(bit).fold(0, |all, one| all | one);
        Self::from_bits(bits)
    }

    pub fn has(&self, feature: u8) -> bool {
        self.bits() & bit(feature) != 0
    }

    /// The features that both masks have.
    pub fn and(&self, other: &Self) -> Self {
        Self::from_bits(self.bits() & other.bits())
    }

    fn from_bits(bits: u128) -> Self {
        Self(format!("{bits:x}").into())
    }

    /// Features above 128 shift out; no API has that many.
    fn bits(&self) -> u128 {
        let digits = self.chars().filter_map(|digit| digit.to_digit(16));
        digits.fold(0, |bits, digit| bits << 4 | u128::from(digit))
    }
}

fn bit(feature: u8) -> u128 {
    1 << (feature - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_of_any_length_and_case_meet_at_their_last_digit() {
        let ours = SupportedFeatures::of([1, 2, 10]);
        assert_eq!(&*ours, "203");
        let long = "F".repeat(100);
        for (theirs, common) in [("", "0"), ("0", "0"), ("aAa", "202"), (&long, "203")] {
            assert_eq!(&*ours.and(&theirs.parse().unwrap()), common);
        }
        assert!(ours.has(10) && !ours.has(9));
        assert!("0x1".parse::<SupportedFeatures>().is_err());
    }
}
