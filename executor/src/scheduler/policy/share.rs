//! The background share: the time that background tasks get while jobs keep the workers busy.
//!
//! Once a background task has waited for most of a [`SHARE_PERIOD`], a **window** opens for the rest.
//! During it, background tasks rank as if they were due [`SPARE`] after its end. So they go ahead of
//! the jobs that have time to spare, and of no others. The threads, the current-thread runtime and
//! the simulator all follow this one rule.
//!
//! A poll cannot be cut off when its window closes. The time that it takes after that is a debt, and
//! its [`Lane`] is left out of windows until the share has covered it.

use std::time::Duration;

use presync_sync::__host::Time;

use crate::scheduler::constants::{
    DEFAULT_SHARE, MOST_DEBT, MOST_FILLED, MOST_OVERRUNS, QUICK_LOOK, SHARE_PERIOD, SPARE, STARVING,
};

/// Background tasks wait in two lanes, so that a heartbeat does not pay for a long computation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Light,
    /// Its tasks have lately made polls that are long for a window.
    Heavy,
}

impl Lane {
    pub(crate) const ALL: [Self; 2] = [Self::Light, Self::Heavy];
}

/// Where a poll's deadline comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Its task, if it has any.
    Task,
    /// Its task's `Periodic`.
    Periodic,
    /// A window, which may have closed since.
    Share(Lane),
}

/// The deadline under which each lane's tasks rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lift([Time; 2]);

impl Lift {
    pub(crate) const NONE: Self = Self([Time::NEVER; 2]);

    #[inline]
    pub(crate) fn of(self, lane: Lane) -> Time {
        self.0[lane as usize]
    }

    pub(crate) fn earliest(self) -> Time {
        self.0[0].min(self.0[1])
    }
}

/// What the workers are doing at one moment, and what waits for them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scene {
    now: Time,
    jobs: usize,
    latest_job: Time,
    latest_periodic: Time,
    /// For each lane, how many polls in progress began in a window.
    on_share: [usize; 2],
    /// For each lane, since when its oldest task has waited.
    waiting: [Time; 2],
}

impl Scene {
    pub(crate) fn new(now: Time) -> Self {
        let (latest_job, latest_periodic, waiting) = (Time::DAWN, Time::DAWN, [Time::NEVER; 2]);
        Self { now, jobs: 0, latest_job, latest_periodic, on_share: [0; 2], waiting }
    }

    /// Adds a poll that has a worker.
    pub(crate) fn add_poll(&mut self, began: Time, deadline: Time, origin: Origin) {
        if let Origin::Share(lane) = origin {
            // Or one endless poll would keep the light lane in debt.
            let lane = if self.now.since(began) > SPARE { Lane::Heavy } else { lane };
            self.on_share[lane as usize] += 1;
        } else if !deadline.is_never() {
            self.jobs += 1;
            self.latest_job = self.latest_job.max(deadline);
            self.add_ready_job(deadline, origin);
        }
    }

    /// Adds a job that a window may be keeping from a worker.
    pub(crate) fn add_ready_job(&mut self, deadline: Time, origin: Origin) {
        if origin == Origin::Periodic && !deadline.is_never() {
            self.latest_periodic = self.latest_periodic.max(deadline);
        }
    }

    pub(crate) fn add_waiting(&mut self, lane: Lane, since: Time) {
        self.waiting[lane as usize] = self.waiting[lane as usize].min(since);
    }

    pub(crate) fn has_job(&self) -> bool {
        self.jobs > 0
    }
}

#[derive(Clone, Copy, Debug)]
struct Window {
    lift: Lift,
    length: Duration,
    /// Its time runs from its first poll, for which it may have to wait.
    began: Option<Time>,
    /// What waited as it opened.
    waiting: [Time; 2],
    served: [bool; 2],
}

impl Window {
    fn lanes(&self) -> impl Iterator<Item = usize> + use<> {
        let lift = self.lift;
        (0..2).filter(move |&lane| !lift.0[lane].is_never())
    }

    fn passes_late_jobs(&self) -> bool {
        self.lift.earliest() <= Time::DAWN + Duration::from_nanos(1)
    }

    fn end(&self) -> Time {
        self.began.map_or(Time::NEVER, |began| began + self.length)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Share {
    workers: usize,
    fraction: f64,
    /// The program has chosen the fraction, and so wants it ahead of late jobs too.
    passes_late_jobs: bool,
    /// A window's length beside a `Periodic`'s job, which may have been admitted or proved with
    /// nothing to spare. It is just enough to poll the light tasks that are waiting.
    least_length: Duration,
    /// How many windows in a row the light lane has filled.
    filled: u32,
    window: Option<Window>,
    next_window: Time,
    /// For each lane, when its debt will have been covered.
    paid: [Time; 2],
    /// Since when background tasks have had no worker outside windows.
    crowded: Time,
    /// Since when the task of the latest warning had waited, and when that was given.
    warned: (Time, Time),
    scene: Scene,
}

impl Share {
    pub(crate) fn new(workers: usize, fraction: Option<f64>) -> Self {
        Self {
            workers,
            fraction: fraction.unwrap_or(DEFAULT_SHARE),
            passes_late_jobs: fraction.is_some(),
            least_length: QUICK_LOOK,
            filled: 0,
            window: None,
            next_window: Time::DAWN,
            paid: [Time::DAWN; 2],
            crowded: Time::NEVER,
            warned: (Time::DAWN, Time::DAWN),
            scene: Scene::new(Time::DAWN),
        }
    }

    /// For the simulator, where a poll takes no time.
    pub(crate) fn simulated(workers: usize, fraction: Option<f64>) -> Self {
        Self { least_length: Duration::ZERO, ..Self::new(workers, fraction) }
    }

    pub(crate) fn lift(&self) -> Lift {
        self.window.map_or(Lift::NONE, |window| window.lift)
    }

    /// Whether a window is open, or a poll has outlasted one.
    pub(crate) fn is_in_use(&self) -> bool {
        self.window.is_some() || self.scene.on_share != [0; 2]
    }

    /// Opens or closes a window, as the scene calls for.
    pub(crate) fn update(&mut self, scene: Scene) {
        let (now, before) = (scene.now, std::mem::replace(&mut self.scene, scene).now);
        let polls = scene.jobs + scene.on_share.iter().sum::<usize>();
        self.crowded = if polls < self.workers { Time::NEVER } else { self.crowded.min(now) };

        let mut covered = [before; 2];
        if let Some(mut window) = self.window.take() {
            let (mut running, mut waits) = (false, false);
            for lane in window.lanes() {
                running |= scene.on_share[lane] > 0;
                waits |= !scene.waiting[lane].is_never();
                if scene.on_share[lane] > 0 || scene.waiting[lane] != window.waiting[lane] {
                    window.served[lane] = true;
                    window.began.get_or_insert(before);
                }
            }
            window.lanes().for_each(|lane| covered[lane] = before.max(window.end()));
            if scene.latest_periodic > window.lift.earliest() && !window.passes_late_jobs() {
                window.length = window.length.min(self.least_length);
            }
            match window.began {
                // It is opened afresh below, since the jobs have less time to spare by now.
                None => {}
                Some(_) if (running || waits) && now < window.end() => self.window = Some(window),
                Some(_) => {
                    self.next_window = now + (SHARE_PERIOD - window.length);
                    let filled = !window.served[Lane::Heavy as usize] && now >= window.end();
                    self.filled = if filled { self.filled.saturating_add(1) } else { 0 };
                }
            }
        }
        for lane in Lane::ALL.into_iter().filter(|&lane| scene.on_share[lane as usize] > 0) {
            self.charge(lane, now.since(covered[lane as usize]));
        }
        if self.window.is_none() && self.opens_at() <= now {
            self.window = self.open();
        }
    }

    fn charge(&mut self, lane: Lane, overrun: Duration) {
        // Simulated work stops exactly as its window closes.
        if overrun.is_zero() || self.least_length.is_zero() {
            return;
        }
        let debt = Duration::try_from_secs_f64(overrun.as_secs_f64() / self.fraction);
        let paid = self.paid[lane as usize].max(self.next_window) + debt.unwrap_or(Duration::MAX);
        self.paid[lane as usize] = paid.min(self.scene.now + MOST_DEBT[lane as usize]);
    }

    fn length(&self) -> Duration {
        SHARE_PERIOD.mul_f64(self.fraction)
    }

    /// When a window is due for a lane, if the jobs allow one.
    fn due(&self, lane: Lane) -> Time {
        let waited = self.scene.waiting[lane as usize] + (SHARE_PERIOD - self.length());
        let due = waited.max(self.paid[lane as usize]).max(self.next_window);
        if self.fraction > 0.0 { due } else { Time::NEVER }
    }

    fn opens_at(&self) -> Time {
        self.due(Lane::Light).min(self.due(Lane::Heavy))
    }

    /// From when the running jobs count as an overload. One that is a little late is none.
    fn overloaded_at(&self) -> Time {
        let counts = self.passes_late_jobs && self.scene.jobs >= self.workers;
        if counts { self.scene.latest_job + SPARE } else { Time::NEVER }
    }

    fn open(&self) -> Option<Window> {
        let Scene { now, latest_job, latest_periodic, on_share, waiting, .. } = self.scene;
        let (mut lifted, spare_from) =
            (self.paid.map(|paid| paid <= now), now + self.length() + SPARE);
        let (due, length) = if on_share.iter().sum::<usize>() >= MOST_OVERRUNS * self.workers {
            // Long polls from earlier windows must not pile up.
            return None;
        } else if self.overloaded_at() <= now {
            (Time::DAWN, self.length())
        } else if latest_job <= spare_from {
            return None;
        } else if latest_periodic > spare_from {
            lifted[Lane::Heavy as usize] = false;
            (self.due(Lane::Light) <= now).then_some((spare_from, self.least_length))?
        } else {
            (spare_from, self.length())
        };
        let lift = Lane::ALL.map(|lane| {
            let behind = (lane == Lane::Heavy) != (self.filled >= MOST_FILLED);
            let due = due + Duration::from_nanos(behind.into());
            if lifted[lane as usize] { due } else { Time::NEVER }
        });
        Some(Window { lift: Lift(lift), length, began: None, waiting, served: [false; 2] })
    }

    /// Gives, once, a lane whose oldest task is starving, and since when that has waited.
    pub(crate) fn take_starving(&mut self) -> Option<(Lane, Time)> {
        let lane = Lane::ALL.into_iter().find(|&lane| self.starves_at(lane) <= self.scene.now)?;
        self.warned = (self.scene.waiting[lane as usize], self.scene.now);
        Some((lane, self.warned.0))
    }

    fn starves_at(&self, lane: Lane) -> Time {
        let oldest = self.scene.waiting[lane as usize];
        let from = oldest.max(self.crowded).max(self.warned.1);
        if oldest > self.warned.0 { from + STARVING } else { Time::NEVER }
    }

    /// When it must next be updated, if the scene stays as it is.
    pub(crate) fn next_update(&self) -> Time {
        let late = self.overloaded_at();
        let window = self.window.map_or(self.opens_at(), |window| window.end());
        let times = Lane::ALL.map(|lane| self.starves_at(lane)).into_iter().chain([late, window]);
        times.filter(|&time| time > self.scene.now).min().unwrap_or(Time::NEVER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: i64) -> Time {
        Time::from_nanos(millis * 1_000_000)
    }

    /// One worker has a job that is far from due, and both lanes have waited since the start.
    fn scene(now: i64, on_share: Option<(Lane, i64)>) -> Scene {
        let mut scene = Scene::new(at(now));
        scene.add_poll(at(0), at(1_000_000), Origin::Task);
        if let Some((lane, began)) = on_share {
            scene.add_poll(at(began), Time::NEVER, Origin::Share(lane));
        }
        Lane::ALL.into_iter().for_each(|lane| scene.add_waiting(lane, at(0)));
        scene
    }

    /// The first poll of the first window is of `lane`, and lasts this long. Later windows are filled
    /// by brief polls of their first lanes. Returns when each lane next gets one.
    fn after_a_poll(lane: Lane, millis: i64) -> [Option<i64>; 2] {
        let (mut share, mut served) = (Share::new(1, None), [None; 2]);
        for now in 0..5000 {
            let lift = share.lift();
            let first = Lane::ALL.into_iter().find(|&it| lift.of(it) == lift.earliest());
            let brief = first.filter(|_| lift != Lift::NONE && now > 100);
            let mut scene = scene(now, brief.map(|lane| (lane, now)));
            if (96..=95 + millis).contains(&now) {
                scene.add_poll(at(95), Time::NEVER, Origin::Share(lane));
            }
            share.update(scene);
            brief.inspect(|&lane| _ = served[lane as usize].get_or_insert(now - 1));
        }
        served
    }

    #[test]
    fn a_poll_that_outlasts_its_window_is_paid_for_by_its_own_lane() {
        assert_eq!(after_a_poll(Lane::Heavy, 40), [Some(195), Some(895)]);
        assert_eq!(after_a_poll(Lane::Light, 20), [Some(495), Some(195)]);
        assert_eq!(after_a_poll(Lane::Light, 9000), [Some(1095), None], "it becomes heavy");
    }

    #[test]
    fn light_tasks_that_fill_the_windows_leave_one_in_five_to_heavy_ones() {
        assert_eq!(after_a_poll(Lane::Light, 5), [Some(195), Some(495)]);
    }

    #[test]
    fn a_window_that_no_worker_has_come_to_keeps_behind_the_jobs_that_fall_due() {
        let mut share = Share::new(1, None);
        for now in [95, 500] {
            share.update(scene(now, None));
            assert_eq!(share.lift().earliest(), at(now + 55));
        }
        share.update(scene(1_000_000 - 55, None));
        assert_eq!(share.lift(), Lift::NONE);
    }
}
