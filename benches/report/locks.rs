//! The swap of one import: presync's locks against tokio's, with no deadline anywhere.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use presync::Preemption;

use crate::support::runtimes::{Tokio, start_presync};
use crate::throughput::{ROUNDS, race};
use crate::{markdown, percentile};

#[derive(Clone, Copy)]
enum Section {
    Lock,
    LockAndYield,
    Read,
    WriteOneIn(u32),
    Permit,
    PermitAndYield,
}

const OPERATIONS: u32 = 128_000;
const ALL: [(&str, u32, Section); 8] = [
    ("mutex alone", 1, Section::Lock),
    ("one reader", 1, Section::Read),
    ("semaphore alone", 1, Section::Permit),
    ("64 readers", 64, Section::Read),
    ("1 write in 16, 64 tasks", 64, Section::WriteOneIn(16)),
    ("mutex, 64 tasks", 64, Section::Lock),
    ("the same, held across a yield", 64, Section::LockAndYield),
    ("8 permits held across a yield, 64 tasks", 64, Section::PermitAndYield),
];

macro_rules! contender {
    ($name:ident, locks: $locks:ident, runtime: $runtime:ident) => {
        async fn $name(tasks: u32, section: Section) -> Duration {
            use $locks::sync::{Mutex, RwLock, Semaphore};
            let locks = Arc::new((Mutex::new(0u64), RwLock::new(0u64), Semaphore::new(8)));
            let user = |task: u32| {
                let locks = Arc::clone(&locks);
                $runtime::spawn(async move {
                    let (mutex, book, pool) = black_box(&*locks);
                    for round in task..task + OPERATIONS / tasks {
                        match section {
                            Section::Lock => *mutex.lock().await += 1,
                            Section::LockAndYield => {
                                drop((mutex.lock().await, $runtime::task::yield_now().await))
                            }
                            Section::WriteOneIn(n) if round % n == 0 => *book.write().await += 1,
                            Section::Read | Section::WriteOneIn(_) => {
                                _ = black_box(*book.read().await)
                            }
                            Section::Permit => drop(pool.acquire().await),
                            Section::PermitAndYield => {
                                drop((pool.acquire().await, $runtime::task::yield_now().await))
                            }
                        }
                    }
                })
            };
            let began = Instant::now();
            futures::future::try_join_all((0..tasks).map(user)).await.unwrap();
            began.elapsed()
        }
    };
}
contender!(theirs, locks: tokio, runtime: tokio);
contender!(swapped, locks: presync, runtime: tokio);
contender!(ours, locks: presync, runtime: presync);

pub fn table() -> String {
    let (tokio, presync) = (Tokio::start(), start_presync(Preemption::Auto));
    let rows = ALL.map(|(name, tasks, section)| {
        let [theirs, swapped, ours] = race(
            OPERATIONS,
            ROUNDS,
            [
                &|| tokio.block_on(tokio.spawn(theirs(tasks, section))).unwrap(),
                &|| tokio.block_on(tokio.spawn(swapped(tasks, section))).unwrap(),
                &|| presync.block_on(presync.spawn(ours(tasks, section))).unwrap(),
            ],
        );
        let (swapped, ours) = (swapped.against(&theirs), ours.against(&theirs));
        format!("{name} | {:.0} | {swapped} | {ours}", percentile(&theirs.wall, 50))
    });
    markdown("Work | tokio, ns | presync's locks on tokio | on presync", rows)
}
