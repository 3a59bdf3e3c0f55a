//! Callback URIs, and the redirects between them.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use http::uri::Authority;
use http::{HeaderValue, Uri};
use iri_string::types::{UriReferenceStr, UriStr};
use percent_encoding::percent_decode_str;

const MAXIMUM_LENGTH: usize = 8000;

/// Checks that a URI can be called back: absolute, `http` or `https`, with a host. The error says
/// why not.
pub fn parse_destination(text: &str) -> Result<Uri, &'static str> {
    const EXPECTED: &str = "expected an absolute http or https URI";
    if text.len() > MAXIMUM_LENGTH {
        return Err("expected a URI of at most 8000 characters");
    }
    let uri: Uri = text.parse().map_err(|_| EXPECTED)?;
    let host = uri.host().filter(|host| !host.is_empty());
    let (Some("http" | "https"), Some(host), Some(authority)) =
        (uri.scheme_str(), host, uri.authority())
    else {
        return Err(EXPECTED);
    };
    // The parser takes a port that is no number for no port at all.
    let port = split_authority(authority)
        .1
        .strip_prefix(host)
        .unwrap_or_default();
    if port.len() > 1 && uri.port_u16().is_none_or(|port| port == 0) {
        return Err("expected a port from 1 to 65535");
    }
    Ok(uri)
}

/// The userinfo, and the host with its port.
fn split_authority(authority: &Authority) -> (Option<&str>, &str) {
    match authority.as_str().rsplit_once('@') {
        Some((userinfo, host)) => (Some(userinfo), host),
        None => (None, authority.as_str()),
    }
}

/// The URI without `user:password@`, and those as Basic credentials (RFC 7617).
pub(super) fn split_credentials(uri: Uri) -> (Uri, Option<HeaderValue>) {
    let split = || {
        let (userinfo, host) = split_authority(uri.authority()?);
        let mut plain: Vec<u8> = percent_decode_str(userinfo?).collect();
        if !userinfo?.contains(':') {
            plain.push(b':');
        }
        let mut credentials =
            HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(plain))).ok()?;
        credentials.set_sensitive(true);
        let mut parts = uri.clone().into_parts();
        parts.authority = host.parse().ok();
        Some((Uri::from_parts(parts).ok()?, Some(credentials)))
    };
    split().unwrap_or((uri, None))
}

/// Where a redirect from `base` leads. The error completes "the callback answered 307, but".
pub(super) fn redirect(base: &str, location: Option<&HeaderValue>) -> Result<String, &'static str> {
    let location = location
        .and_then(|value| value.to_str().ok())
        .ok_or("gave no Location")?;
    let resolve = || {
        let base = UriStr::new(base).ok()?.to_absolute();
        Some(
            UriReferenceStr::new(location)
                .ok()?
                .resolve_against(base)
                .to_string(),
        )
    };
    let target = resolve().unwrap_or_else(|| location.to_owned());
    let uri = parse_destination(&target).map_err(|_| "its Location is not an http or https URI")?;
    let was_secure = parse_destination(base).is_ok_and(|base| base.scheme_str() == Some("https"));
    if was_secure && uri.scheme_str() != Some("https") {
        return Err("a redirect from https to http is not followed");
    }
    Ok(target)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_can_be_dialled_is_a_destination() {
        for text in [
            "http://a",
            "HTTPS://a.example:8443/x?y#z",
            "http://[::1]:80/",
            "http://u:p@a:/",
        ] {
            assert!(parse_destination(text).is_ok(), "{text}");
        }
        for text in [
            "",
            "a",
            "/x",
            "a:80",
            "ws://a/",
            "http://",
            "http://:80/",
            "http://a:0/",
            "http://a:99999/",
            "http://a:x/",
            "http://a/ b",
        ] {
            assert!(parse_destination(text).is_err(), "{text}");
        }
    }

    #[test]
    fn userinfo_becomes_basic_credentials() {
        let (uri, credentials) = split_credentials("http://a%40b:c@host:81/x".parse().unwrap());
        assert_eq!(uri, "http://host:81/x");
        assert_eq!(credentials.unwrap(), "Basic YUBiOmM=");
    }

    #[test]
    fn a_redirect_may_be_relative_but_never_less_secure() {
        let follow = |base, location| redirect(base, Some(&HeaderValue::from_static(location)));
        assert_eq!(follow("http://a/x/y?q", "../z").unwrap(), "http://a/z");
        assert_eq!(
            follow("http://u:p@a/x", "https://b/").unwrap(),
            "https://b/"
        );
        assert!(follow("https://a/", "http://a/").is_err());
        assert!(follow("http://a/", "file:///etc").is_err());
    }
}
