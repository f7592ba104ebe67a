//! The five statements of `docs/protocol.md`, over random programs of real futures on virtual time.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use presync::sim::{self, Options};
use presync::sync::{LockStats, Mutex, RwLock, Semaphore};
use presync::taskset::{Step, Task, TaskSet};
use presync::time::{Missed, now, sleep, timeout};
use presync::{Deadline, Periodic, spawn, spawn_with_deadline, with_deadline};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::*;

struct Locks {
    mutex: Mutex<()>,
    book: RwLock<()>,
    pool: Semaphore,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Target {
    Mutex,
    Read,
    Write,
    Permit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Manner {
    Await,
    TimeOut(Duration),
    Select(Duration),
    Try,
}

/// A pause, and then one hold, for which the lock is asked again until it is had.
#[derive(Clone, Copy, Debug)]
struct Use {
    pause: Duration,
    target: Target,
    hold: Duration,
    declared: bool,
    computes: bool,
    manner: Manner,
}

/// A periodic task that can claim the locks of its uses.
#[derive(Clone, Debug)]
struct Controller {
    period: Duration,
    slack: Duration,
    budget: Option<Duration>,
    uses: Vec<Use>,
}

impl Use {
    /// The same, of the lock that `other` is on.
    fn beside(self, other: Target) -> Self {
        let on_the_book = |target| matches!(target, Target::Read | Target::Write);
        Self {
            target: if on_the_book(self.target) && on_the_book(other) {
                self.target
            } else {
                other
            },
            ..self
        }
    }
}

impl Locks {
    fn new(permits: usize) -> &'static Self {
        shared(Self { mutex: Mutex::new(()), book: RwLock::new(()), pool: Semaphore::new(permits) })
    }

    fn count(&self, of: fn(&LockStats) -> u64) -> u64 {
        [self.mutex.stats(), self.book.stats(), self.pool.stats()].iter().map(of).sum()
    }

    async fn ask(&self, one: Use) -> Box<dyn Send + '_> {
        macro_rules! ask {
            ($request:expr) => {
                Box::new(if one.declared { $request.hold(one.hold).await } else { $request.await })
            };
        }
        match one.target {
            Target::Mutex => ask!(self.mutex.lock()),
            Target::Read => ask!(self.book.read()),
            Target::Write => ask!(self.book.write()),
            Target::Permit => ask!(self.pool.acquire()),
        }
    }

    fn attempt(&self, target: Target) -> Option<Box<dyn Send + '_>> {
        Some(match target {
            Target::Mutex => Box::new(self.mutex.try_lock().ok()?),
            Target::Read => Box::new(self.book.try_read().ok()?),
            Target::Write => Box::new(self.book.try_write().ok()?),
            Target::Permit => Box::new(self.pool.try_acquire().ok()?),
        })
    }

    /// Returns when it was granted.
    async fn run(&self, one: Use) -> Duration {
        let (_guard, granted) = loop {
            sleep(one.pause).await;
            let guard = match one.manner {
                Manner::Await => Some(self.ask(one).await),
                Manner::TimeOut(after) => timeout(after, self.ask(one)).await.ok(),
                Manner::Select(after) => {
                    tokio::select! { biased; guard = self.ask(one) => Some(guard), () = sleep(after) => None }
                }
                Manner::Try => self.attempt(one.target),
            };
            if let Some(guard) = guard {
                break (guard, sim::elapsed());
            }
        };
        if one.computes {
            sim::work(one.hold).await
        } else {
            sleep(one.hold).await
        }
        granted
    }

    /// Repeats the uses for ever, side by side in one task.
    fn rival(&'static self, uses: Vec<Use>, due: Option<Duration>) {
        spawn(async move {
            loop {
                let round = join_all(uses.iter().map(|&one| self.run(one)));
                with_deadline(due.map(Deadline::from), round).await;
            }
        });
    }

    /// Returns its count of misses so far.
    fn control(&'static self, controller: Controller, claims: bool) -> &'static AtomicU64 {
        let Controller { period, slack, budget, uses } = controller;
        let (mut cycle, mut elapsed) = (Periodic::new(period), Duration::ZERO);
        for one in &uses {
            let within = elapsed + one.pause + slack / uses.len() as u32;
            cycle = match one.target {
                _ if !claims => cycle,
                Target::Mutex => cycle.claim(&self.mutex, within),
                Target::Read => cycle.claim_read(&self.book, within),
                Target::Write => cycle.claim(&self.book, within),
                Target::Permit => cycle.claim(&self.pool, within),
            };
            elapsed += one.pause + one.hold;
        }
        let (cycle, misses) =
            (budget.into_iter().fold(cycle, Periodic::budget), shared(AtomicU64::new(0)));
        cycle.deadline(elapsed + slack).spawn(async move |mut cycle| {
            loop {
                let release = cycle.next().await;
                for &one in &uses {
                    self.run(one).await;
                }
                misses.fetch_add(release.skipped + u64::from(now() > release.deadline), SeqCst);
            }
        });
        misses
    }
}

fn micros(range: std::ops::Range<u64>) -> impl Strategy<Value = Duration> {
    // Odd nanoseconds keep unrelated events from falling on one instant.
    (range.start * 1000..range.end * 1000).prop_map(Duration::from_nanos)
}

fn targets() -> impl Strategy<Value = Target> {
    prop::sample::select(&[Target::Mutex, Target::Read, Target::Write, Target::Permit])
}

fn uses(longest: u64) -> impl Strategy<Value = Use> {
    let manner = prop_oneof![
        3 => Just(Manner::Await),
        1 => micros(500..60_000).prop_map(Manner::TimeOut),
        1 => micros(500..60_000).prop_map(Manner::Select),
        1 => Just(Manner::Try),
    ];
    (micros(500..15_000), targets(), micros(20..longest), any::<[bool; 2]>(), manner).prop_map(
        |(pause, target, hold, [declared, computes], manner)| Use {
            pause,
            target,
            hold,
            declared,
            computes,
            manner,
        },
    )
}

/// Uses that leave the processors idle.
fn naps(longest: u64) -> impl Strategy<Value = Use> {
    uses(longest).prop_map(|one| Use { computes: false, ..one })
}

/// Joined futures keep to one lock, since they share what they inherit. Nor do they compute, which
/// would lengthen each other's holds.
fn rivals() -> impl Strategy<Value = Vec<Use>> {
    let joined = (naps(12_000), naps(12_000)).prop_map(|(a, b)| vec![a, b.beside(a.target)]);
    prop_oneof![prop::collection::vec(uses(12_000), 1), joined]
}

fn controllers() -> impl Strategy<Value = Controller> {
    let one = (micros(1..400), targets(), micros(50..800)).prop_map(|(pause, target, hold)| Use {
        pause,
        target,
        hold,
        declared: false,
        computes: true,
        manner: Manner::Await,
    });
    let budget = prop::option::weighted(0.3, micros(100..2000));
    (micros(8000..20_000), micros(100..2000), budget, prop::collection::vec(one, 1..3))
        .prop_map(|(period, slack, budget, uses)| Controller { period, slack, budget, uses })
}

fn config(cases: u32) -> ProptestConfig {
    let cases = std::env::var("PRESYNC_PROGRAMS").map_or(cases, |cases| cases.parse().unwrap());
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(13),
        failure_persistence: None,
        ..Default::default()
    }
}

proptest! {
    #![proptest_config(config(100))]

    #[test]
    fn a_claim_never_hurts(
        controller in controllers(),
        rivals in prop::collection::vec(rivals(), 0..4),
        processors in 1..4usize,
        permits in prop::sample::select(&[1, 2, 100]),
    ) {
        let [(without, ..), (with, refusals, forced)] = [false, true].map(|claims| {
            let (controller, rivals) = (controller.clone(), rivals.clone());
            simulation(processors).run(async move {
                let locks = Locks::new(permits);
                let misses = locks.control(controller, claims);
                rivals.into_iter().for_each(|uses| locks.rival(uses, None));
                until(600).await;
                (misses.load(SeqCst), locks.count(|stats| stats.refusals), locks.count(|stats| stats.forced))
            })
        });
        // The first hold that is not declared is a surprise, and can come at a worse moment.
        let surprises = rivals.iter().flatten().filter(|one| !one.declared || one.manner == Manner::Try).count();
        // So can one that fits no gap, which patience lets through.
        let gap = controller.period - controller.uses.iter().map(|one| one.pause + one.hold).sum();
        let unfit = if rivals.iter().flatten().any(|one| one.hold > gap) { forced } else { 0 };
        prop_assert!(with <= without + surprises as u64 + unfit, "{with} misses with claims, {without} without");
        prop_assert!(refusals == 0 || !rivals.is_empty());
    }

    #[test]
    fn a_deadline_never_hurts(
        controllers in prop::collection::vec(controllers(), 1..3),
        one in naps(30_000),
        due in micros(1000..3_000_000),
    ) {
        let [background, urgent] = [None, Some(due)].map(|due| {
            let controllers = controllers.clone();
            simulation(3).run(async move {
                let locks = Locks::new(1);
                controllers.into_iter().for_each(|controller| _ = locks.control(controller, true));
                until(50).await;
                spawn_with_deadline(due.map(Deadline::from), locks.run(Use { declared: true, ..one })).await.unwrap()
            })
        });
        prop_assert!(urgent <= background, "granted at {urgent:?}, and as background work at {background:?}");
    }

    #[test]
    fn nobody_starves_on_an_idle_machine(
        controllers in prop::collection::vec(controllers(), 0..3),
        rivals in prop::collection::vec((naps(8000), prop::option::of(micros(1000..500_000))), 0..5),
        mut victim in naps(30_000),
    ) {
        // One that gives up is owed the lock only if it waits out those ahead of it, as with tokio.
        if !rivals.is_empty() && victim.manner != Manner::Await {
            victim.manner = Manner::TimeOut(ms(60));
        }
        let served = simulation(3).run(async move {
            let locks = Locks::new(2);
            controllers.into_iter().for_each(|controller| _ = locks.control(controller, true));
            for (one, due) in rivals {
                locks.rival(vec![Use { pause: one.pause / 16, ..one.beside(victim.target) }], due);
            }
            timeout(ms(5000), spawn(async move { for _ in 0..3 { locks.run(victim).await; } })).await.is_ok()
        });
        prop_assert!(served);
    }

    #[test]
    fn shape_does_not_matter(
        controller in controllers(),
        mut items in prop::collection::vec(naps(12_000), 2..40),
        target in targets(),
    ) {
        for item in &mut items {
            *item = Use { declared: true, manner: Manner::Await, ..item.beside(target) };
        }
        let [tasks, joined] = [false, true].map(|joined| {
            let (controller, items) = (controller.clone(), items.clone());
            simulation(3).run(async move {
                let locks = Locks::new(3);
                let misses = locks.control(controller, true);
                let grants = match joined {
                    true => spawn(join_all(items.into_iter().map(|one| locks.run(one)))).await.unwrap(),
                    false => futures::future::try_join_all(items.into_iter().map(|one| spawn(locks.run(one)))).await.unwrap(),
                };
                (misses.load(SeqCst), grants)
            })
        });
        prop_assert_eq!(tasks, joined);
    }

    /// Two tasks have equal deadlines half the time. Each has a processor, for a run queue serves
    /// equals by arrival and a task set by its order.
    #[test]
    fn a_task_set_and_its_futures_run_alike(
        tasks in prop::collection::vec((0..6u64, 1..5u64, 1..5u64, 0..3u64, any::<bool>()), 2),
        apart in 0..2u64,
    ) {
        // Offsets are odd and even, so that two requests never come at once.
        let times = |index: usize| {
            let (offset, lead, hold, tolerance, _) = tasks[index];
            let offset = 2 * offset + index as u64;
            [offset, 2 * lead, 2 * hold, 2 * tolerance, 38 + apart * index as u64 - offset].map(ms)
        };
        let set = (0..2).map(|index| {
            let [offset, lead, hold, tolerance, deadline] = times(index);
            let mut task = Task::periodic(index.to_string(), ms(40), lead);
            task.steps.extend([Step::Lock("state".into()), Step::Run(hold), Step::Unlock("state".into())]);
            (task.offset, task.deadline, task.tolerance, task.announce) = (offset, deadline, Some(tolerance), tasks[index].4);
            task
        });
        let mut options = Options::default();
        options.until = Some(ms(80));
        let schedule = sim::simulate(&TaskSet::new(2, set.collect()), &options).unwrap();
        let plans = [0, 1].map(|index| (times(index), tasks[index].4));
        let ends = simulation(2).run(async move {
            let state = shared(Mutex::new(()));
            let tasks = plans.map(|([offset, lead, hold, tolerance, deadline], announces)| {
                let cycle = Periodic::new(ms(40)).deadline(deadline).starting_at(at(0) + offset).missed(Missed::Burst);
                let cycle = if announces { cycle.claim(state, lead + tolerance) } else { cycle };
                cycle.spawn(async move |mut cycle| {
                    let mut ends = Vec::new();
                    for _ in 0..2 {
                        cycle.next().await;
sim::work(lead).await;
                        drop((state.lock().hold(hold).tolerance(tolerance).await, sim::work(hold).await));
                        ends.push(Some(sim::elapsed()));
                    }
                    ends
                })
            });
            futures::future::try_join_all(tasks).await.unwrap().concat()
        });
        prop_assert_eq!(ends, Vec::from_iter(schedule.jobs.iter().map(|job| job.finish)));
    }
}
