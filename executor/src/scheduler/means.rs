//! Carries out the policy's orders with what the system allows, and knows what that is.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::affinity::Refusal;
use super::policy::Order;
use super::slot::Slot;
use super::warnings::{Warning, Warnings};
use super::{Config, Preemption, PreemptionSupport};
use crate::os::pause::Gate;
use crate::os::{self, Slice};

/// Something that the system may turn out not to allow.
#[derive(Clone, Copy, Debug)]
pub(super) enum Ability {
    /// Reading `/proc`, to learn whether a thread sleeps and on which core it is.
    Sight,
    Moves,
    Pauses,
    Priorities,
}

pub(crate) struct Means {
    config: Config,
    /// The timer thread, which is never moved. Its affinity shows what the process may use.
    model: OnceLock<os::Thread>,
    short_slices: AtomicBool,
    lost: [AtomicBool; 4],
    pub(super) warnings: Warnings,
}

impl Means {
    pub(super) fn new(config: Config) -> Self {
        let (model, warnings) = (OnceLock::new(), Warnings::default());
        Self { config, model, short_slices: false.into(), lost: Default::default(), warnings }
    }

    /// Called by the timer thread, before any task can run.
    pub(super) fn probe(&self) {
        let model = self.model.get_or_init(os::Thread::current);
        if self.config.moves() {
            model.set_slice(Slice::Short);
            self.short_slices.store(model.has_short_slice(), Relaxed);
            model.set_slice(Slice::Default);
        }
        self.check_sight();
    }

    pub(super) fn model(&self) -> &os::Thread {
        self.model.get().expect("the timer thread starts first")
    }

    pub(crate) fn support(&self) -> PreemptionSupport {
        let moves = self.has(Ability::Sight) && self.has(Ability::Moves);
        let pauses = self.config.pauses && moves && self.has(Ability::Pauses);
        match (self.config.preemption, moves && self.short_slices.load(Relaxed), pauses) {
            (Preemption::Off, ..) => PreemptionSupport::Cooperative,
            (Preemption::RealTime, ..) if self.has(Ability::Priorities) => {
                PreemptionSupport::RealTime
            }
            (_, true, true) => PreemptionSupport::ShortSlicesAndPauses,
            (_, true, false) => PreemptionSupport::ShortSlices,
            (_, false, true) => PreemptionSupport::Pauses,
            (_, false, false) => PreemptionSupport::OrdinaryThreads,
        }
    }

    pub(super) fn has(&self, ability: Ability) -> bool {
        !self.lost[ability as usize].load(Relaxed)
    }

    /// Says whether that is news.
    pub(super) fn lose(&self, ability: Ability) -> bool {
        !self.lost[ability as usize].swap(true, Relaxed)
    }

    fn weaken(&self, ability: Ability, effect: &'static str, error: io::Error) {
        if self.lose(ability) && self.config.moves() {
            self.warnings.add(Warning::Weakened { effect, error });
        }
    }

    /// Finds out whether `/proc` can be read. That comes back when a descriptor is closed.
    pub(super) fn check_sight(&self) {
        match self.model().sight() {
            Ok(_) => self.lost[Ability::Sight as usize].store(false, Relaxed),
            Err(error) => {
                let effect = "`/proc` cannot be read, so a job may share its core, and a blocked \
                              poll keeps its worker for longer";
                self.weaken(Ability::Sight, effect, error);
            }
        }
    }

    /// Lets the calling thread be paused, if the program has asked for pauses.
    pub(super) fn gate(&self) -> Option<&'static Gate> {
        self.config.pauses.then(Gate::for_this_thread)?.map_err(|it| self.lose_pauses(it)).ok()
    }

    fn lose_pauses(&self, error: io::Error) {
        self.weaken(Ability::Pauses, "polls cannot be paused, so a job may share its core", error);
    }

    /// Gives a thread that is about to sleep, or asleep, a short time slice.
    pub(super) fn hasten(&self, slot: &Slot) {
        if self.short_slices.load(Relaxed) {
            slot.slice.shorten(&slot.os);
        }
    }

    /// Gives the calling thread one time slice for `work`, and another afterwards.
    pub(super) fn with_slice<R>(&self, during: Slice, after: Slice, work: impl FnOnce() -> R) -> R {
        let thread = self.short_slices.load(Relaxed).then(os::Thread::current);
        thread.as_ref().inspect(|thread| thread.set_slice(during));
        let result = work();
        thread.inspect(|thread| thread.set_slice(after));
        result
    }

    /// The part of an order that must happen in the sequence in which the policy gave its orders.
    pub(super) fn prepare(slot: &Slot, order: &Order) {
        match (order, slot.gate) {
            (Order::Pause(limit), Some(gate)) => gate.close(*limit),
            (Order::Resume, Some(gate)) => gate.open(),
            _ => {}
        }
    }

    fn move_to(&self, slot: &Slot, core: usize) -> bool {
        // The kernel moves a sleeping thread only as it wakes. A paused one then sleeps on.
        let stir = || slot.gate.into_iter().filter(|gate| gate.is_paused()).for_each(Gate::wake);
        match slot.affinity.move_to(core, self.model(), stir) {
            Ok(()) => return true,
            Err(Refusal::Pinned) => {}
            Err(Refusal::System(error)) => {
                let effect = "threads cannot be moved, so a job may share its core";
                self.weaken(Ability::Moves, effect, error);
            }
        }
        false
    }

    /// Says whether the thread could be moved, if that was the order.
    pub(super) fn carry_out(&self, slot: &Slot, order: &Order) -> bool {
        match order {
            Order::Wake(cores) => {
                cores.as_ref().inspect(|cores| slot.affinity.steer(cores, self.model()));
                slot.unpark();
            }
            // It may be running after all, and on another core than the caller's. A look will move it.
            Order::Shift(_) if !slot.gate.is_some_and(Gate::is_paused) => {}
            Order::Move { to, .. } | Order::Shift(to) => return self.move_to(slot, *to),
            Order::Hasten => self.hasten(slot),
            Order::Resume => slot.gate.into_iter().for_each(Gate::wake),
            // A signal would interrupt the call that a sleeping thread is in.
            Order::Pause(_) => {
                let gate = slot.gate.filter(|_| slot.os.sight().is_ok_and(|it| it.runnable));
                if let Some(Err(error)) = gate.map(Gate::signal) {
                    self.lose_pauses(error);
                }
            }
        }
        true
    }
}
