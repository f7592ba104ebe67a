//! Rules of pausing whose loss would show only as a delay, since a later look makes up for it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use presync_sync::__host::{Job, Time};

use super::Action;
use crate::scheduler::policy::{History, Standing};
use crate::scheduler::pool::Actions;
use crate::scheduler::threads::{Kind, Native};
use crate::scheduler::{Config, Pool, Worker};
use crate::{Preemption, os};

const JOB: usize = 1;

/// Two places and cores, and no threads. Thread `JOB` has a job on core 0. The rest, from 2, have
/// background polls with the given standings and cores.
fn pool_with(rivals: &[(Standing, usize)]) -> Pool {
    let pool = Pool::new(Config {
        workers: 2,
        standbys: 2,
        extras: 0,
        keep_alive: Duration::MAX,
        cores: 2,
        preemption: Preemption::Auto,
        signals: true,
        top_priority: 0,
        background_share: None,
        stall_threshold: Duration::MAX,
        spin: Duration::ZERO,
    });
    for (number, &(standing, core)) in [(Standing::Placed, 0)].iter().chain(rivals).enumerate() {
        let native = Native::new(Kind::Own, os::Thread::current(), pool.gate());
        let thread = pool.enrol(&native, Some(number)).unwrap();
        pool.slot(thread).set_core(Some(core));
        pool.lock().roster.stand(thread, Some(standing));
    }
    pool.slot(JOB).lock().set_deadline(Time::from_nanos(1));
    pool.lock().means.pauses = true;
    pool
}

fn plan(pool: &Pool, starter: Option<usize>) -> Actions {
    let (mut state, mut actions) = (pool.lock(), Actions::new());
    pool.refresh(&mut state.roster);
    pool.carry_out_plan(&mut state, starter, &mut actions);
    actions.retain(|action| !matches!(action, Action::Lengthen(_)));
    actions
}

#[test]
fn the_monitor_sends_the_signal_that_a_job_has_yet_to() {
    let pool = pool_with(&[(Standing::Placed, 0), (Standing::Placed, 1)]);
    assert!(matches!(plan(&pool, Some(JOB))[..], [Action::Pause(_)]));
    let mut again = plan(&pool, None);
    assert!(matches!(again[..], [Action::Pause(_)]));
    pool.act(again.remove(0));
    assert!(plan(&pool, None).is_empty());
}

#[test]
fn a_pause_that_is_called_off_before_it_begins_becomes_a_move() {
    let pool = pool_with(&[(Standing::Placed, 0), (Standing::Placed, 1)]);
    plan(&pool, Some(JOB));
    let (mut state, mut actions) = (pool.lock(), Actions::new());
    state.roster.stand(3, None);
    pool.resume_wanted(&mut state, &mut actions);
    assert!(matches!(&actions[..], [Action::Move(_, avoid)] if avoid.contains(0)));
}

#[test]
fn a_brief_poll_is_spared_only_if_it_is_about_to_give_up_its_place() {
    for (other, paused) in [(Standing::Placed, false), (Standing::Aside, true)] {
        let pool = pool_with(&[(Standing::Placed, 0), (other, 1)]);
        pool.slot(2).set_brief(true);
        assert_eq!(matches!(plan(&pool, Some(JOB))[..], [Action::Pause(_)]), paused);
    }
}

#[test]
fn a_brief_job_is_checked_on_if_it_shares_a_core() {
    static STOP: AtomicBool = AtomicBool::new(false);
    let _alone = os::signal::IN_TEST.lock();
    let runtime = crate::Builder::new().worker_threads(1).build().unwrap();
    let (long, (tell, told)) = (Duration::from_secs(100), mpsc::channel());
    let is_checked_on = || {
        let tell = tell.clone();
        runtime.spawn_with_deadline(long, async move {
            Job::with_current(|job| History::BRIEF.save(job.unwrap()));
            crate::time::sleep(Duration::from_millis(20)).await;
            tell.send(Worker::with(|worker| worker.unwrap().checked_on.get())).unwrap();
        });
        told.recv_timeout(long).unwrap()
    };
    let alone = is_checked_on();
    let began = tell.clone();
    runtime.spawn(async move {
        began.send(true).unwrap();
        while !STOP.load(SeqCst) {
            std::hint::spin_loop();
        }
    });
    told.recv_timeout(long).unwrap();
    let beside_a_poll = is_checked_on();
    STOP.store(true, SeqCst);
    assert_eq!((alone, beside_a_poll), (false, true));
}
