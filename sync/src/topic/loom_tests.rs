//! A loom model of a message's way into a queue. `time/errands.rs` has that of a feed.

use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use loom::thread;

use super::inbox::{Age, Inbox, Interest, Reader};
use super::stage::Stage;
use super::stamp::{Hop, Stamp};
use crate::job::Job;
use crate::time::{Clock, Time, now, use_clock};

#[test]
fn the_subscriber_has_the_deadline_of_what_it_takes_and_none_after() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(2);
    model.check(|| {
        // Loom's threads share the real thread's clock, and must not start a timer thread.
        let _real = use_clock(Some(Arc::new(Clock::simulated(Time::from_nanos(0)))));
        let (inbox, job) =
            (Arc::new(Inbox::new("topic".into(), 1)), Job::scope(None, Location::caller()));
        let publisher = Arc::clone(&inbox);
        let publisher = thread::spawn(move || {
            for hours in [1, 2] {
                let stamp = Stamp::unchained(now(), now() + Duration::from_secs(3600 * hours));
                let _ = publisher.put((), &Hop { stamp, published: now(), id: 0 }, Age::New);
            }
            publisher.close();
        });
        inbox.set_reader(Reader::Receives(Stage::of(Some(&job), &inbox.topic)));
        let mut taken = 0;
        let ready = |cx: &mut Context<'_>| inbox.poll_ready(Some((cx.waker(), Interest::Message)));
        while loom::future::block_on(poll_fn(ready)) {
            let (letter, _) = inbox.take().unwrap();
            assert_eq!(job.effective(), letter.hop.stamp.deadline);
            taken += 1;
        }
        publisher.join().unwrap();
        assert_eq!((taken + inbox.lost(), job.effective()), (2, Time::NEVER));
        drop((inbox, job, use_clock(None)));
    });
}
