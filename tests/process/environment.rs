//! What a program that was written for tokio expects of its process.

use presync::Builder;

use crate::harness::*;
use crate::support::*;

#[test]
fn tokios_variable_sets_the_default_number_of_workers() {
    alone_with(&[("TOKIO_WORKER_THREADS", "5")], || {
        let workers = |builder: Builder| builder.build().unwrap().metrics().workers;
        let builders =
            [Builder::new(), Builder::new().worker_threads(3), Builder::new_current_thread()];
        assert_eq!(builders.map(workers), [5, 3, 1]);
    });
}

#[test]
fn a_bad_number_of_workers_is_an_error_that_names_the_variable() {
    alone_with(&[("TOKIO_WORKER_THREADS", "0")], || {
        let error = Builder::new().build().unwrap_err().to_string();
        assert_eq!(error, "TOKIO_WORKER_THREADS must be a number above 0, not \"0\"");
    });
}

/// The name of a thread of presync's, if it would take a `SIGTERM`.
fn taker(thread: i32) -> Option<String> {
    let status = std::fs::read_to_string(format!("/proc/self/task/{thread}/status")).ok()?;
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let blocked = u64::from_str_radix(field("SigBlk:")?, 16).unwrap();
    let name = field("Name:")?.strip_prefix("presync-")?.to_owned();
    (blocked & 1 << (libc::SIGTERM - 1) == 0).then_some(name)
}

fn takers() -> Vec<String> {
    threads().into_iter().filter_map(taker).collect()
}

#[test]
fn only_threads_that_run_tasks_take_signals() {
    alone(|| {
        // Outside a runtime, this starts the process's own timer thread.
        futures::executor::block_on(presync::time::sleep(ms(5)));
        let _local = Builder::new_current_thread().build().unwrap();
        assert_eq!(takers(), [""; 0]);

        let runtime = Builder::new().worker_threads(1).standby_threads(0).build().unwrap();
        // The monitor starts an extra thread for the second, which must not keep the monitor's mask.
        let _gates = [(); 2].map(|()| occupy(&runtime, presync::Deadline::NEVER));
        let takers = takers();
        let takes = |name: &str| takers.iter().any(|taker| taker == name);
        assert_eq!(["w0", "s0", "timer", "monitor"].map(takes), [true, true, false, false]);

        let (report, blocks) = std::sync::mpsc::channel();
        let handler = move |_: &_| {
            let report = report.clone();
            let itself = || taker(rustix::thread::gettid().as_raw_nonzero().get());
            drop(presync::task::spawn_blocking(move || report.send(itself())));
        };
        let job = presync::task::Builder::new().deadline(ms(1)).miss_handler(handler);
        let _job = job.spawn_on(presync::time::sleep(LONG), runtime.handle());
        assert!(blocks.recv().unwrap().is_some(), "a blocking thread has the timer thread's mask");
    });
}
