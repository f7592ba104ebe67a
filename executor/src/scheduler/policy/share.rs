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

use crate::scheduler::constants::{DEFAULT_SHARE, MOST_DEBT, SHARE_PERIOD, SPARE, STARVING};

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
    pub(crate) fn add_poll(&mut self, deadline: Time, origin: Origin) {
        if let Origin::Share(lane) = origin {
            self.on_share[lane as usize] += 1;
        } else if !deadline.is_never() {
            self.jobs += 1;
            self.latest_job = self.latest_job.max(deadline);
            if origin == Origin::Periodic {
                self.latest_periodic = self.latest_periodic.max(deadline);
            }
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
}

impl Window {
    fn lanes(&self) -> impl Iterator<Item = usize> {
        (0..2).filter(|&lane| !self.lift.0[lane].is_never())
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
            window: None,
            next_window: Time::DAWN,
            paid: [Time::DAWN; 2],
            crowded: Time::NEVER,
            warned: (Time::DAWN, Time::DAWN),
            scene: Scene::new(Time::DAWN),
        }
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
            let running = window.lanes().any(|lane| scene.on_share[lane] > 0);
            if running || window.lanes().any(|lane| scene.waiting[lane] != window.waiting[lane]) {
                window.began.get_or_insert(before);
            }
            window.lanes().for_each(|lane| covered[lane] = before.max(window.end()));
            let wanted = running || window.lanes().any(|lane| !scene.waiting[lane].is_never());
            match window.began {
                // It is opened afresh below, since the jobs have less time to spare by now.
                None => {}
                Some(_) if wanted && now < window.end() => self.window = Some(window),
                Some(_) => self.next_window = now + (SHARE_PERIOD - window.length),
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
        if overrun.is_zero() {
            return;
        }
        let debt = Duration::try_from_secs_f64(overrun.as_secs_f64() / self.fraction);
        let paid = self.paid[lane as usize].max(self.next_window) + debt.unwrap_or(Duration::MAX);
        self.paid[lane as usize] = paid.min(self.scene.now + MOST_DEBT[lane as usize]);
    }

    fn length(&self) -> Duration {
        SHARE_PERIOD.mul_f64(self.fraction)
    }

    /// When a window is due, if the jobs allow one.
    fn opens_at(&self) -> Time {
        let wait = SHARE_PERIOD - self.length();
        let due = [0, 1].map(|lane| (self.scene.waiting[lane] + wait).max(self.paid[lane]));
        if self.fraction > 0.0 { due[0].min(due[1]).max(self.next_window) } else { Time::NEVER }
    }

    fn open(&self) -> Option<Window> {
        let Scene { now, jobs, latest_job, latest_periodic, waiting, .. } = self.scene;
        let spare_from = now + self.length() + SPARE;
        let all_late = jobs >= self.workers && latest_job <= now;
        let (due, length) = if all_late && self.passes_late_jobs {
            (Time::DAWN, self.length())
        } else if latest_periodic > spare_from {
            // It may have been admitted or proved with nothing to spare. The waiting tasks are
            // polled, and the window closes as soon as that is seen.
            (spare_from, Duration::ZERO)
        } else if latest_job > spare_from {
            (spare_from, self.length())
        } else {
            return None;
        };
        let lift = [0, 1].map(|lane| match self.paid[lane] <= now {
            true => due + Duration::from_nanos(lane as u64),
            false => Time::NEVER,
        });
        Some(Window { lift: Lift(lift), length, began: None, waiting })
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
        let late = if self.passes_late_jobs { self.scene.latest_job } else { Time::NEVER };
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
    fn scene(now: i64, on_share: Option<Lane>) -> Scene {
        let mut scene = Scene::new(at(now));
        scene.add_poll(at(1_000_000), Origin::Task);
        on_share.into_iter().for_each(|lane| scene.add_poll(Time::NEVER, Origin::Share(lane)));
        Lane::ALL.into_iter().for_each(|lane| scene.add_waiting(lane, at(0)));
        scene
    }

    /// The first poll of the first window is of `lane`, and lasts this long. Later ones are brief.
    /// Returns when each lane is next lifted.
    fn after_a_poll(lane: Lane, millis: i64) -> [i64; 2] {
        let (mut share, mut lifted) = (Share::new(1, None), [None; 2]);
        for now in 0..100_000 {
            let brief = (share.lift() != Lift::NONE).then_some(Lane::Light);
            let long = (96..=95 + millis).contains(&now).then_some(lane);
            share.update(scene(now, long.or(brief)));
            for lane in Lane::ALL.into_iter().filter(|&it| !share.lift().of(it).is_never()) {
                lifted[lane as usize] = lifted[lane as usize].or((now >= 100).then_some(now));
            }
        }
        lifted.map(Option::unwrap)
    }

    #[test]
    fn a_poll_that_outlasts_its_window_is_paid_for_by_its_own_lane() {
        assert_eq!(after_a_poll(Lane::Heavy, 5), [195, 195]);
        assert_eq!(after_a_poll(Lane::Heavy, 20), [195, 495]);
        assert_eq!(after_a_poll(Lane::Light, 20)[1], 195);
        assert_eq!(after_a_poll(Lane::Light, 500)[0], 1595, "its debt is limited to a second");
    }

    #[test]
    fn a_window_that_no_worker_has_come_to_keeps_behind_the_jobs_that_fall_due() {
        let mut share = Share::new(1, None);
        for now in [95, 500] {
            share.update(scene(now, None));
            assert_eq!(share.lift().of(Lane::Light), at(now + 55));
        }
        share.update(scene(1_000_000 - 55, None));
        assert_eq!(share.lift(), Lift::NONE);
    }
}
