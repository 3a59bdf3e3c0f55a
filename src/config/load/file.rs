//! The settings file, as any common editor saves it.

use std::path::Path;

use toml::Table;

use crate::config::Faults;

pub fn read(path: &Path) -> Result<Table, Faults> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot be read: {error}"));
    bytes
        .and_then(|bytes| parse(&bytes))
        .map_err(|reason| Faults(vec![(path.display().to_string(), reason)]))
}

pub fn parse(bytes: &[u8]) -> Result<Table, String> {
    let text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_start_matches('\u{feff}');
    // The parser's own report would quote the line, and with it any secret.
    text.parse().map_err(|error: toml::de::Error| {
        let offset = error.span().map_or(0, |span| span.start);
        let before = text.get(..offset).unwrap_or_default();
        let line = before.rsplit('\n').next().unwrap_or_default();
        let key = line
            .split_once('=')
            .map(|(key, _)| format!(" ({})", key.trim()));
        let is_odd_blank = |c: char| c.is_whitespace() && !c.is_ascii();
        let reason = match text.get(offset..) {
            Some(rest) if rest.starts_with(is_odd_blank) => {
                "expected a plain space in place of this Unicode space"
            }
            _ => error.message(),
        };
        format!(
            "line {}, column {}{}: {reason}",
            before.matches('\n').count() + 1,
            line.chars().count() + 1,
            key.unwrap_or_default(),
        )
    })
}

/// UTF-16 shows by its byte-order mark or, since TOML starts with ASCII, by a zero byte.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let unit = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => {
            return Err("expected UTF-8 or UTF-16 text: save the file as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, ..] => u16::from_be_bytes,
        _ => {
            return str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
                let line = bytes[..error.valid_up_to()]
                    .split(|byte| *byte == b'\n')
                    .count();
                format!("line {line} is not UTF-8 text: save the file as UTF-8")
            });
        }
    };
    let (pairs, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| "starts as UTF-16 text but does not go on so: save the file as UTF-8".into())
}
