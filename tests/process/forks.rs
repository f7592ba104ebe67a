//! A process that forks, with and without a runtime.

use presync::sync::Mutex;
use presync::{Builder, Preemption, Runtime};

use crate::harness::alone;
use crate::support::*;

/// Runs `child` in a forked process and `parent` here, and fails if either does.
fn fork(child: impl FnOnce(), parent: impl FnOnce()) {
    // SAFETY: glibc's allocator survives a fork, and the child leaves by `_exit`.
    unsafe {
        let pid = libc::fork();
        if pid == 0 {
            libc::alarm(60);
            // What the harness captures here would be lost with the process.
            std::panic::set_hook(Box::new(|panic| say(&format!("the child {panic}"))));
            libc::_exit(
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(child)).is_err().into(),
            );
        }
        parent();
        let mut status = -1;
        libc::waitpid(pid, &raw mut status, 0);
        assert_eq!(status, 0, "the child failed");
    }
}

/// Needs the process-wide timer thread.
fn time_out(millis: u64) {
    static STATE: Mutex<()> = Mutex::const_new(());
    let _held = STATE.try_lock().unwrap();
    assert!(futures::executor::block_on(STATE.lock_timeout(ms(millis))).is_err());
}

/// The thread that forked must be known by its new id when a real-time thread waits for its lock.
fn contend(preemption: Preemption) {
    let Ok(runtime) = Builder::new().worker_threads(1).preemption(preemption).build() else {
        return say("SKIPPED: no real-time privilege");
    };
    let lock = shared(presync_sync::__host::Lock::new(()));
    let held = lock.lock();
    let waiter = runtime.spawn_with_deadline(LONG, async { drop(lock.lock()) });
    runtime.block_on(presync::time::sleep(ms(20)));
    drop(held);
    runtime.block_on(waiter).unwrap();
}

fn use_everything() {
    time_out(30);
    contend(Preemption::Auto);
    contend(Preemption::RealTime);
}

#[test]
fn parent_and_child_go_on_apart() {
    alone(|| {
        use_everything();
        fork(use_everything, use_everything);
        // The child's earlier timer must not move the parent's.
        fork(|| (0..20).for_each(|_| time_out(1)), || time_out(100));

        let inherited = std::cell::Cell::new(Some(Runtime::new().unwrap()));
        let parents = || inherited.take().unwrap().block_on(presync::time::sleep(ms(50)));
        fork(|| drop(inherited.take()), parents);
    });
}
