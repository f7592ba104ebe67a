//! The simulator's own behaviour. `tests/command` compares it with the reference results.

use std::panic::{AssertUnwindSafe, catch_unwind};

use presync::sim::{Protocol, Simulation};
use presync::sync::Mutex;

use crate::support::*;

#[test]
fn the_most_urgent_jobs_have_the_processors() {
    let mut simulation = simulation(2);
    let ends = simulation.run(async {
        let urgent = job(10, async { (until(2).await, work(3).await) });
        ends([job(30, work(6)), job(20, work(6)), urgent, job(None, work(1))]).await
    });
    assert_eq!((ends, simulation.metrics().preemptions), (vec![9, 6, 5, 7], 1));
}

#[test]
fn the_baselines_leave_rules_out() {
    watchdog();
    for (protocol, end) in [(Protocol::Fifo, 17), (Protocol::Inherit, 8), (Protocol::Presync, 3)] {
        let ends = Simulation::with_protocol(1, protocol).run(async {
            let mutex = shared(Mutex::new(()));
            let high = job(10, async {
                (mutex.claim(at(2)), until(2).await, mutex.lock().await, work(1).await)
            });
            job(99, async { (mutex.lock().hold(ms(6)).await, work(6).await) });
            job(50, async { (until(1).await, work(10).await) });
            ends([high]).await
        });
        assert_eq!(ends, [end], "{protocol}");
    }
}

#[test]
fn work_can_be_cut_short_and_a_run_resumed() {
    let mut simulation = simulation(1);
    let task = simulation
        .handle()
        .spawn_with_deadline(ms(50), async { presync::time::timeout(ms(7), work(20)).await });
    simulation.run_for(ms(5));
    assert!(!task.is_finished());
    assert!(simulation.run(task).unwrap().is_err());
    assert_eq!(simulation.elapsed(), ms(7));
}

#[test]
fn waiting_for_ever_is_an_error() {
    let stuck = catch_unwind(AssertUnwindSafe(|| simulation(1).run(std::future::pending::<()>())));
    assert!(stuck.unwrap_err().downcast_ref::<&str>().unwrap().contains("stuck"));
}

#[tokio::test]
async fn it_runs_inside_a_tokio_test() {
    let count = simulation(1).run(async {
        let mutex = Mutex::new(0);
        for _ in 0..1000 {
            *mutex.lock().await += 1;
        }
        mutex.into_inner()
    });
    assert_eq!(count, 1000);
}
