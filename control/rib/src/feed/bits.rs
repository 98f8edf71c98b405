//! A set of small numbers.

#[derive(Default)]
pub struct Bits {
    words: Vec<u64>,
    count: usize,
}

impl Bits {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn contains(&self, number: u32) -> bool {
        let word = self.words.get(number as usize / 64);
        word.is_some_and(|word| word >> (number % 64) & 1 == 1)
    }

    /// Returns whether it was there.
    pub fn set(&mut self, number: u32, present: bool) -> bool {
        let was_present = self.contains(number);
        if was_present != present {
            let index = number as usize / 64;
            self.words.resize(self.words.len().max(index + 1), 0);
            self.words[index] ^= 1 << (number % 64);
            self.count = self.count + usize::from(present) - usize::from(was_present);
        }
        was_present
    }

    pub fn first_from(&self, number: u32) -> Option<u32> {
        let mut mask = u64::MAX << (number % 64);
        let words = self.words.iter().zip(0..).skip(number as usize / 64);
        words
            .take_while(|_| self.count > 0)
            .find_map(|(word, index)| {
                let bits = word & std::mem::replace(&mut mask, u64::MAX);
                (bits != 0).then(|| index * 64 + bits.trailing_zeros())
            })
    }
}
