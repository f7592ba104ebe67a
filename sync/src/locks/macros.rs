//! What the locks and guards have in common.

/// `Deref`, `Debug` and `Display` for a guard whose field `access` reaches a `$target`.
macro_rules! guard_traits {
    (mut [$($generics:tt)*] $guard:ty => $target:ident) => {
        $crate::locks::macros::guard_traits!([$($generics)*] $guard => $target);

        impl<$($generics)*> std::ops::DerefMut for $guard {
            #[inline]
            fn deref_mut(&mut self) -> &mut $target {
                self.access.get_mut()
            }
        }
    };
    ([$($generics:tt)*] $guard:ty => $target:ident) => {
        impl<$($generics)*> std::ops::Deref for $guard {
            type Target = $target;

            #[inline]
            fn deref(&self) -> &$target {
                self.access.get()
            }
        }

        impl<$($generics)*> std::fmt::Debug for $guard where $target: std::fmt::Debug {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Debug::fmt(&**self, f)
            }
        }

        impl<$($generics)*> std::fmt::Display for $guard where $target: std::fmt::Display {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(&**self, f)
            }
        }
    };
}

/// `map` and `try_map` from a guard of `$from` to a `$mapped` of `$to`. Both kinds of guard have a
/// private `wrap` that takes their access.
macro_rules! guard_maps {
    ($($mutable:ident)?, $from:ident => $to:ident, $mapped:ty $(, $erase:ident)?) => {
        /// Narrows the guard to a part of the data. Call it as `Guard::map(guard, ..)`.
        #[inline]
        pub fn map<$to: ?Sized, F>(this: Self, part: F) -> $mapped
        where
            F: FnOnce(&$($mutable)? $from) -> &$($mutable)? $to,
        {
            Self::try_map(this, |data| Some(part(data))).unwrap_or_else(|_| unreachable!())
        }

        /// As [`map`](Self::map), for a part that may be missing.
        ///
        /// # Errors
        ///
        /// Gives the guard back if `part` returns `None`.
        #[inline]
        pub fn try_map<$to: ?Sized, F>(this: Self, part: F) -> Result<$mapped, Self>
        where
            F: FnOnce(&$($mutable)? $from) -> Option<&$($mutable)? $to>,
        {
            match this.access.try_map(part) {
                Ok(access) => Ok(<$mapped>::wrap(access $(.$erase())?)),
                Err(access) => Err(Self::wrap(access)),
            }
        }
    };
}

/// The settings that every lock takes as it is made.
macro_rules! lock_settings {
    () => {
        /// Names the lock in errors and tracing events.
        #[must_use]
        pub fn with_name(self, name: impl Into<std::sync::Arc<str>>) -> Self {
            self.raw().set_name(name.into());
            self
        }

        /// Sets how long a request is refused or passed over before it gets its way (100 ms by
        /// default). A hold that fits no gap between claims then takes the widest, and one that more
        /// urgent requests keep passing goes ahead of those still to come. `Duration::MAX` lets it
        /// starve instead.
        #[must_use]
        pub fn with_patience(self, patience: std::time::Duration) -> Self {
            self.raw().set_patience(patience);
            self
        }

        /// Keeps histograms of waits and holds for [`stats`](Self::stats). Every request then
        /// reads the clock and takes an internal lock.
        #[must_use]
        pub fn with_histograms(self) -> Self {
            self.raw().keep_histograms();
            self
        }
    };
}

/// `From`, `Default`, `Debug` and the private traits of a lock with a field `guarded`.
macro_rules! data_lock_traits {
    ($lock:ident, $peek:ident) => {
        impl<T> From<T> for $lock<T> {
            #[track_caller]
            fn from(value: T) -> Self {
                Self::new(value)
            }
        }

        impl<T: Default> Default for $lock<T> {
            #[track_caller]
            fn default() -> Self {
                Self::new(T::default())
            }
        }

        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $lock<T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut fields = f.debug_struct(stringify!($lock));
                // As nobody, so that printing a lock does not answer the caller's claim on it.
                match $crate::job::Job::as_bystander(|| self.$peek()) {
                    Ok(guard) => fields.field("data", &&*guard),
                    Err(_) => fields.field("data", &format_args!("<locked>")),
                };
                fields.finish()
            }
        }

        impl<T: ?Sized> HasRaw for $lock<T> {
            #[inline]
            fn raw(&self) -> &RawLock {
                self.guarded.raw()
            }
        }

        impl<T: ?Sized> HasData for $lock<T> {
            type Data = T;

            #[inline]
            fn guarded(&self) -> &Guarded<T> {
                &self.guarded
            }
        }

        impl<T: ?Sized> Claims for $lock<T> {
            fn claimable(&self) -> Claimable {
                self.raw().claimable(self.raw().all_permits())
            }
        }

        impl<T: ?Sized> AnyLock for $lock<T> {}
    };
}

pub(super) use {data_lock_traits, guard_maps, guard_traits, lock_settings};
