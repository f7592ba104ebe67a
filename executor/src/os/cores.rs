//! A set of cores, laid out as the kernel's affinity masks are.

const BITS: usize = usize::BITS as usize;

/// Cores numbered above 1,023 are never in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cores(pub [usize; Cores::WORDS]);

impl Cores {
    pub(crate) const WORDS: usize = 1024 / BITS;
    pub(crate) const NONE: Self = Self([0; Self::WORDS]);
    pub(crate) const ALL: Self = Self([usize::MAX; Self::WORDS]);

    pub(crate) fn insert(&mut self, core: usize) {
        if let Some(word) = self.0.get_mut(core / BITS) {
            *word |= 1 << (core % BITS);
        }
    }

    pub(crate) fn contains(&self, core: usize) -> bool {
        self.0.get(core / BITS).is_some_and(|word| word & (1 << (core % BITS)) != 0)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = usize> {
        (0..Self::WORDS * BITS).filter(|&core| self.contains(core)).take(self.len())
    }

    /// Those that are in both.
    pub(crate) fn within(&self, other: &Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & other.0[at]))
    }
}

impl FromIterator<usize> for Cores {
    fn from_iter<I: IntoIterator<Item = usize>>(cores: I) -> Self {
        let mut set = Self::NONE;
        cores.into_iter().for_each(|core| set.insert(core));
        set
    }
}
