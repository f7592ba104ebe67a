//! Makes a chosen thread call a function, wherever it is, by sending it `SIGURG`.
//!
//! Debuggers pass that signal through, libc does not use it, and it is ignored by default. Any that
//! we did not send goes to the handler that ours replaced.
#![allow(unsafe_code)]

use std::cell::{Cell, OnceCell};
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use super::Thread;

const SIGNAL: c_int = libc::SIGURG;
/// Each signal of ours carries this in `si_errno`, which other senders leave zero. A note kept on
/// the side would not do, for several signals may be on their way, and the kernel may merge them.
const OURS: c_int = c_int::from_be_bytes(*b"pres");
/// The handler runs here, since the thread may be on a coroutine's small stack.
const STACK_BYTES: usize = 64 << 10;

/// What a thread does when it is interrupted.
pub(crate) trait Interruptible: Send + Sync {
    /// Runs in the handler, so it must not allocate, take a lock or panic. It may run unasked.
    fn interrupted(&self);
}

/// A handler of the application's, and the one that ours had replaced before that.
struct Replaced {
    action: libc::sigaction,
    earlier: *const Replaced,
}

/// Leaked boxes, the latest first.
static REPLACED: AtomicPtr<Replaced> = AtomicPtr::new(ptr::null_mut());

thread_local! {
    /// Kept alive by this thread's [`Listener`].
    static TARGET: Cell<Option<*const dyn Interruptible>> = const { Cell::new(None) };
    static STACK: OnceCell<Stack> = const { OnceCell::new() };
    /// The application's handler that ours is inside, which may in turn call the one it replaced.
    static PASSING_ON: Cell<*const Replaced> = const { Cell::new(ptr::null()) };
}

/// A thread keeps it until it ends, since other code may save it or put its own in its place.
struct Stack(Vec<u8>);

impl Stack {
    /// It is not used if the thread has one as large.
    fn offer() -> Self {
        let mut stack = Self(Vec::with_capacity(STACK_BYTES));
        if Self::in_use().ss_size < STACK_BYTES {
            stack.set(0);
        }
        stack
    }

    fn in_use() -> libc::stack_t {
        let mut stack = libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: 0, ss_size: 0 };
        // SAFETY: the pointers are null and to a live value.
        unsafe { libc::sigaltstack(ptr::null(), &raw mut stack) };
        stack
    }

    fn set(&mut self, ss_flags: c_int) {
        let stack =
            libc::stack_t { ss_sp: self.0.as_mut_ptr().cast(), ss_flags, ss_size: STACK_BYTES };
        // SAFETY: the memory has that size, and `drop` takes it back before it is freed.
        unsafe { libc::sigaltstack(&raw const stack, ptr::null_mut()) };
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if Self::in_use().ss_sp == self.0.as_mut_ptr().cast() {
            self.set(libc::SS_DISABLE);
        }
    }
}

/// While it lives, the thread that made it can be interrupted. A thread's listeners must nest.
pub(crate) struct Listener {
    _target: Arc<dyn Interruptible>,
    /// As a pointer, it also keeps this on its thread.
    old_target: Option<*const dyn Interruptible>,
}

impl Listener {
    /// `None` if the application blocks the signal, and so may be waiting for it elsewhere.
    pub(crate) fn new(target: Arc<dyn Interruptible>) -> Option<Self> {
        let known = STACK.with(|stack| stack.get().is_some());
        (known || (!is_blocked() && install())).then(|| {
            STACK.with(|stack| _ = stack.get_or_init(Stack::offer));
            Self { old_target: TARGET.replace(Some(Arc::as_ptr(&target))), _target: target }
        })
    }
}

fn is_blocked() -> bool {
    // SAFETY: a zeroed set is valid, and the pointers are to it or null.
    unsafe {
        let mut blocked: libc::sigset_t = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &raw mut blocked);
        libc::sigismember(&raw const blocked, SIGNAL) != 0
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        TARGET.set(self.old_target);
    }
}

/// `thread` must have made a [`Listener`]. Says whether the signal was sent.
pub(crate) fn interrupt(thread: &Thread) -> bool {
    send(thread.id)
}

pub(crate) fn interrupt_self() {
    send(rustix::thread::gettid().as_raw_nonzero().get());
}

fn send(thread: libc::pid_t) -> bool {
    // The application may have put its own handler in since, which must not get our signals.
    if !install() {
        return false;
    }
    // SAFETY: a zeroed `siginfo_t` is valid, the kernel copies it, and only this process is reached.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        (info.si_signo, info.si_code, info.si_errno) = (SIGNAL, libc::SI_QUEUE, OURS);
        let (call, process) = (libc::SYS_rt_tgsigqueueinfo, libc::getpid());
        libc::syscall(call, process, thread, SIGNAL, &raw const info) == 0
    }
}

/// Makes ours the handler, unless it is. Says whether it is now.
fn install() -> bool {
    let ours = handle as extern "C" fn(_, _, _) as libc::sighandler_t;
    // SAFETY: a zeroed `sigaction` is valid, and all pointers are to live ones or null.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        if libc::sigaction(SIGNAL, ptr::null(), &raw mut action) != 0 {
            return false;
        }
        if action.sa_sigaction == ours {
            return true;
        }
        // Listed first, so that none of its signals is lost meanwhile.
        let earlier = REPLACED.load(SeqCst);
        REPLACED.store(Box::into_raw(Box::new(Replaced { action, earlier })), SeqCst);
        action.sa_sigaction = ours;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_ONSTACK;
        // The process's signals then go to threads that are not paused.
        libc::sigfillset(&raw mut action.sa_mask);
        libc::sigaction(SIGNAL, &raw const action, ptr::null_mut()) == 0
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel, or a handler that passes on what it was given, supplies a valid `info` or
    // none. `TARGET` is set only while its listener keeps the value alive.
    unsafe {
        let errno = *libc::__errno_location();
        if info.as_ref().is_none_or(|info| info.si_errno != OURS) {
            pass_on(signal, info, context);
        }
        // Whoever sent it, one of ours may have been merged into it.
        if let Some(target) = TARGET.get() {
            (*target).interrupted();
        }
        *libc::__errno_location() = errno;
    }
}

fn pass_on(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    type Plain = extern "C" fn(c_int);
    type WithInfo = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    let inside = PASSING_ON.get();
    // SAFETY: the list's boxes are never freed, and `SA_SIGINFO` tells a handler's signature.
    unsafe {
        let next =
            inside.as_ref().map_or(REPLACED.load(SeqCst).cast_const(), |inside| inside.earlier);
        let Some(Replaced { action, .. }) = next.as_ref() else { return };
        PASSING_ON.set(next);
        match action.sa_sigaction {
            libc::SIG_DFL | libc::SIG_IGN => {}
            handler if action.sa_flags & libc::SA_SIGINFO != 0 => {
                std::mem::transmute::<usize, WithInfo>(handler)(signal, info, context);
            }
            handler => std::mem::transmute::<usize, Plain>(handler)(signal),
        }
    }
    PASSING_ON.set(inside);
}

/// The handler is the whole process's, so the tests that install it take turns.
#[cfg(all(test, not(presync_loom)))]
pub(crate) static IN_TEST: std::sync::Mutex<()> = std::sync::Mutex::new(());

#[cfg(all(test, not(presync_loom)))]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::time::{Duration, Instant};

    use super::*;

    impl Interruptible for AtomicUsize {
        fn interrupted(&self) {
            self.fetch_add(1, SeqCst);
        }
    }

    #[test]
    fn signals_that_overlap_or_merge_each_reach_their_own_side() {
        static THEIRS: AtomicUsize = AtomicUsize::new(0);
        extern "C" fn theirs(_: c_int) {
            THEIRS.fetch_add(1, SeqCst);
        }
        let _alone = IN_TEST.lock();
        // SAFETY: the handler only adds to an atomic.
        unsafe { libc::signal(SIGNAL, theirs as extern "C" fn(_) as libc::sighandler_t) };
        let (ours, thread) = (Arc::new(AtomicUsize::new(0)), Thread::current());
        let _listener = Listener::new(Arc::clone(&ours) as _).unwrap();

        // The application's is pending, so the kernel drops ours.
        // SAFETY: a zeroed set is valid, and the pointers are to it or null.
        unsafe {
            let mut set: libc::sigset_t = std::mem::zeroed();
            libc::sigaddset(&raw mut set, SIGNAL);
            libc::pthread_sigmask(libc::SIG_BLOCK, &raw const set, ptr::null_mut());
            libc::raise(SIGNAL);
            assert!(interrupt(&thread));
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &raw const set, ptr::null_mut());
        }
        assert_eq!((ours.load(SeqCst), THEIRS.load(SeqCst)), (1, 1));

        let give_up = Instant::now() + Duration::from_secs(2);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while ours.load(SeqCst) < 5_000 && Instant::now() < give_up {
                    assert!(interrupt(&thread));
                }
            });
        });
        assert_eq!(THEIRS.load(SeqCst), 1);
    }
}
