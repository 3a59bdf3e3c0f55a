//! The other paths by which real clients reach a route.

use http::{Request, Uri};

use crate::config::Settings;
use crate::config::t8::CompatSettings;

/// Takes a configured prefix and, outside strict mode, a trailing slash off a request's path.
pub fn normalize_path<B>(settings: &Settings, request: &mut Request<B>) {
    if let Some(uri) = normalized(&settings.compat, request.uri()) {
        *request.uri_mut() = uri;
    }
}

/// `None` if the URI is right as it is.
fn normalized(compat: &CompatSettings, uri: &Uri) -> Option<Uri> {
    let under = |prefix: &String| {
        let rest = uri.path().strip_prefix(prefix.trim_end_matches('/'))?;
        rest.starts_with('/').then_some(rest)
    };
    // An API root may have a prefix (TS 29.222, 7.5.1), so these hold in strict mode too.
    let candidates = compat.path_prefixes.iter().filter_map(under);
    let mut path = candidates
        .min_by_key(|rest| rest.len())
        .unwrap_or(uri.path());
    if !compat.strict && path.len() > 1 {
        path = path.strip_suffix('/').unwrap_or(path);
    }
    if path == uri.path() {
        return None;
    }
    let target = match uri.query() {
        Some(query) => format!("{path}?{query}"),
        None => path.to_owned(),
    };
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = Some(target.parse().ok()?);
    Uri::from_parts(parts).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(strict: bool, uri: &str, expected: &str) {
        let mut settings = Settings::default();
        settings.compat.strict = strict;
        settings.compat.path_prefixes = vec!["/nef".into(), "/nef/api/v1/".into()];
        let mut request = Request::get(uri).body(()).unwrap();
        normalize_path(&settings, &mut request);
        assert_eq!(request.uri(), expected);
    }

    #[test]
    fn the_longest_prefix_of_whole_segments_goes() {
        check(false, "/nef/api/v1/a/b?skip=0", "/a/b?skip=0");
        check(true, "http://host/nef/a", "http://host/a");
        check(false, "/nefarious/a", "/nefarious/a");
        check(false, "/nef", "/nef");
    }

    #[test]
    fn a_trailing_slash_goes_unless_strict() {
        check(false, "/a/b/?c=/", "/a/b?c=/");
        check(false, "/", "/");
        check(false, "/nef/", "/");
        check(true, "/a/b/", "/a/b/");
    }
}
