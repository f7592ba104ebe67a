//! The library as its users see it. Logic runs on virtual time or is polled by hand.

mod analysis;
mod background;
mod blocking;
mod chains;
mod channel;
mod claims;
mod current_thread;
mod events;
mod fusion;
mod futurelock;
mod graphs;
mod inheritance;
mod join_set;
mod late_messages;
mod layers;
#[cfg(unix)]
mod libraries;
mod migration;
#[cfg(target_os = "linux")]
mod moves;
mod mutex;
mod overload;
#[cfg(target_os = "linux")]
mod pausing;
mod periodic;
mod plain;
mod preemption;
mod properties;
mod protocol;
#[cfg(target_os = "linux")]
mod real_time;
mod room;
mod runtime;
mod rwlock;
mod scheduling;
mod semaphore;
mod shutdown;
mod simulation;
mod soundness;
mod stages;
mod statements;
#[path = "../support/mod.rs"]
mod support;
mod timers;
mod topics;
mod two_runtimes;
