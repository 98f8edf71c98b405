//! For each bucket, the member that is away and will ask for it when it returns.

use super::table::resized;
use crate::shared::MemberTag;

/// Members that no bucket names are dropped whenever this many more have come.
const TIDY_AFTER: usize = 1024;

/// It takes no memory until a member has left.
#[derive(Default)]
pub struct Homes {
    /// A position in `away`, from 1.
    by_bucket: Vec<u16>,
    away: Vec<MemberTag>,
}

impl Homes {
    /// From one for each bucket, or none at all.
    pub fn new(homes: &[MemberTag]) -> Self {
        let mut new = Self::default();
        for (index, &home) in homes.iter().enumerate() {
            if home != MemberTag::NOBODY {
                new.place(index, homes.len(), home);
            }
        }
        new
    }

    /// The reverse of [`Self::new`].
    pub fn all(&self) -> Vec<MemberTag> {
        let homes = (0..self.by_bucket.len()).map(|index| self.get(index));
        homes.map(Option::unwrap_or_default).collect()
    }

    pub fn resized(&self, size: usize) -> Self {
        Self {
            by_bucket: resized(&self.by_bucket, size),
            away: self.away.clone(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.by_bucket.is_empty()
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<MemberTag> {
        let position = usize::from(*self.by_bucket.get(index)?).checked_sub(1)?;
        Some(self.away[position])
    }

    /// `size` is the table's.
    #[inline]
    pub fn set(&mut self, index: usize, size: usize, home: MemberTag) {
        if self.away.len() % TIDY_AFTER == TIDY_AFTER - 1 && !self.away.contains(&home) {
            *self = Self::new(&self.all());
        }
        self.place(index, size, home);
    }

    #[inline]
    fn place(&mut self, index: usize, size: usize, home: MemberTag) {
        let position = self.away.iter().rposition(|&it| it == home);
        let position = position.unwrap_or_else(|| {
            self.by_bucket.resize(size, 0);
            self.away.push(home);
            self.away.len() - 1
        });
        self.by_bucket[index] = u16::try_from(position + 1).unwrap_or(0);
    }

    pub fn clear(&mut self, index: usize) {
        self.by_bucket[index] = 0;
    }

    /// Frees the memory once every bucket is home.
    pub fn shrink(&mut self) {
        if self.by_bucket.iter().all(|&it| it == 0) {
            *self = Self::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_that_never_return_are_forgotten() {
        let mut homes = Homes::default();
        homes.set(0, 3, MemberTag(1));
        (2..100_000).for_each(|tag| homes.set(2, 3, MemberTag(tag)));
        assert_eq!(homes.all(), [1, 0, 99_999].map(MemberTag));
        assert!(homes.away.len() <= TIDY_AFTER);
    }
}
