//! A host that loads presync, with pauses on, as part of a shared library.
//!
//! `cargo test` builds that library. Before `cargo test --test process`, which does not, run
//! `cargo build --example plugin`.

use std::ffi::{CStr, CString, c_void};
use std::hint::black_box;
use std::os::unix::thread::JoinHandleExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::harness::*;
use crate::support::*;

struct Plugin {
    library: *mut c_void,
    start: extern "C" fn(usize),
    pause: extern "C" fn() -> bool,
    stop: extern "C" fn(),
}

impl Plugin {
    /// Loads a copy of its own, which shares nothing with any other.
    fn load(name: &str) -> Option<Self> {
        let built = std::env::current_exe().unwrap().with_file_name("../examples/libplugin.so");
        if !built.exists() {
            say("SKIPPED: no shared library; run `cargo build --example plugin`");
            return None;
        }
        let copy = scratch(&format!("plugin-{name}")).join("libplugin.so");
        std::fs::copy(built, &copy).unwrap();
        let path = CString::new(copy.to_str().unwrap()).unwrap();
        // SAFETY: the names are live strings, and `plugin.rs` gives the functions these signatures.
        let plugin = unsafe {
            let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL);
            assert!(!library.is_null(), "{:?}", CStr::from_ptr(libc::dlerror()));
            Self {
                library,
                start: function(library, c"plugin_start"),
                pause: function(library, c"plugin_pause"),
                stop: function(library, c"plugin_stop"),
            }
        };
        std::fs::remove_file(copy).unwrap();
        Some(plugin)
    }
}

/// # Safety
///
/// The library must be loaded, and `F` be the type of a pointer to that function.
unsafe fn function<F>(library: *mut c_void, name: &CStr) -> F {
    // SAFETY: the caller's promises.
    unsafe {
        let address = libc::dlsym(library, name.as_ptr());
        assert!(!address.is_null());
        std::mem::transmute_copy(&address)
    }
}

#[test]
fn a_signal_after_dlclose_reaches_the_host() {
    alone(|| {
        let (calls, Some(plugin)) = (count_signals::<0>(), Plugin::load("closed")) else { return };
        let (Plugin { library, start, pause, stop }, before) = (plugin, threads().len());
        // glibc keeps a library loaded while any thread has its thread-locals to drop.
        let user = std::thread::spawn(move || (start(all_cores()[0]), pause(), stop()).1);
        assert!(user.join().unwrap());
        eventually(|| threads().len() <= before);
        // SAFETY: nothing of the library's is in use.
        assert_eq!(unsafe { libc::dlclose(library) }, 0);
        raise();
        assert_eq!(calls(), 1);
    });
}

/// A thread's first use of a library's thread-local allocates.
#[test]
fn a_signal_harms_no_host_thread_inside_the_allocator() {
    alone(|| {
        let (calls, Some(plugin)) = (count_signals::<0>(), Plugin::load("malloc")) else { return };
        (plugin.start)(all_cores()[0]);
        assert!((plugin.pause)());
        for sent in 1..=100 {
            let begun = shared(AtomicBool::new(false));
            let host = std::thread::spawn(move || {
                while calls() < sent {
                    drop(black_box(Vec::<u8>::with_capacity(40_000)));
                    begun.store(true, SeqCst);
                }
            });
            eventually(|| begun.load(SeqCst));
            // SAFETY: the thread has not been joined.
            unsafe { libc::pthread_kill(host.as_pthread_t(), libc::SIGURG) };
            host.join().unwrap();
        }
        assert!((plugin.pause)());
        (plugin.stop)();
        assert_eq!(calls(), 100);
    });
}

#[test]
fn with_two_copies_the_later_pauses_and_the_host_gets_each_signal_once() {
    alone(|| {
        let (calls, Some(first)) = (count_signals::<0>(), Plugin::load("first")) else { return };
        let (second, core) = (Plugin::load("second").unwrap(), all_cores()[0]);
        (first.start)(core);
        assert!((first.pause)());
        (second.start)(core);
        for raised in 1..=3 {
            assert_eq!([(first.pause)(), (second.pause)()], [false, true]);
            raise();
            assert_eq!(calls(), raised);
            // Neither may put its handler over the other's again.
            (first.start)(core);
            (second.start)(core);
        }
        (first.stop)();
        (second.stop)();
        raise();
        assert_eq!(calls(), 4);
    });
}
