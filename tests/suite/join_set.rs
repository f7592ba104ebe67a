//! `JoinSet`.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::FutureExt;
use presync::task::JoinSet;
use presync::{Deadline, Preemption};

use crate::support::*;

#[test]
fn tasks_come_out_as_they_end_and_run_by_their_deadlines() {
    simulation(1).run(async {
        let mut set = JoinSet::new();
        let ended = job(None, async {});
        until(1).await;
        set.insert(ended);
        let background = set.spawn(work(1).map(|()| 100));
        for due in [30, 10, 20] {
            set.spawn_with_deadline(at(due), work(1).map(move |()| due));
        }
        for expected in [0, 10, 20, 30] {
            assert_eq!(set.join_next().await.unwrap().unwrap(), expected);
        }
        assert_eq!(set.join_next_with_id().await.unwrap().unwrap(), (background.id(), 100));
        assert!(set.join_next().await.is_none() && set.try_join_next().is_none());
    });
}

#[test]
fn its_tasks_inherit_from_the_job_that_waits_until_it_is_empty() {
    simulation(1).run(async {
        let medium = job(50, work(10));
        let urgent = job(5, async {
            let mut set: JoinSet<_> =
                (0..3).map(|_| work(1).map(|()| Deadline::current())).collect();
            while let Some(deadline) = set.join_next().await {
                assert_eq!(deadline.unwrap(), Some(at(5).into()));
            }
            set.spawn(async { Deadline::current() });
            until(20).await;
            assert_eq!(set.try_join_next().unwrap().unwrap(), None);
        });
        assert_eq!(ends([urgent, medium]).await, [20, 13]);
    });
}

#[test]
fn dropping_aborts_and_detaching_ends_only_the_loan() {
    simulation(1).run(async {
        let (dropped, seen) = (Arc::new(AtomicUsize::new(0)), Log::new());
        let counted = Counted(Arc::clone(&dropped));
        let urgent = job(50, async move {
            let mut set = JoinSet::new();
            set.spawn(until(5).map(|()| seen.push(Deadline::current())));
            assert!(set.join_next().now_or_never().is_none());
            set.detach_all();
            set.spawn(pending::<()>().map(|()| drop(counted)));
        });
        urgent.await.unwrap();
        until(10).await;
        assert_eq!((dropped.load(SeqCst), seen.entries()), (1, vec![None]));
    });
}

#[test]
fn no_end_is_lost_on_real_threads_and_a_panic_comes_out_of_join_all() {
    let runtime = runtime(2, Preemption::Auto);
    let sum = runtime.spawn_with_deadline(LONG, async {
        let mut set: JoinSet<u64> = (0..20_000).map(async |number| number).collect();
        set.spawn_blocking(|| 7);
        set.join_all().await.into_iter().sum::<u64>()
    });
    assert_eq!(runtime.block_on(sum).unwrap(), 19_999 * 10_000 + 7);
    let failing =
        runtime.spawn(async { JoinSet::from_iter([async { blow_up() }]).join_all().await });
    assert!(runtime.block_on(failing).unwrap_err().is_panic());
}
