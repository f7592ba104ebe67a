//! The queue against a sorted `Vec`, and its depth.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn time(nanos: i64) -> Time {
    Time::from_nanos(nanos)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn agrees_with_a_sorted_vec(ops in prop::collection::vec((0..5u8, any::<usize>(), 0..8i64, 0..8i64, 0..8i64), 0..120)) {
        let mut queue = Queue::new();
        let mut model: Vec<(Place, Key, Need, Time)> = Vec::new();
        for (op, pick, urgency, need, horizon) in ops {
            let (rank, need, horizon) = (Rank::at(time(urgency)), Need(need), time(horizon));
            let at = pick % model.len().max(1);
            match op {
                2 if !model.is_empty() => {
                    let key = model.remove(at).1;
                    queue.remove(key);
                    prop_assert!(!queue.contains(key));
                }
                3 if !model.is_empty() => {
                    queue.rerank(model[at].1, rank);
                    model[at].0.0 = rank;
                }
                4 if !model.is_empty() => {
                    queue.update(model[at].1, need, horizon);
                    (model[at].2, model[at].3) = (need, horizon);
                }
                _ => {
                    let key = queue.insert(rank, need, horizon, ());
                    model.push(((rank, key.arrival), key, need, horizon));
                }
            }
            model.sort();
            prop_assert_eq!(queue.first(), model.first().map(|row| row.1));
            for after in [None, model.get(at).map(|row| row.0)] {
                let expected = model.iter().find(|row| Some(row.0) > after && row.2 <= need);
                prop_assert_eq!(queue.next_within(after, need), expected.map(|row| row.1));
            }
            if pick % 8 > 0 && queue.root == NIL {
                continue;
            }
            queue.index();
            let ahead = model.iter().filter(|row| row.0.0.urgency < rank.urgency);
            prop_assert_eq!(queue.horizon_before(Rank::before(rank.urgency)), ahead.map(|row| row.3).min().unwrap_or(Time::NEVER));
            prop_assert_eq!(queue.first_due_by(horizon), model.iter().find(|row| row.3 <= horizon).map(|row| row.1));
        }
    }
}

#[test]
fn stays_shallow_when_filled_in_order() {
    fn depth(queue: &Queue<()>, index: u32) -> usize {
        match index {
            NIL => 0,
            _ => {
                1 + queue
                    .node(index)
                    .child
                    .map(|child| depth(queue, child))
                    .into_iter()
                    .max()
                    .unwrap()
            }
        }
    }
    let mut queue = Queue::new();
    for _ in 0..50_000 {
        queue.insert(Rank::BACKGROUND, Need(0), Time::NEVER, ());
    }
    queue.index();
    assert!(depth(&queue, queue.root) < 60);
}
