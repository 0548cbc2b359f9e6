//! The slot of a cluster that a key falls in.

pub(super) const SLOTS: usize = 16_384;

pub(crate) fn slot_of(key: &[u8]) -> usize {
    let hashed = hash_tag(key).unwrap_or(key);
    usize::from(crc16::State::<crc16::XMODEM>::calculate(hashed)) % SLOTS
}

fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let open = key.iter().position(|byte| *byte == b'{')?;
    let rest = &key[open + 1..];
    let close = rest.iter().position(|byte| *byte == b'}')?;
    (close > 0).then(|| &rest[..close])
}

#[cfg(test)]
mod tests {
    use super::slot_of;

    #[test]
    fn slots_follow_the_cluster_specification() {
        assert_eq!(slot_of(b"123456789"), 0x31C3);
        assert_eq!(slot_of(b"a{user}b{c}"), slot_of(b"user"));
        assert_ne!(slot_of(b"a{}{user}"), slot_of(b"user"));
    }
}
