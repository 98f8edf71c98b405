//! Numbers as `ip` reads them.

/// Decimal, or hexadecimal after `0x`.
pub fn number<T: TryFrom<u64>>(word: &str) -> Option<T> {
    let value = match word.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => word.parse(),
    };
    value.ok()?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_must_fit() {
        assert_eq!(number::<u16>("0xffff"), Some(65535));
        assert_eq!(number::<u16>("65536"), None);
        assert_eq!(number::<u16>("-1"), None);
    }
}
