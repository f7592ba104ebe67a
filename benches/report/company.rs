//! Jobs of 2 ms, due in 3, beside each kind of work that a program has on its cores.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use presync::Periodic;
use presync::time::Missed;
use tokio::sync::mpsc;

use crate::setting::{Mode, on_cores};
use crate::support::runtimes::WORKERS;
use crate::{compute, markdown, work};

const ROUNDS: usize = 3;
const JOBS: usize = 100;
const PERIOD: Duration = Duration::from_millis(10);
const WORK: Duration = Duration::from_millis(2);
const DEADLINE: Duration = Duration::from_millis(3);
const LONG_POLL: Duration = Duration::from_millis(20);

/// Starts work for one core, which goes on while the flag is set.
type Company = fn(Arc<AtomicBool>);

const COMPANY: [(&str, Company); 4] = [
    ("Tasks that pass messages", |on| (0..16).for_each(|_| pair(Arc::clone(&on)))),
    ("A library's 20 ms polls", |on| {
        tokio::spawn(async move {
            while on.load(Relaxed) {
                compute(LONG_POLL);
                tokio::task::yield_now().await;
            }
        });
    }),
    ("20 ms in `block_in_place`", |on| {
        presync::spawn(async move {
            while on.load(Relaxed) {
                presync::task::block_in_place(|| compute(LONG_POLL));
                presync::yield_now().await;
            }
        });
    }),
    ("20 ms in `spawn_blocking`", |on| {
        presync::spawn(async move {
            while on.load(Relaxed) {
                let _ = presync::task::spawn_blocking(|| compute(LONG_POLL)).await;
            }
        });
    }),
];

fn pair(on: Arc<AtomicBool>) {
    let ((ping, mut pinged), (pong, mut ponged)) = (mpsc::channel(1), mpsc::channel(1));
    presync::spawn(
        async move { while pinged.recv().await.is_some() && pong.send(()).await.is_ok() {} },
    );
    presync::spawn(async move {
        while on.load(Relaxed) && ping.send(()).await.is_ok() {
            ponged.recv().await;
        }
    });
}

/// In each period the task works itself, or else awaits this many new tasks that do.
fn misses(mode: Mode, company: Company, new_tasks: usize) -> Option<usize> {
    let runtime = mode.start(WORKERS)?;
    let (_entered, on) = (runtime.enter(), Arc::new(AtomicBool::new(true)));
    (0..WORKERS).for_each(|_| company(Arc::clone(&on)));
    let cycle = Periodic::new(PERIOD).deadline(DEADLINE).missed(Missed::Burst);
    let jobs = cycle.starting_at(Instant::now() + 5 * PERIOD).spawn(async move |mut cycle| {
        let mut misses = 0;
        for _ in 0..JOBS {
            let due = cycle.next().await.at + DEADLINE;
            if new_tasks == 0 {
                work(WORK);
            }
            let tasks =
                (0..new_tasks).map(|_| presync::spawn_with_deadline(due, async { work(WORK) }));
            futures::future::try_join_all(tasks).await.unwrap();
            misses += usize::from(Instant::now() > due);
        }
        misses
    });
    let misses = runtime.block_on(jobs).ok();
    on.store(false, Relaxed);
    misses
}

pub fn table() -> String {
    let modes = [
        ("`Auto`", Mode::Auto),
        ("`Auto` with pauses", Mode::AutoWithPauses),
        ("`RealTime`", Mode::RealTime),
    ];
    let rows = COMPANY.into_iter().flat_map(|(beside, company)| {
        modes.map(|(name, mode)| {
            let cells = [0, 1, WORKERS].map(|new_tasks| {
                let round = |_| on_cores(WORKERS, || misses(mode, company, new_tasks));
                let sum: Option<usize> = (0..ROUNDS).map(round).sum();
                sum.map_or("-".into(), |sum| sum.to_string())
            });
            format!("{beside} | {name} | {}", cells.join(" | "))
        })
    });
    markdown(
        "Beside | Preemption | One periodic task | A new task for each job | Two new tasks at once",
        rows,
    )
}
