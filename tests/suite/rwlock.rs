//! What the reader-writer lock adds.

use std::sync::Arc;

use presync::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock, RwLockWriteGuard};
use tokio_test::{assert_pending, assert_ready};

use crate::support::*;

#[test]
fn a_waiting_writer_keeps_out_all_but_more_urgent_readers() {
    let lock = RwLock::new(());
    let _reading = lock.try_read().unwrap();
    let (mut writer, mut reader) = (hand(20, lock.write()), hand(20, lock.read()));
    assert_pending!(writer.poll());
    assert_pending!(reader.poll());
    drop(assert_ready!(hand(19, lock.read()).poll()));
    drop(writer);
    assert!(reader.is_woken());
    drop(assert_ready!(reader.poll()));
}

#[test]
fn a_downgrade_lets_in_the_readers_ahead_of_the_next_writer() {
    let lock = RwLock::new((1, 2));
    let writing = lock.try_write().unwrap();
    let mut waiting = (
        hand(None, lock.read()),
        hand(None, lock.read()),
        hand(None, lock.write()),
        hand(None, lock.read()),
    );
    assert!(
        waiting.0.poll().is_pending()
            && waiting.1.poll().is_pending()
            && waiting.2.poll().is_pending()
            && waiting.3.poll().is_pending()
    );
    let second = RwLockWriteGuard::downgrade_map(writing, |pair| &pair.1);
    assert!(
        waiting.0.poll().is_ready()
            && waiting.1.poll().is_ready()
            && waiting.2.poll().is_pending()
            && waiting.3.poll().is_pending()
    );
    assert_eq!(*second, 2);
    drop(second);
    drop(assert_ready!(waiting.2.poll()));
}

#[test]
fn owned_guards_narrow_and_readers_are_limited() {
    let lock = Arc::new(RwLock::with_max_readers([1, 2], 2));
    *OwnedRwLockWriteGuard::map(Arc::clone(&lock).try_write_owned().unwrap(), |all| &mut all[1]) +=
        1;
    let last = OwnedRwLockReadGuard::map(
        Arc::clone(&lock).try_write_owned().unwrap().downgrade(),
        |all| &all[1],
    );
    let other = lock.blocking_read();
    assert!(lock.try_read().is_err() && lock.try_write().is_err());
    assert_eq!((*last, *other), (3, [1, 3]));
    assert!(std::panic::catch_unwind(|| RwLock::with_max_readers((), 0)).is_err());
}

#[test]
fn a_claim_to_read_binds_only_writers() {
    let lock = RwLock::new(());
    let to_read = assert_ready!(hand(1, async { lock.claim_read(ms(1)) }).poll());
    drop(assert_ready!(hand(2, lock.read().hold(LONG)).poll()));
    assert_pending!(hand(2, lock.write().hold(LONG)).poll());
    drop(to_read);
    let _to_write = assert_ready!(hand(1, async { lock.claim(ms(1)) }).poll());
    assert_pending!(hand(2, lock.read().hold(LONG)).poll());
}
