//! A shared library with presync inside, which `library.rs` loads.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use presync::{Builder, PreemptionSupport, Runtime};

static RUNTIME: Mutex<Option<Runtime>> = Mutex::new(None);

/// Starts a runtime with pauses, on one core, in the place of any earlier one.
#[unsafe(no_mangle)]
pub extern "C" fn plugin_start(core: usize) {
    let runtime = Builder::new().pin_to_cpus([core]).pause_by_signal(true).build().unwrap();
    *RUNTIME.lock().unwrap() = Some(runtime);
}

/// Runs a job until a poll is paused for it, which gives `true`, or the runtime says that it cannot.
#[unsafe(no_mangle)]
pub extern "C" fn plugin_pause() -> bool {
    use PreemptionSupport::{Pauses, ShortSlicesAndPauses};
    let runtime = RUNTIME.lock().unwrap();
    let runtime = runtime.as_ref().unwrap();
    let ((began, has_begun), stop) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
    let spin = || {
        let (began, stop) = (began.clone(), Arc::clone(&stop));
        async move {
            began.send(std::fs::canonicalize("/proc/thread-self/status").unwrap()).unwrap();
            while !stop.load(SeqCst) {
                std::hint::spin_loop();
            }
        }
    };
    let (poll, status) = (runtime.spawn(spin()), has_begun.recv().unwrap());
    let job = runtime.spawn_with_deadline(Duration::from_secs(1000), spin());
    has_begun.recv().unwrap();
    let can_pause = || matches!(runtime.preemption(), Pauses | ShortSlicesAndPauses);
    while can_pause() && !std::fs::read_to_string(&status).unwrap().contains("State:\tS") {
        std::thread::sleep(Duration::from_millis(1));
    }
    stop.store(true, SeqCst);
    runtime.block_on(async { (poll.await.unwrap(), job.await.unwrap()) });
    can_pause()
}

/// Drops the runtime.
#[unsafe(no_mangle)]
pub extern "C" fn plugin_stop() {
    RUNTIME.lock().unwrap().take();
}
