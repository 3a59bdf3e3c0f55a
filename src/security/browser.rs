//! Keeps a web page in an operator's browser from using the internal listener.

use std::net::Ipv4Addr;

use http::header::ORIGIN;
use http::request::Parts;
use http::{HeaderValue, Method};

use crate::web::Problem;
use crate::web::root::Host;

/// Refuses what a browser sends for a page of another origin. Other clients send neither header.
pub fn check_origin(request: &Parts) -> Result<(), Problem> {
    let header = |name: &str| request.headers.get(name).map(HeaderValue::as_bytes);
    let is_own = match (header("sec-fetch-site"), request.headers.get(ORIGIN)) {
        // The browser's own verdict also holds behind a proxy that rewrites Host.
        (Some(b"same-origin" | b"none"), _) | (None, None) => true,
        // A link may lead to the console's page, which holds no data; a frame may not.
        (Some(_), _) => {
            request.method == Method::GET
                && request.uri.path() == "/"
                && header("sec-fetch-dest") == Some(b"document")
        }
        // Over plain HTTP to another host than loopback, browsers send only Origin.
        (None, Some(origin)) => {
            let origin = origin.to_str().ok().and_then(|text| text.split_once("://"));
            let host = Host::of(&request.uri, &request.headers)?;
            origin
                .zip(host)
                .is_some_and(|((_, own), host)| own.eq_ignore_ascii_case(host.authority))
        }
    };
    if is_own {
        Ok(())
    } else {
        Err(Problem::forbidden(
            "the internal listener takes no request from a page of another origin",
        ))
    }
}

/// Refuses a name whose owner could point it at us (DNS rebinding). Nobody can register an
/// address, a name without a dot, or one under `localhost`.
pub fn check_host(request: &Parts, allowed: &[String]) -> Result<(), Problem> {
    let Some(Host { name, .. }) = Host::of(&request.uri, &request.headers)? else {
        return Ok(());
    };
    let bare = name.strip_suffix('.').unwrap_or(name);
    let is_safe = !name.contains('.')
        || name.starts_with('[')
        || name.parse::<Ipv4Addr>().is_ok()
        || bare
            .rsplit('.')
            .next()
            .is_some_and(|top| top.eq_ignore_ascii_case("localhost"))
        || allowed.iter().any(|host| host.eq_ignore_ascii_case(bare));
    if is_safe {
        return Ok(());
    }
    Err(Problem::forbidden(format!(
        "the internal listener answers to the name {name:?} only if internal.hosts lists it, or \
         internal.token is set"
    )))
}
