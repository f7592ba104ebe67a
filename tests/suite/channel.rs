//! The deadline channel.

use presync::sync::deadline_channel::{self, TryRecvError, TrySendError};
use presync::{Deadline, with_deadline};

use crate::support::*;

#[test]
fn messages_come_out_by_deadline_and_then_in_order() {
    simulation(1).run(async {
        let (sender, mut receiver) = deadline_channel::channel(8);
        for (name, due) in
            [('a', None), ('b', Some(30)), ('c', Some(10)), ('d', None), ('e', Some(10))]
        {
            with_deadline(due.map(|due| at(due).into()), sender.send(name)).await.unwrap();
        }
        drop(sender);
        let mut order = String::new();
        while let Some(name) = receiver.recv().await {
            order.push(name);
        }
        assert_eq!((&*order, Deadline::current()), ("cebad", None));
    });
}

#[test]
fn the_actor_inherits_from_queued_handled_and_blocked_messages() {
    // With room for one, the urgent message waits outside the queue.
    for (capacity, end) in [(8, 7), (1, 10)] {
        simulation(1).run(async move {
            let (sender, mut receiver) =
                presync::sync::deadline_channel::<tokio::sync::oneshot::Sender<()>>(capacity);
            presync::spawn(async move {
                while let Some(reply) = receiver.recv().await {
                    work(3).await;
                    let _ = reply.send(());
                }
            });
            until(1).await;
            let call = |start: u64| {
                let (sender, (reply, replied)) = (sender.clone(), tokio::sync::oneshot::channel());
                async move {
                    (until(start).await, sender.send(reply).await.unwrap(), replied.await.unwrap())
                }
            };
            let _earlier = [job(90, call(1)), job(80, call(2))];
            let (medium, urgent) =
                (job(50, async { (until(3).await, work(20).await) }), job(10, call(3)));
            assert_eq!(ends([urgent]).await, [end]);
            assert_eq!(ends([medium]).await, [end + 20]);
        });
    }
}

#[test]
fn a_full_or_closed_channel_gives_the_message_back() {
    let (sender, mut receiver) = deadline_channel::channel(1);
    assert_eq!(receiver.try_recv(), Err(TryRecvError::Empty));
    sender.try_send(1).unwrap();
    assert_eq!(sender.try_send(2), Err(TrySendError::Full(2)));
    let mut blocked = hand(5, sender.send(3));
    assert!(blocked.poll().is_pending());
    receiver.close();
    assert_eq!(tokio_test::assert_ready!(blocked.poll()).unwrap_err().0, 3);
    assert_eq!(
        (receiver.try_recv(), receiver.try_recv()),
        (Ok(1), Err(TryRecvError::Disconnected))
    );
}

#[test]
fn a_message_follows_what_its_sender_inherits_until_it_is_handled() {
    simulation(1).run(async {
        let ((sender, mut receiver), seen) = (deadline_channel::channel(8), Log::new());
        sender.send("unrelated").await.unwrap();
        let sending = presync::spawn(async move { (sender.send("mine").await, until(100).await) });
        job(50, async { (until(1).await, presync::time::timeout(ms(3), sending).await) });
        let actor = job(None, async move {
            until(2).await;
            seen.push((receiver.recv().await, Deadline::current()));
            until(5).await;
            seen.push((None, Deadline::current()));
        });
        until(6).await;
        ends([actor]).await;
        assert_eq!(seen.entries(), [(Some("mine"), Some(at(50).into())), (None, None)]);
    });
}

#[test]
fn an_actor_that_writes_to_itself_keeps_no_deadline_whose_cause_is_gone() {
    simulation(1).run(async {
        let (sender, mut receiver) = deadline_channel::channel(8);
        assert!(receiver.try_recv().is_err());
        sender.send(()).await.unwrap();
        let other = sender.clone();
        let sending = presync::spawn(async move { (other.send(()).await, until(100).await) });
        job(50, async { (until(1).await, presync::time::timeout(ms(3), sending).await) });
        until(2).await;
        assert_eq!(Deadline::current(), Some(at(50).into()));
        until(5).await;
        assert_eq!(Deadline::current(), None);
    });
}
