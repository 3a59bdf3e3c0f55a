//! Addresses of devices and servers (TS 29.571, 5.2).

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::schema::{Invalid, List, Nullable, Parsed, is_hex, objects, texts};

/// Addresses that are read in any notation and written in the one that the schemas allow.
macro_rules! addresses {
    ($($name:ident($inner:ty) = $expected:literal, $write:expr;)+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub struct $name(pub $inner);

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                text.parse().map(Self).map_err(|_| Invalid($expected))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                $write(&self.0, formatter)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(Parsed::default())
            }
        }
    )+};
}

addresses! {
    Ipv4Addr(std::net::Ipv4Addr) = "an IPv4 address, such as 192.0.2.1", fmt::Display::fmt;
    Ipv6Addr(std::net::Ipv6Addr) = "an IPv6 address, such as 2001:db8::1", write_ipv6;
    Ipv6Prefix(ipnet::Ipv6Net) = "an IPv6 prefix, such as 2001:db8::/64", write_prefix;
}

/// RFC 5952 without its mixed notation, which TS 29.571 forbids.
fn write_ipv6(address: &std::net::Ipv6Addr, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
    match address.segments() {
        [0, 0, 0, 0, 0, 0xFFFF, high, low] => write!(formatter, "::ffff:{high:x}:{low:x}"),
        _ => write!(formatter, "{address}"),
    }
}

fn write_prefix(prefix: &ipnet::Ipv6Net, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
    write_ipv6(&prefix.addr(), formatter)?;
    write!(formatter, "/{}", prefix.prefix_len())
}

texts! {
    MacAddr48 = "a MAC address, such as 00-00-5e-00-53-01",
        |text| text.len() == 17 && text.split('-').all(|octet| is_hex(octet, &[2]));
    Fqdn = "a fully qualified domain name", |text| is_domain_name(text);
}

fn is_domain_name(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.trim_matches('-') == label
            && label
                .bytes()
                .all(|c| c.is_ascii_alphanumeric() || c == b'-')
    };
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_top_level =
        |label: &str| label.len() > 1 && label.bytes().all(|c| c.is_ascii_alphabetic());
    text.len() <= 253
        && name.split('.').all(is_label)
        && name
            .rsplit_once('.')
            .is_some_and(|(_, last)| is_top_level(last))
}

pub type UpLocRepAddrAfRm = Nullable<UpLocRepAddrAf>;

objects! {
    IpAddr {
        optional {
            ipv4_addr "ipv4Addr": Ipv4Addr,
            ipv6_addr "ipv6Addr": Ipv6Addr,
            ipv6_prefix "ipv6Prefix": Ipv6Prefix,
        }
        one_of(ipv4_addr, ipv6_addr, ipv6_prefix)
            else "expected exactly one of ipv4Addr, ipv6Addr and ipv6Prefix"
    }

    UpLocRepAddrAf {
        optional {
            ipv4_addrs "ipv4Addrs": List<Ipv4Addr>,
            ipv6_addrs "ipv6Addrs": List<Ipv6Addr>,
            fqdn "fqdn": Fqdn,
        }
        any_of(ipv4_addrs, ipv6_addrs, fqdn) else "expected ipv4Addrs, ipv6Addrs or fqdn"
    }

    DddTrafficDescriptor {
        optional {
            ipv4_addr "ipv4Addr": Ipv4Addr,
            ipv6_addr "ipv6Addr": Ipv6Addr,
            port_number "portNumber": u64,
            mac_addr "macAddr": MacAddr48,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ipv6_is_written_in_the_one_form_that_the_schema_allows() {
        for (given, written) in [
            ("2001:0DB8:0:0:0:0:0:1", "2001:db8::1"),
            ("::ffff:192.0.2.1", "::ffff:c000:201"),
        ] {
            assert_eq!(given.parse::<Ipv6Addr>().unwrap().to_string(), written);
        }
    }

    #[test]
    fn a_domain_name_has_labels_and_an_alphabetic_end() {
        for name in ["a.bc", "af-1.example.com."] {
            assert!(name.parse::<Fqdn>().is_ok(), "{name}");
        }
        for name in ["host", "a.b", "-a.com", "a..com", "a.c0m", "é.com"] {
            assert!(name.parse::<Fqdn>().is_err(), "{name}");
        }
    }
}
