//! The monitor's part in the background share: it finds out what waits, and lifts it in each queue.

use presync_sync::__host::Time;

use crate::scheduler::Pool;
use crate::scheduler::constants::QUICK_LOOK;
use crate::scheduler::policy::{Caller, Lane, Lift, Scene, Share};
use crate::scheduler::queues::origin;
use crate::scheduler::warnings::Warning;

pub(super) struct Windows {
    share: Share,
    /// What it last knew of each worker's queue. One that is locked is left to the next look.
    queues: Vec<Known>,
}

#[derive(Clone, Copy)]
struct Known {
    oldest: [Time; 2],
    lift: Lift,
}

impl Windows {
    pub(super) fn new(pool: &Pool) -> Self {
        let config = pool.config();
        let known = Known { oldest: [Time::NEVER; 2], lift: Lift::NONE };
        let share = Share::new(config.workers, config.background_share);
        Self { share, queues: vec![known; config.workers] }
    }

    /// `scene` has the polls in progress. Returns a time by which it must be called again.
    pub(super) fn update(&mut self, pool: &Pool, mut scene: Scene) -> Time {
        let (dispatcher, matters) = (&pool.dispatcher, scene.has_job() || self.share.is_in_use());
        for (queue, known) in dispatcher.queues.iter().zip(&mut self.queues) {
            if !matters || queue.waiting().is_none() {
                known.oldest = [Time::NEVER; 2];
            } else if let Some(mut queue) = queue.lock_briefly() {
                let oldest = |lane| queue.tasks().oldest(lane).map_or(Time::NEVER, |it| it.0);
                known.oldest = Lane::ALL.map(oldest);
                let job = queue.tasks().first_job();
                job.inspect(|job| scene.add_ready_job(job.urgency(), origin(job)));
            }
            Lane::ALL.into_iter().for_each(|it| scene.add_waiting(it, known.oldest[it as usize]));
        }
        self.share.update(scene);

        let (lift, mut changed) = (self.share.lift(), false);
        for (queue, known) in dispatcher.queues.iter().zip(&mut self.queues) {
            if let Some(mut queue) = (known.lift != lift).then(|| queue.lock_briefly()).flatten() {
                queue.set_lift(lift);
                (known.lift, changed) = (lift, true);
            }
        }
        if changed {
            dispatcher.tell(None, Caller::default());
        }
        if let Some((lane, since)) = self.share.take_starving() {
            self.warn(pool, lane, since);
        }
        let unfinished = self.share.is_in_use() || self.queues.iter().any(|it| it.lift != lift);
        if unfinished { dispatcher.now() + QUICK_LOOK } else { Time::NEVER }
    }

    fn warn(&self, pool: &Pool, lane: Lane, since: Time) {
        let dispatcher = &pool.dispatcher;
        let task = dispatcher.queues.iter().find_map(|queue| {
            let mut queue = queue.lock();
            queue.tasks().oldest(lane).filter(|it| it.0 == since).map(|it| it.1.info())
        });
        if let Some(task) = task {
            let waited = dispatcher.now().since(since);
            dispatcher.means.warnings.add(Warning::Starving { task, waited });
        }
    }
}
