//! Random programs of declared nests, claims, time-outs and aborts, on virtual time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use presync::sync::Mutex;
use presync::{Deadline, JoinHandle};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::*;

/// Each lock, and whether someone is inside it.
type Locks = [(Mutex<()>, AtomicBool); 4];

#[derive(Clone, Debug)]
struct Round {
    pause: u64,
    nest: Vec<usize>,
    hold: Option<u64>,
    claim: Option<u64>,
    time_out: Option<u64>,
}

#[derive(Clone, Debug)]
struct Program {
    due: Option<u64>,
    aborted_at: Option<u64>,
    rounds: Vec<Round>,
}

fn programs() -> impl Strategy<Value = Vec<Program>> {
    let rarely = |below: u64| prop::option::weighted(0.25, 0..below);
    let nest = prop::sample::subsequence(vec![0, 1, 2, 3], 1..=3).prop_shuffle();
    let round = (0..4u64, nest, prop::option::of(0..8u64), rarely(6), rarely(8)).prop_map(
        |(pause, nest, hold, claim, time_out)| Round { pause, nest, hold, claim, time_out },
    );
    let program =
        (prop::option::weighted(0.7, 1..60u64), rarely(20), prop::collection::vec(round, 1..4))
            .prop_map(|(due, aborted_at, rounds)| Program { due, aborted_at, rounds });
    prop::collection::vec(program, 2..7)
}

/// Most have one deadline, and ask for one of two locks with nothing declared.
fn equals() -> impl Strategy<Value = Vec<Program>> {
    programs().prop_map(|mut programs| {
        for program in &mut programs {
            program.due = program.due.map(|due| due.min(10));
            for round in &mut program.rounds {
                (round.nest, round.hold, round.claim) = (vec![round.nest[0] / 3], None, None);
            }
        }
        programs
    })
}

struct Inside(&'static AtomicBool);

impl Drop for Inside {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

async fn take_nest(locks: &'static Locks, round: &Round) {
    let mut held = Vec::new();
    for (depth, &lock) in round.nest.iter().enumerate() {
        let request =
            round.hold.iter().fold(locks[lock].0.lock(), |request, &hold| request.hold(ms(hold)));
        let rest = round.nest[1..].iter().filter(|_| depth == 0);
        let guard =
            rest.fold(request, |request, &inner| request.then(&locks[inner].0, ms(1))).await;
        assert!(!locks[lock].1.swap(true, SeqCst), "two holders");
        held.push((Inside(&locks[lock].1), guard));
        work(1).await;
    }
}

fn start(locks: &'static Locks, program: Program) -> JoinHandle<u64> {
    let task = job(program.due, async move {
        for round in &program.rounds {
            let _claim = round.claim.map(|within| locks[round.nest[0]].0.claim(ms(within)));
            presync::time::sleep(ms(round.pause)).await;
            let _ = presync::time::timeout(
                round.time_out.map_or(std::time::Duration::MAX, ms),
                take_nest(locks, round),
            )
            .await;
            assert_eq!(
                Deadline::current(),
                program.due.map(|due| at(due).into()),
                "inheritance left behind"
            );
        }
    });
    let abort = task.abort_handle();
    program.aborted_at.map(|time| job(0, async move { (until(time).await, abort.abort()) }));
    task
}

fn run(programs: Vec<Program>, processors: usize) {
    simulation(processors).run(async move {
        let locks = shared([(); 4].map(|()| {
            (Mutex::new(()).with_patience(std::time::Duration::MAX), AtomicBool::new(false))
        }));
        for result in
            futures::future::join_all(programs.into_iter().map(|program| start(locks, program)))
                .await
        {
            assert!(!result.as_ref().is_err_and(|error| error.is_panic()), "{result:?}");
        }
        assert!(locks.iter().all(|lock| lock.0.try_lock().is_ok()));
    });
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

    /// A deadlock or a lost wake-up leaves the simulation stuck. Patience would hide one, so it is off.
    #[test]
    fn every_task_ends_in_exclusion_and_keeps_no_deadline(programs in programs(), processors in 1..4usize) {
        run(programs, processors);
    }

    #[test]
    fn so_does_every_task_among_equals(programs in equals(), processors in 1..4usize) {
        run(programs, processors);
    }
}

/// Tasks, each of branches, each of rounds.
fn joined_programs(deepest: usize) -> impl Strategy<Value = Vec<(Option<u64>, Vec<Vec<Round>>)>> {
    let nest = prop::sample::subsequence(vec![0, 1, 2, 3], 1..=deepest).prop_shuffle();
    let round =
        (0..4u64, nest, prop::option::of(0..8u64), prop::option::weighted(0.1, 0..8u64)).prop_map(
            |(pause, nest, hold, time_out)| Round { pause, nest, hold, claim: None, time_out },
        );
    let branches = prop::collection::vec(prop::collection::vec(round, 1..3), 1..5);
    prop::collection::vec((prop::option::of(1..60u64), branches), 1..4)
}

/// A deadlock leaves the simulation stuck.
fn run_joined(tasks: Vec<(Option<u64>, Vec<Vec<Round>>)>, own_wakers: bool) {
    use futures::StreamExt;
    async fn branch(locks: &'static Locks, rounds: Vec<Round>) {
        for round in &rounds {
            presync::time::sleep(ms(round.pause)).await;
            let limit = round.time_out.map_or(std::time::Duration::MAX, ms);
            let _ = presync::time::timeout(limit, take_nest(locks, round)).await;
        }
    }
    simulation(2).run(async move {
        let locks = shared([(); 4].map(|()| (Mutex::new(()), AtomicBool::new(false))));
        let tasks = tasks.into_iter().map(|(due, branches)| {
            let branches = branches.into_iter().map(|rounds| branch(locks, rounds));
            match own_wakers {
                true => job(due, futures::stream::FuturesUnordered::from_iter(branches).count()),
                false => job(due, futures::future::join_all(branches)),
            }
        });
        futures::future::try_join_all(tasks).await.unwrap();
    });
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

    #[test]
    fn nests_in_branches_with_their_own_wakers_do_not_deadlock(tasks in joined_programs(4)) {
        run_joined(tasks, true);
    }

    #[test]
    fn nests_of_two_locks_in_branches_with_one_waker_do_not_deadlock(tasks in joined_programs(2)) {
        run_joined(tasks, false);
    }

    #[test]
    fn nests_in_one_order_in_branches_with_one_waker_do_not_deadlock(mut tasks in joined_programs(4)) {
        tasks.iter_mut().flat_map(|task| &mut task.1).flatten().for_each(|round| round.nest.sort());
        run_joined(tasks, false);
    }
}

#[test]
fn a_request_that_may_be_of_two_nests_does_not_wait_for_the_rest_of_the_wrong_one() {
    let round = |pause: u64, nest: &[usize]| Round {
        pause,
        nest: nest.to_vec(),
        hold: None,
        claim: None,
        time_out: None,
    };
    let branches = vec![
        vec![round(1, &[0, 2]), round(1, &[2, 3])],
        vec![round(0, &[3])],
        vec![round(0, &[1, 3])],
        vec![round(0, &[0, 1, 3])],
    ];
    run_joined(vec![(Some(1), branches), (None, vec![vec![round(0, &[1, 2])]])], false);
}

#[test]
fn a_lock_that_a_sibling_holds_is_not_taken_for_the_nests_own_as_that_goes_on() {
    use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
    simulation(2).run(async {
        let ([a, x, b, c], z) = (shared([(); 4].map(Mutex::new)), ms(0));
        let nest = async move {
            let _a = a.lock().then(x, z).then(b, z).then(c, z).await;
            until(2).await;
            drop((x.lock().await, b.lock().await, c.lock().await));
        };
        let guest = async move {
            let _b = (until(1).await, b.lock().await);
            until(4).await;
        };
        let other = async move {
            until(3).await;
            drop((c.lock().then(b, z).await, b.lock().await));
        };
        let all = FuturesUnordered::from_iter([nest.boxed(), guest.boxed(), other.boxed()]);
        assert_eq!(ends([job(None, all.count())]).await, [4]);
    });
}
