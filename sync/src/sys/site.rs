//! Source locations that can be swapped without a lock.
#![allow(unsafe_code)]

use std::panic::Location;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Release};

/// A place in the user's source.
pub type Site = &'static Location<'static>;

/// A [`Site`] that one thread writes and others read, for reports only.
#[derive(Debug)]
pub struct SiteCell(AtomicPtr<Location<'static>>);

impl SiteCell {
    /// Starts at `site`.
    pub const fn new(site: Site) -> Self {
        Self(AtomicPtr::new(ptr::from_ref(site).cast_mut()))
    }

    /// Replaces the site.
    #[inline]
    pub fn set(&self, site: Site) {
        self.0.store(ptr::from_ref(site).cast_mut(), Release);
    }

    /// A site that was set recently.
    pub fn get(&self) -> Site {
        // SAFETY: only `&'static Location`s are stored, and the load acquires what they point to.
        unsafe { &*self.0.load(Acquire) }
    }
}
