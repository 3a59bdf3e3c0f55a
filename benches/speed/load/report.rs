//! The 400-byte location report that every scenario sends.

use crate::wire::{number, split_once};

pub const LENGTH: usize = 400;

const TEMPLATE: &[u8; LENGTH] = br##"{"monitoringType":"LOCATION_REPORTING","eventTime":"2030-01-02T03:04:05.678Z","externalId":"device-00000000@operator.example.com","locationInfo":{"ageOfLocationInfo":1,"cellId":"#0000000000","enodeBId":"0010100000a1","routingAreaId":"00101-00a1-01","trackingAreaId":"0010100a10000","geographicArea":{"shape":"POINT_UNCERTAINTY_CIRCLE","point":{"lon":13.404954,"lat":52.520008},"uncertainty":25.125}}}"##;

const DEVICE_DIGITS: std::ops::Range<usize> = 99..107;
const NUMBER_DIGITS: std::ops::Range<usize> = 179..189;

pub fn external_id(device: u64) -> String {
    format!("device-{device:08}@operator.example.com")
}

/// Adds a report about a device. Its cell holds the event's number.
pub fn write(output: &mut Vec<u8>, device: u64, number: u64) {
    let start = output.len();
    output.extend_from_slice(TEMPLATE);
    for (place, mut value) in [(DEVICE_DIGITS, device), (NUMBER_DIGITS, number)] {
        for digit in output[start..][place].iter_mut().rev() {
            *digit = b'0' + (value % 10) as u8;
            value /= 10;
        }
    }
}

/// The numbers of the reports in a message.
pub fn numbers(mut message: &[u8]) -> impl Iterator<Item = u64> {
    std::iter::from_fn(move || {
        message = split_once(message, b'#')?.1;
        Some(number(message))
    })
}
