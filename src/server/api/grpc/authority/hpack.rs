//! Just enough of HPACK (RFC 7541) to find `:authority` in a header block, and overwrite it.

use std::ops::Range;

const AUTHORITY_INDEX: usize = 1;
const AUTHORITY_IN_HUFFMAN: &[u8] = &[0xb8, 0x3b, 0x53, 0x39, 0xec, 0x32, 0x7d, 0x7f];

/// How many Huffman codes there are of each length, from 1 bit. The code is canonical, so this is
/// enough to count symbols.
const CODES_OF_LENGTH: [u32; 30] = [
    0, 0, 0, 0, 10, 26, 32, 6, 0, 5, 3, 2, 6, 2, 3, 0, 0, 0, 3, 8, 13, 26, 29, 12, 4, 15, 19, 29,
    0, 4,
];
/// `a` and `~`, each as its code and its length. They differ by a byte, so a mix of them
/// fills any number of bytes.
const SHORT_FILLER: (u32, usize) = (0b00011, 5);
const LONG_FILLER: (u32, usize) = (0x1ffd, 13);

struct BlockReader<'a> {
    block: &'a [u8],
    at: usize,
}

struct Literal {
    is_huffman: bool,
    bytes: Range<usize>,
}

impl BlockReader<'_> {
    fn byte(&mut self) -> Option<usize> {
        self.at += 1;
        self.block.get(self.at - 1).copied().map(usize::from)
    }

    fn integer(&mut self, prefix_bits: u32) -> Option<usize> {
        let full = (1 << prefix_bits) - 1;
        let mut value = self.byte()? & full;
        if value < full {
            return Some(value);
        }
        for shift in [0, 7, 14, 21] {
            let byte = self.byte()?;
            value += (byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn text(&mut self) -> Option<Literal> {
        let is_huffman = *self.block.get(self.at)? >= 0x80;
        let length = self.integer(7)?;
        self.at += length;
        (self.at <= self.block.len()).then_some(Literal {
            is_huffman,
            bytes: self.at - length..self.at,
        })
    }

    /// The next literal value of `:authority`. `None` at the end, or at a fault that `h2` reports.
    fn next_authority(&mut self) -> Option<Literal> {
        loop {
            let (prefix_bits, is_literal) = match self.block.get(self.at)? {
                0x80.. => (7, false),
                0x40.. => (6, true),
                0x20.. => (5, false),
                _ => (4, true),
            };
            let index = self.integer(prefix_bits)?;
            if !is_literal {
                continue;
            }
            let is_authority = match index {
                0 => {
                    let name = self.text()?;
                    let authority = if name.is_huffman {
                        AUTHORITY_IN_HUFFMAN
                    } else {
                        b":authority"
                    };
                    self.block[name.bytes] == *authority
                }
                index => index == AUTHORITY_INDEX,
            };
            let value = self.text()?;
            if is_authority {
                return Some(value);
            }
        }
    }
}

pub(super) fn blank_authority(block: &mut [u8]) {
    let mut reader = BlockReader { block, at: 0 };
    let Some(value) = reader.next_authority() else {
        return;
    };
    if value.is_huffman {
        blank_huffman(&mut block[value.bytes]);
    } else {
        block[value.bytes].fill(b'a');
    }
}

fn symbols_in(encoded: &[u8]) -> usize {
    // `rank` is the code's place among those of its length, and of the longer ones' prefixes.
    let mut symbols = 0;
    let mut length = 0;
    let mut rank = 0;
    for bit in encoded
        .iter()
        .flat_map(|byte| (0..8).rev().map(move |shift| byte >> shift & 1))
    {
        rank = 2 * rank + u32::from(bit);
        (symbols, length, rank) = match CODES_OF_LENGTH
            .get(length)
            .and_then(|codes| rank.checked_sub(*codes))
        {
            Some(beyond) => (symbols, length + 1, beyond),
            None => (symbols + 1, 0, 0),
        };
    }
    symbols
}

/// Keeps both the number of bytes and the number of symbols.
fn blank_huffman(encoded: &mut [u8]) {
    let symbols = symbols_in(encoded);
    let Some(long) = encoded
        .len()
        .checked_sub((symbols * SHORT_FILLER.1).div_ceil(8))
        .filter(|long| *long <= symbols)
    else {
        return;
    };
    let codes = (0..symbols).map(|index| {
        if index < long {
            LONG_FILLER
        } else {
            SHORT_FILLER
        }
    });
    // The last byte is padded with ones.
    let mut bits = codes.flat_map(|(code, length)| {
        (0..length)
            .rev()
            .map(move |shift| (code >> shift & 1) as u8)
    });
    encoded.fill_with(|| (0..8).fold(0, |byte, _| byte << 1 | bits.next().unwrap_or(1)));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `www.example.com`, from appendix C.4.1 of RFC 7541.
    const EXAMPLE: [u8; 12] = [
        0xf1, 0xe3, 0xc2, 0xe5, 0xf2, 0x3a, 0x6b, 0xa0, 0xab, 0x90, 0xf4, 0xff,
    ];

    #[test]
    fn symbols_are_counted_without_decoding_them() {
        assert_eq!(
            (
                symbols_in(&EXAMPLE),
                symbols_in(AUTHORITY_IN_HUFFMAN),
                symbols_in(&[])
            ),
            (15, 10, 0)
        );
        assert_eq!(CODES_OF_LENGTH.iter().sum::<u32>(), 257);
    }

    #[test]
    fn a_huffman_value_keeps_its_symbols_under_any_spelling_of_the_name() {
        for name in [
            &[0x41][..],
            &[0x11],
            b"\x40\x0a:authority",
            &[&[0x00, 0x88], AUTHORITY_IN_HUFFMAN].concat(),
        ] {
            let mut block = [&[0x3f, 0x01, 0x82], name, &[0x8c], &EXAMPLE].concat();
            blank_authority(&mut block);
            let value = &block[block.len() - EXAMPLE.len()..];
            assert_ne!(value, EXAMPLE);
            assert_eq!(symbols_in(value), 15);
        }
    }
}
