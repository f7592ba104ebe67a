//! A set of cores, laid out as the kernel's affinity masks are.

const BITS: usize = usize::BITS as usize;

/// Cores numbered above 1,023 are never in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cores(pub [usize; Cores::WORDS]);

impl Cores {
    pub(crate) const WORDS: usize = 1024 / BITS;
    pub(crate) const NONE: Self = Self([0; Self::WORDS]);
    pub(crate) const ALL: Self = Self([usize::MAX; Self::WORDS]);

    /// Says whether it was not there before.
    pub(crate) fn insert(&mut self, core: usize) -> bool {
        let added = !self.contains(core);
        if let Some(word) = self.0.get_mut(core / BITS) {
            *word |= 1 << (core % BITS);
        }
        added
    }

    pub(crate) fn contains(&self, core: usize) -> bool {
        self.0.get(core / BITS).is_some_and(|word| word & (1 << (core % BITS)) != 0)
    }

    /// `None` if that leaves no core.
    pub(crate) fn without(&self, other: &Self) -> Option<Self> {
        Some(Self(std::array::from_fn(|at| self.0[at] & !other.0[at])))
            .filter(|rest| *rest != Self::NONE)
    }
}

impl FromIterator<usize> for Cores {
    fn from_iter<I: IntoIterator<Item = usize>>(cores: I) -> Self {
        let mut set = Self::NONE;
        cores.into_iter().for_each(|core| _ = set.insert(core));
        set
    }
}
