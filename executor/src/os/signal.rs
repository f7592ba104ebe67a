//! Makes a chosen thread call a function, wherever it is, by sending it `SIGURG`.
//!
//! Debuggers pass that signal through, libc does not use it, and it is ignored by default. Any that
//! we did not send goes to the handler that ours replaced.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr};

use super::Thread;

const SIGNAL: c_int = libc::SIGURG;
/// The handler runs here, since the thread may be on a coroutine's small stack.
const STACK_BYTES: usize = 64 << 10;

/// What a thread does when it is interrupted.
pub(crate) trait Interruptible: Send + Sync {
    /// Set from when a signal is sent until it arrives.
    fn expects_signal(&self) -> &AtomicBool;
    /// Runs in the handler, so it must not allocate, take a lock or panic.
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
    /// The application's handler that ours is inside, which may in turn call the one it replaced.
    static PASSING_ON: Cell<*const Replaced> = const { Cell::new(ptr::null()) };
}

/// While it lives, the thread that made it can be interrupted.
pub(crate) struct Listener {
    _target: Arc<dyn Interruptible>,
    _stack: Vec<u8>,
    old_stack: libc::stack_t,
}

impl Listener {
    /// `None` if the application blocks the signal, and so may be waiting for it elsewhere.
    pub(crate) fn new(target: Arc<dyn Interruptible>) -> Option<Self> {
        let mut stack = Vec::<u8>::with_capacity(STACK_BYTES);
        let new =
            libc::stack_t { ss_sp: stack.as_mut_ptr().cast(), ss_flags: 0, ss_size: STACK_BYTES };
        let mut old_stack = new;
        // SAFETY: a zeroed set is valid, all pointers are to live values, and `drop` takes the
        // stack back before freeing it.
        let ready = unsafe {
            let mut blocked: libc::sigset_t = std::mem::zeroed();
            libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &raw mut blocked);
            libc::sigismember(&raw const blocked, SIGNAL) == 0
                && install()
                && libc::sigaltstack(&raw const new, &raw mut old_stack) == 0
        };
        ready.then(|| {
            TARGET.set(Some(Arc::as_ptr(&target)));
            Self { _target: target, _stack: stack, old_stack }
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        TARGET.set(None);
        // SAFETY: this is the thread that made it, since `stack_t` is not `Send`. Its earlier stack
        // is the standard library's, which lasts until the thread's function has returned.
        unsafe { libc::sigaltstack(&raw const self.old_stack, ptr::null_mut()) };
    }
}

/// `thread` must have made a [`Listener`] for `target`. Says whether the signal was sent.
pub(crate) fn interrupt(thread: &Thread, target: &dyn Interruptible) -> bool {
    // The application may have put its own handler in since, which must not get our signals.
    if !install() {
        return false;
    }
    // Sent even if one is expected, for that one may have gone to such a handler.
    target.expects_signal().store(true, SeqCst);
    // SAFETY: the calls take no pointer, and reach only this process.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread.id, SIGNAL) == 0 }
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
        let to_this_thread = info.as_ref().is_some_and(|info| info.si_code == libc::SI_TKILL);
        match TARGET.get().map(|target| &*target) {
            Some(target) if to_this_thread && target.expects_signal().swap(false, SeqCst) => {
                target.interrupted();
            }
            _ => pass_on(signal, info, context),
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
