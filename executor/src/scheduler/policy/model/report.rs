//! Describes a run that has failed, with times in microseconds.

use presync_sync::__host::Time;

use super::world::{Doing, Thread, World};

fn micros(time: Time) -> String {
    if time.is_never() { "never".into() } else { (time.nanos() / 1000).to_string() }
}

fn describe(thread: &Thread) -> String {
    let Thread { kind, doing, core, home, poll, wanted, .. } = thread;
    let mut text = format!("{kind:?} {doing:?} on core {core}");
    if thread.task.is_some() {
        let (began, due) = (micros(poll.began), micros(poll.deadline));
        text += &format!(", queue {home}, began {began}, due {due}");
    }
    if let Some((_, last)) = thread.slept {
        text += &format!(", slept {}", micros(last));
    }
    let marks = [
        (thread.task.is_some() && poll.expected_brief, ", brief"),
        (poll.in_burst, ", in a burst"),
        (thread.aside, ", aside"),
        (thread.handed.is_some(), ", has handed off"),
        (thread.paused_until.is_some(), ", paused"),
        (thread.robbed_until.is_some(), ", robbed"),
        (wanted.call.is_some(), ", called"),
        (wanted.outranked, ", outranked"),
    ];
    text.extend(marks.iter().filter(|mark| mark.0).map(|mark| mark.1));
    text
}

impl World {
    pub(super) fn describe(&self) -> String {
        let (now, look) = (micros(self.now), micros(self.policy.next_look()));
        let mut text = format!("now {now}, next look {look}, {:?}", self.policy.signs());
        for (id, thread) in self.threads.iter().enumerate() {
            if !matches!(thread.doing, Doing::Parked | Doing::Gone) {
                text += &format!("\nthread {id}: {}", describe(thread));
            }
        }
        for (worker, queue) in self.queues.iter().enumerate() {
            if let Some(((rank, task), _)) = queue.tasks.first_key_value() {
                let (due, turn, all) =
                    (micros(rank.deadline), micros(rank.turn), queue.tasks.len());
                text +=
                    &format!("\nqueue {worker}: task {task} of {all}, queued {turn}, due {due}");
            }
        }
        text
    }
}
