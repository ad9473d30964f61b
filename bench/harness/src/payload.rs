//! Payloads that say who sent them, so that a receiver can check every byte.

pub const HEADER_BYTES: usize = 24;

/// How many different bodies there are. A prime, so that no window or batch size lines up with it.
const BODIES: usize = 4093;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub publisher: usize,
    pub sequence: u64,
    /// Since the start of the run. Zero where the load does not measure time.
    pub sent_ns: u64,
}

/// Writes and checks payloads of one size.
pub struct Payloads {
    noise: Vec<u8>,
    body_bytes: usize,
}

impl Payloads {
    pub fn new(payload_bytes: usize) -> Self {
        let body_bytes = payload_bytes - HEADER_BYTES;
        Self { noise: noise(0).take(BODIES + body_bytes).collect(), body_bytes }
    }

    #[inline]
    pub fn write(&self, header: Header, payload: &mut Vec<u8>) {
        payload.clear();
        for field in [header.publisher as u64, header.sequence, header.sent_ns] {
            payload.extend_from_slice(&field.to_le_bytes());
        }
        payload.extend_from_slice(self.body(header));
    }

    /// The header of a payload that is intact.
    #[inline]
    pub fn check(&self, payload: &[u8]) -> Option<Header> {
        let (publisher, rest) = payload.split_first_chunk()?;
        let (sequence, rest) = rest.split_first_chunk()?;
        let (sent_ns, body) = rest.split_first_chunk()?;
        let header = Header {
            publisher: u64::from_le_bytes(*publisher) as usize,
            sequence: u64::from_le_bytes(*sequence),
            sent_ns: u64::from_le_bytes(*sent_ns),
        };
        (body == self.body(header)).then_some(header)
    }

    #[inline]
    fn body(&self, header: Header) -> &[u8] {
        let start = (header.sequence as usize).wrapping_add(header.publisher.wrapping_mul(251));
        &self.noise[start % BODIES..][..self.body_bytes]
    }
}

/// Bytes that do not compress: the top of Knuth's MMIX congruential generator.
pub fn noise(seed: u64) -> impl Iterator<Item = u8> {
    let step = |state: &u64| {
        Some(state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407))
    };
    std::iter::successors(step(&seed), step).map(|state| (state >> 56) as u8)
}
