//! Pauses a thread wherever it is, by sending it `SIGURG`. Nothing here runs unless the program has
//! asked for pauses.
//!
//! Debuggers pass that signal through, libc does not use it, and it is ignored by default. Any that
//! we did not send goes to the handler that ours replaced.
//!
//! The handler can run on any thread of the process, at any moment, even inside the allocator. So it
//! takes no lock, allocates nothing, and uses no thread-local: in a shared library, that can allocate.
//!
//! | A gate's state | Meaning | Left by |
//! |---|---|---|
//! | `OPEN` | The thread runs. | `close`, to `CLOSED` |
//! | `CLOSED` | It is to pause at its next signal. | The handler, to `PAUSED`; `open` |
//! | `PAUSED` | It waits in the handler. | `open`; or the handler, to `OPEN`, when its time is up |
#![allow(unsafe_code)]

use std::cell::OnceCell;
use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicPtr, AtomicU32, AtomicU64};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{io, ptr};

use presync_sync::__host::{Critical, nanos};
use rustix::thread::{futex, gettid};

const SIGNAL: c_int = libc::SIGURG;
/// Each signal of ours carries this in `si_errno`, which other senders leave zero.
const OURS: c_int = c_int::from_be_bytes(*b"pres");
/// The handler runs on a stack of this size, since the thread may be on a coroutine's small one.
const STACK_BYTES: usize = 64 << 10;

const OPEN: u32 = 0;
const CLOSED: u32 = 1;
const PAUSED: u32 = 2;

/// Where one thread is paused. Gates are never freed, and are used again when their threads end.
#[derive(Debug)]
pub(crate) struct Gate {
    /// Zero while the gate is free.
    thread: AtomicI32,
    state: AtomicU32,
    limit_nanos: AtomicU64,
    /// That thread's count of the internal locks that it holds.
    depth: AtomicPtr<u32>,
    next: Option<&'static Gate>,
}

/// The newest gate.
static GATES: AtomicPtr<Gate> = AtomicPtr::new(ptr::null_mut());
/// A leaked copy of the action that ours replaced.
static REPLACED: AtomicPtr<libc::sigaction> = AtomicPtr::new(ptr::null_mut());
/// Held to add a gate, or install the handler.
static SETUP: Mutex<()> = Mutex::new(());

thread_local!(static OWNER: OnceCell<Owner> = const { OnceCell::new() });

fn gates() -> impl Iterator<Item = &'static Gate> {
    // SAFETY: only leaked gates are stored, after they are complete.
    std::iter::successors(unsafe { GATES.load(SeqCst).as_ref() }, |gate| gate.next)
}

impl Gate {
    /// Installs the handler, if that has not been done.
    pub(crate) fn for_this_thread() -> io::Result<&'static Self> {
        if is_blocked() {
            // The program may be waiting for it elsewhere.
            return Err(io::Error::other("SIGURG is blocked"));
        }
        let _alone = SETUP.lock().unwrap_or_else(PoisonError::into_inner);
        install()?;
        OWNER.try_with(|owner| owner.get_or_init(Owner::new).gate).map_err(io::Error::other)
    }

    /// Has the next signal pause the thread, for at most `limit`.
    pub(crate) fn close(&self, limit: Duration) {
        self.limit_nanos.store(nanos(limit), SeqCst);
        let _ = self.state.compare_exchange(OPEN, CLOSED, SeqCst, SeqCst);
    }

    /// Follow it with [`Gate::wake`].
    pub(crate) fn open(&self) {
        self.state.store(OPEN, SeqCst);
    }

    pub(crate) fn wake(&self) {
        let _ = futex::wake(&self.state, futex::Flags::PRIVATE, 1);
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.state.load(SeqCst) == PAUSED
    }

    /// Fails if the program has put in a handler of its own since, which must not get our signals.
    pub(crate) fn signal(&self) -> io::Result<()> {
        if present_action()?.sa_sigaction != our_handler() {
            return Err(replaced());
        }
        // SAFETY: a zeroed `siginfo_t` is valid, the kernel copies it, and only this process is
        // reached. A thread that has ended is only an error.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            (info.si_signo, info.si_code, info.si_errno) = (SIGNAL, libc::SI_QUEUE, OURS);
            let (call, thread) = (libc::SYS_rt_tgsigqueueinfo, self.thread.load(SeqCst));
            libc::syscall(call, libc::getpid(), thread, SIGNAL, &raw const info);
        }
        Ok(())
    }

    /// Called in the handler, by the gate's own thread.
    fn pass(&self) {
        // SAFETY: it points to a thread-local of the calling thread that has no destructor. It is
        // set before `thread` is.
        let holds_lock = unsafe { self.depth.load(SeqCst).read_volatile() } > 0;
        if holds_lock || self.state.compare_exchange(CLOSED, PAUSED, SeqCst, SeqCst).is_err() {
            return;
        }
        let (began, limit) = (Instant::now(), Duration::from_nanos(self.limit_nanos.load(SeqCst)));
        while let Some(left) = limit.checked_sub(began.elapsed()).filter(|_| self.is_paused()) {
            let left = left.try_into().unwrap_or_default();
            let _ = futex::wait(&self.state, futex::Flags::PRIVATE, PAUSED, Some(&left));
        }
        let _ = self.state.compare_exchange(PAUSED, OPEN, SeqCst, SeqCst);
    }
}

/// A thread's gate and signal stack. It keeps the stack until it ends, since other code may save
/// that or put its own in its place.
struct Owner {
    gate: &'static Gate,
    stack: Vec<u8>,
}

impl Owner {
    /// The caller holds [`SETUP`].
    fn new() -> Self {
        let gate = gates().find(|gate| gate.thread.load(SeqCst) == 0).unwrap_or_else(|| {
            let (thread, state, limit_nanos, depth) = Default::default();
            let gate = Gate { thread, state, limit_nanos, depth, next: gates().next() };
            let gate: &'static Gate = Box::leak(Box::new(gate));
            GATES.store(ptr::from_ref(gate).cast_mut(), SeqCst);
            gate
        });
        let mut owner = Self { gate, stack: Vec::with_capacity(STACK_BYTES) };
        if stack_in_use().ss_size < STACK_BYTES {
            owner.set_stack(0);
        }
        gate.open();
        gate.depth.store(Critical::depth_address(), SeqCst);
        gate.thread.store(gettid().as_raw_nonzero().get(), SeqCst);
        owner
    }

    fn set_stack(&mut self, ss_flags: c_int) {
        let ss_sp = self.stack.as_mut_ptr().cast();
        let stack = libc::stack_t { ss_sp, ss_flags, ss_size: STACK_BYTES };
        // SAFETY: the memory has that size, and `drop` takes it back before it is freed.
        unsafe { libc::sigaltstack(&raw const stack, ptr::null_mut()) };
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.gate.thread.store(0, SeqCst);
        if stack_in_use().ss_sp == self.stack.as_mut_ptr().cast() {
            self.set_stack(libc::SS_DISABLE);
        }
    }
}

fn stack_in_use() -> libc::stack_t {
    let mut stack = libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: 0, ss_size: 0 };
    // SAFETY: the pointers are null and to a live value.
    unsafe { libc::sigaltstack(ptr::null(), &raw mut stack) };
    stack
}

fn is_blocked() -> bool {
    // SAFETY: a zeroed set is valid, and the pointers are to it or null.
    unsafe {
        let mut blocked: libc::sigset_t = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &raw mut blocked);
        libc::sigismember(&raw const blocked, SIGNAL) != 0
    }
}

fn our_handler() -> libc::sighandler_t {
    handle as extern "C" fn(_, _, _) as libc::sighandler_t
}

fn replaced() -> io::Error {
    io::Error::other("another handler for SIGURG has replaced presync's")
}

fn present_action() -> io::Result<libc::sigaction> {
    // SAFETY: a zeroed `sigaction` is valid, and the pointers are to it or null.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        let status = libc::sigaction(SIGNAL, ptr::null(), &raw mut action);
        if status == 0 { Ok(action) } else { Err(io::Error::last_os_error()) }
    }
}

/// The caller holds [`SETUP`].
fn install() -> io::Result<()> {
    let mut action = present_action()?;
    if action.sa_sigaction == our_handler() {
        return Ok(());
    }
    // A handler that has replaced ours may pass signals on to it. If ours passed them back, as a
    // second copy of presync would have it do, they would go round until the stack overflowed.
    let has_handler = ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction);
    if has_handler && !REPLACED.load(SeqCst).is_null() {
        return Err(replaced());
    }
    stay_loaded();
    REPLACED.store(Box::into_raw(Box::new(action)), SeqCst);
    action.sa_sigaction = our_handler();
    action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | libc::SA_ONSTACK;
    // SAFETY: the pointers are to a live action or null, and the handler has the signature that
    // `SA_SIGINFO` calls for.
    let status = unsafe {
        // The process's signals then go to threads that are not paused.
        libc::sigfillset(&raw mut action.sa_mask);
        libc::sigaction(SIGNAL, &raw const action, ptr::null_mut())
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Keeps `dlclose` from unmapping the handler, if it is in a shared library. Others may have saved
/// its address, so it cannot be taken out again.
fn stay_loaded() {
    // SAFETY: a zeroed `Dl_info` is valid. `dladdr` fills in the name of a library that is loaded,
    // and `RTLD_NOLOAD` runs no code.
    unsafe {
        let mut library: libc::Dl_info = std::mem::zeroed();
        if libc::dladdr(our_handler() as *const c_void, &raw mut library) != 0 {
            let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
            libc::dlopen(library.dli_fname, flags);
        }
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: libc's `errno` needs no allocation. The kernel, or a handler that passes on what it
    // was given, supplies a valid `info` or none.
    let (errno, sender) =
        unsafe { (*libc::__errno_location(), info.as_ref().map(|info| info.si_errno)) };
    if sender != Some(OURS) {
        pass_on(signal, info, context);
    }
    // Whoever sent it, the kernel may have merged one of ours into it.
    let thread = gettid().as_raw_nonzero().get();
    gates().find(|gate| gate.thread.load(SeqCst) == thread).inspect(|gate| gate.pass());
    // SAFETY: as above.
    unsafe { *libc::__errno_location() = errno };
}

fn pass_on(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    type Plain = extern "C" fn(c_int);
    type WithInfo = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
    // SAFETY: the action is never freed, and `SA_SIGINFO` tells its handler's signature.
    unsafe {
        let Some(action) = REPLACED.load(SeqCst).as_ref() else { return };
        match action.sa_sigaction {
            libc::SIG_DFL | libc::SIG_IGN => {}
            handler if action.sa_flags & libc::SA_SIGINFO != 0 => {
                std::mem::transmute::<usize, WithInfo>(handler)(signal, info, context);
            }
            handler => std::mem::transmute::<usize, Plain>(handler)(signal),
        }
    }
}
