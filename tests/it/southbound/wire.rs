//! Just enough Diameter for the mocks, sharing neither code nor constants with the daemon.

pub const S6T: u32 = 16_777_345;
pub const T6A: u32 = 16_777_346;
pub const CAPABILITIES: u32 = 257;
pub const WATCHDOG: u32 = 280;
pub const DISCONNECT: u32 = 282;
pub const CONFIGURATION: u32 = 8_388_718;
pub const REPORTING: u32 = 8_388_719;
pub const THREE_GPP: u32 = 10415;

pub const USER_NAME: u32 = 1;
pub const SESSION_ID: u32 = 263;
pub const ORIGIN_HOST: u32 = 264;
pub const VENDOR_ID: u32 = 266;
pub const RESULT_CODE: u32 = 268;
pub const FAILED_AVP: u32 = 279;
pub const DESTINATION_REALM: u32 = 283;
pub const DESTINATION_HOST: u32 = 293;
pub const EXPERIMENTAL_RESULT: u32 = 297;
pub const EXPERIMENTAL_RESULT_CODE: u32 = 298;
pub const MSISDN: u32 = 701;
pub const EPS_LOCATION: u32 = 1496;
pub const MME_LOCATION: u32 = 1600;
pub const CELL: u32 = 1602;
pub const TRACKING_AREA: u32 = 1603;
pub const PERIODIC_TIMER: u32 = 1619;
pub const PACKET_COUNT: u32 = 1674;
pub const USER: u32 = 3102;
pub const EXTERNAL_ID: u32 = 3111;
pub const EVENT_CONFIGURATION: u32 = 3122;
pub const EVENT_REPORT: u32 = 3123;
pub const REFERENCE: u32 = 3124;
pub const SCEF_ID: u32 = 3125;
pub const DELETION: u32 = 3126;
pub const MONITORING_TYPE: u32 = 3127;
pub const REPORT_COUNT: u32 = 3128;
pub const CONFIGURATION_STATUS: u32 = 3142;
pub const EVENT_HANDLING: u32 = 3149;
pub const GUARD_TIMER: u32 = 3163;
pub const GROUP_REPORT: u32 = 3165;
pub const GROUP_ITEM: u32 = 3166;
pub const RIR_FLAGS: u32 = 3167;
pub const NETWORK_CONFIGURATION: u32 = 3170;
pub const REPORT_STATUS: u32 = 3171;
pub const UPDATED_CONFIGURATION: u32 = 3184;
pub const NUMBER_OF_UES: u32 = 4209;
pub const ACTIVE_TIME: u32 = 4324;

/// One or more AVPs in wire form.
pub type Avp = Vec<u8>;

/// Of the codes that the tests use, those from 600 are 3GPP's.
pub fn octets(code: u32, data: impl AsRef<[u8]>) -> Avp {
    let data = data.as_ref();
    let length = data.len() as u32;
    let header = match code {
        ..600 => vec![code, 0x4000_0008 + length],
        _ => vec![code, 0xC000_000C + length, THREE_GPP],
    };
    let mut avp: Avp = header.into_iter().flat_map(u32::to_be_bytes).collect();
    avp.extend(data);
    avp.resize(avp.len().next_multiple_of(4), 0);
    avp
}

pub fn number(code: u32, value: u32) -> Avp {
    octets(code, value.to_be_bytes())
}

pub fn group(code: u32, members: &[Avp]) -> Avp {
    octets(code, members.concat())
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(bytes[offset..offset + 4].try_into().unwrap())
}

#[derive(Clone, Debug)]
pub struct Message {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    /// Hop by hop, and end to end.
    pub ids: [u32; 2],
    pub avps: Avp,
}

impl Message {
    /// From all of a message but its version and length.
    pub fn decode(bytes: &[u8]) -> Self {
        Self {
            flags: bytes[0],
            command: word(bytes, 0) & 0xFF_FFFF,
            application: word(bytes, 4),
            ids: [word(bytes, 8), word(bytes, 12)],
            avps: bytes[16..].to_vec(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let header = [
            0x0100_0014 + self.avps.len() as u32,
            u32::from(self.flags) << 24 | self.command,
            self.application,
            self.ids[0],
            self.ids[1],
        ];
        [header.map(u32::to_be_bytes).concat(), self.avps.clone()].concat()
    }

    /// The data of the AVP at the end of a path of codes.
    pub fn find(&self, path: &[u32]) -> Option<&[u8]> {
        path.iter().try_fold(&self.avps[..], |mut rest, code| {
            while !rest.is_empty() {
                let length = word(rest, 4) as usize & 0xFF_FFFF;
                if word(rest, 0) == *code {
                    return Some(&rest[if rest[4] & 0x80 == 0 { 8 } else { 12 }..length]);
                }
                rest = &rest[length.next_multiple_of(4)..];
            }
            None
        })
    }

    pub fn number(&self, path: &[u32]) -> Option<u32> {
        self.find(path).map(|data| word(data, 0))
    }

    pub fn text(&self, path: &[u32]) -> Option<&str> {
        self.find(path).map(|data| str::from_utf8(data).unwrap())
    }

    pub fn result(&self) -> u32 {
        let experimental = self.number(&[EXPERIMENTAL_RESULT, EXPERIMENTAL_RESULT_CODE]);
        self.number(&[RESULT_CODE]).xor(experimental).unwrap()
    }

    /// The reference that a request configures, and the one that it deletes.
    pub fn change(&self) -> (Option<u32>, Option<u32>) {
        let find = |code| {
            let monitoring = self.number(&[EVENT_CONFIGURATION, code]);
            monitoring.or(self.number(&[NETWORK_CONFIGURATION, code]))
        };
        (find(REFERENCE), find(DELETION))
    }

    pub fn reference(&self) -> u32 {
        self.change().0.unwrap()
    }
}
