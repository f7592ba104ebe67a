//! A loom model of a message's way into a queue. `time/errands.rs` has that of a feed.

use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use loom::thread;

use super::desk::Handler;
use super::inbox::{Inbox, Letter};
use super::stamp::{Hop, Stamp};
use crate::job::Job;
use crate::time::{Time, now};

#[test]
fn the_subscriber_has_the_deadline_of_what_it_takes_and_none_after() {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(2);
    model.check(|| {
        let (inbox, job) =
            (Arc::new(Inbox::new("topic".into(), 1)), Job::scope(None, Location::caller()));
        let handler = Handler::of(Some(&job));
        let publisher = Arc::clone(&inbox);
        let publisher = thread::spawn(move || {
            for hours in [1, 2] {
                let stamp = Stamp::unchained(now(), now() + Duration::from_secs(3600 * hours));
                publisher.put(Letter { value: (), hop: Hop { stamp, published: now(), id: 0 } });
            }
            publisher.close();
        });
        inbox.lend_to(&handler);
        let mut taken = 0;
        while loom::future::block_on(poll_fn(|cx| inbox.poll_ready(Some(cx.waker())))) {
            let (letter, _loan) = inbox.take(&handler).unwrap();
            assert_eq!(job.effective(), letter.hop.stamp.deadline);
            taken += 1;
        }
        publisher.join().unwrap();
        assert_eq!((taken + inbox.lost(), job.effective()), (2, Time::NEVER));
    });
}
